// The loops of ray.cu on the GPU. cpu/rays.h says what each does.

template <class T, class F, class G>
TB_INLINE void copy_both_ways(In<T> x, Index rows, Index columns, Index n, F straight, G turned) {
    for_each_cell(n / columns, columns, [&](Index line, Index column) {
        Index slice = line / rows, row = line - slice * rows;
        straight(slice, row)[column] = turned(slice, column)[row] = x[line * columns + column];
    });
}

template <class T, class F> TB_INLINE void for_each_pack_by_rows(Index rows, Index columns, Index, F body) {
    for_each_cell(rows, columns, [&](Index row, Index column) { body(row)(column); });
}

template <class T, class F>
TB_INLINE void for_each_crossing(bool, T position, T slope, Index first, Index last, T middle, Index limit, F body) {
    for (int line = first; line <= last; ++line) {
        T crossing = madd(slope, T(line) - middle, position);
        int nearest = int(clamp(crossing, T(0), T(limit)) + T(0.5));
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
