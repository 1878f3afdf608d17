// The loops of ray.cu on the GPU. cpu/rays.h says what each does.

template <class T> TB_INLINE void copy_both_ways(Out<T> out, In<T> x, Frame frame, Index n) {
    for_each_cell(n / frame.columns, frame.columns, [&](Index line, Index column) {
        Index slice = line / frame.rows, row = line - slice * frame.rows;
        out[frame.row(slice, row) + column] = out[frame.column(slice, column) + row] = x[line * frame.columns + column];
    });
}

template <class T, int S, class F>
TB_INLINE void for_each_band(In<T>, In<T> framed, Frame frame, Index bands, Index count, Index bins, F body) {
    for_each_cell(bands * count, bins, [&](Index task, Index bin) {
        Index band = task / count;
        TB_ROLLED
        for (int flat = 0; flat < 2; ++flat) {
            Band<T> lines(frame, band, bands, flat);
            lines.first_line = framed + (flat ? frame.column(0, lines.first) : frame.row(0, lines.first));
            lines.apart = frame.size();
            body(lines, band, task - band * count, bin);
        }
    });
}

template <class T, class F> TB_INLINE void for_each_crossing(const Band<T>& band, bool, T position, T slope, F body) {
    In<T> line = band.first_line;
    for (int k = band.first; k <= int(band.last); ++k, line = line + band.pitch) {
        T crossing = madd(slope, T(k) - band.middle, position);
        int nearest = int(clamp(crossing, T(0), T(band.width + 2)) + T(0.5));
        body(line, crossing - T(nearest), [&](In<T> array) { return array[nearest]; });
    }
}

template <class T> struct OnePixel {
    T column, row, *sums;
    int where;

    TB_INLINE bool stay_near(In<T>) const { return true; }
    TB_INLINE OnePixel scattered() const { return *this; }
    template <class F> TB_INLINE void locate(F index) { where = index(column, row); }
    template <class F> TB_INLINE void add(F body) const {
        body(column, row, [&](In<T> array) { return array[where]; }, sums);
    }
};

template <class T, int S, class F, class G>
TB_INLINE void sum_at_pixels(Index rows, Index columns, Index count, F term, G finish) {
    for_each_cell(rows, columns, [&](Index row, Index column) {
        T sums[S] = {};
        for (Index k = 0; k < count; ++k) term(k, OnePixel<T>{T(column), T(row), sums, 0});
        TB_UNROLL
        for (int s = 0; s < S; ++s) finish(s, row * columns + column, sums[s], 1);
    });
}
