// What both targets share. gpu/target.cuh and cpu/target.h each add the loops and the lane type.
//
// A kernel is `template <class T>` followed by a line that starts `TB_KERNEL name(`. Its last parameter
// is the number of GPU threads that it can use, or if it is called `blocks`, of blocks.
// Arrays are dense, in C order.
//
// A Pack is one SIMD register of numbers on a CPU, and a single number on a GPU. Where a load or a store takes
// `remaining`, that is how many elements are left in the line, so that the last pack does not run past its end.

typedef long long Index;

template <class T> using In = const T*;
template <class T> using Out = T*;

// These take numbers or packs. A NaN in `value` passes through, so that divergence stays visible.
template <class V> TB_INLINE V at_least(V value, V bound) { return value < bound ? bound : value; }
template <class V> TB_INLINE V at_most(V value, V bound) { return value > bound ? bound : value; }
template <class V> TB_INLINE V clamp(V value, V low, V high) { return at_most(at_least(value, low), high); }

// The largest factor up to `most` that brings a vector of the given squared length into a ball.
template <class T> TB_INLINE T into_ball(T squared, T radius, T most = 1) {
    T length = root(squared);
    return most * length > radius ? radius / length : most;
}
