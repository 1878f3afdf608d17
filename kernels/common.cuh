// What both targets share. gpu/target.cuh and cpu/target.h each add the loops and the lane type.
//
// A kernel is `template <class T>` followed by a line that starts `TB_KERNEL name(`. Its last parameter
// is the number of GPU threads that it can use. Arrays are dense, in C order.

typedef long long Index;

#ifndef TB_CUSTOM_POINTERS
template <class T> using In = const T*;
template <class T> using Out = T*;
#endif

// These take numbers or packs. A NaN in `value` passes through, so that divergence stays visible.
template <class V> TB_INLINE V at_least(V value, V bound) { return value < bound ? bound : value; }
template <class V> TB_INLINE V at_most(V value, V bound) { return value > bound ? bound : value; }
template <class V> TB_INLINE V clamp(V value, V low, V high) { return at_most(at_least(value, low), high); }

// The factor that brings a vector of the given squared length into a ball.
template <class T> TB_INLINE T into_ball(T squared, T radius) {
    T length = root(squared);
    return length > radius ? radius / length : T(1);
}

// An element of a D-dimensional array and the distance to its neighbours, which is zero at an edge.
template <int D> struct Pixel {
    static constexpr int dims = D;
    Index i, before[D], after[D];
};

template <int D>
TB_INLINE Pixel<D> pixel_at(Index line, Index column, bool first, bool last, Index rows, Index columns, Index n) {
    Pixel<D> p;
    p.i = line * columns + column;
    p.before[D - 1] = first ? 0 : 1;
    p.after[D - 1] = last ? 0 : 1;
    if constexpr (D > 1) {
        Index row = D > 2 ? line % rows : line;
        p.before[D - 2] = row > 0 ? columns : 0;
        p.after[D - 2] = row < rows - 1 ? columns : 0;
    }
    if constexpr (D > 2) {
        p.before[0] = line >= rows ? rows * columns : 0;
        p.after[0] = (line + rows) * columns < n ? rows * columns : 0;
    }
    return p;
}
