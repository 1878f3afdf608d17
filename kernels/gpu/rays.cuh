// The loops of ray.cu on the GPU. cpu/rays.h says what each does. Gathers read arrays that no thread writes.

// A block turns a square in shared memory, so that both copies are written along their lines.
template <class T> TB_INLINE void copy_both_ways(Out<T> out, In<T> x, Frame frame, Index n) {
    constexpr int SIDE = 16;
    __shared__ T square[SIDE][SIDE + 1];  // the odd width spreads a column over the banks
    Index rows = frame.rows, columns = frame.columns;
    Index down = (rows + SIDE - 1) / SIDE, across = (columns + SIDE - 1) / SIDE;
    int line = threadIdx.x / SIDE, along = threadIdx.x % SIDE;
    TB_ROLLED
    for (Index k = blockIdx.x; k < n / (rows * columns) * down * across; k += gridDim.x) {
        Index slice = k / (down * across), top = k / across % down * SIDE, left = k % across * SIDE;
        if (top + line < rows && left + along < columns) {
            square[line][along] = x[(slice * rows + top + line) * columns + left + along];
            out[frame.row(slice, top + line) + left + along] = square[line][along];
        }
        __syncthreads();
        if (left + line < columns && top + along < rows)
            out[frame.column(slice, left + line) + top + along] = square[along][line];
        __syncthreads();
    }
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
        body(line, crossing - T(nearest), [&](In<T> array) { return __ldg(&array[nearest]); });
    }
}

template <class T> struct OnePixel {
    T column, row, *sums;
    int where;

    TB_INLINE bool stay_near(In<T>) const { return true; }
    TB_INLINE OnePixel scattered() const { return *this; }
    template <class F> TB_INLINE void locate(F index) { where = index(column, row); }
    template <class F> TB_INLINE void add(F body) const {
        body(column, row, [&](In<T> array) { return __ldg(&array[where]); }, sums);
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
