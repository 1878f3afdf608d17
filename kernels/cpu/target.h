// Loops on the CPU: OpenMP over rows, SIMD along a row. No result depends on the number of threads.

#define TB_KERNEL __attribute__((flatten)) static void
#define TB_INLINE inline __attribute__((always_inline))
#define TB_UNROLL _Pragma("GCC unroll 4")
#ifdef __clang__
#define TB_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define TB_INDEPENDENT _Pragma("GCC ivdep")
#endif

TB_INLINE float root(float x) { return __builtin_sqrtf(x); }
TB_INLINE double root(double x) { return __builtin_sqrt(x); }
TB_INLINE float magnitude(float x) { return __builtin_fabsf(x); }
TB_INLINE double magnitude(double x) { return __builtin_fabs(x); }

#include "../common.cuh"
#include "lanes.h"

constexpr Index CHUNK = 2048;           // elements that a thread takes at a time
constexpr Index WORTH_THREADS = 20000;  // less work than this is over before a second thread wakes

// Where an iterate rests on a bound its extrapolation decays geometrically, and x86 is many times slower on
// subnormal numbers. They are flushed to zero, as on the GPU, for as long as a kernel runs.
struct FlushSubnormals {
#ifdef __SSE2__
    unsigned saved = _mm_getcsr();
    FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

// Runs `count` independent tasks, which take about `work` steps together.
template <class F> TB_INLINE void for_each_task(Index count, Index work, F task) {
    if (work < WORTH_THREADS || count == 1) {
        [[maybe_unused]] FlushSubnormals flush;
        for (Index t = 0; t < count; ++t) task(t);
        return;
    }
#pragma omp parallel
    {
        [[maybe_unused]] FlushSubnormals flush;
#pragma omp for schedule(static) nowait
        for (Index t = 0; t < count; ++t) task(t);
    }
}

// `body` is copied so that the compiler can see that no store changes what it captured.
template <class F> __attribute__((flatten)) static void along(Index begin, Index end, F body) {
    TB_INDEPENDENT
    for (Index i = begin; i < end; ++i) body(i);
}

template <class F> TB_INLINE void for_each_span(Index rows, Index columns, F span) {
    Index chunks = (columns + CHUNK - 1) / CHUNK;
    for_each_task(rows * chunks, rows * columns, [=](Index t) {
        Index row = chunks == 1 ? t : t / chunks, begin = (t - row * chunks) * CHUNK;
        span(row, begin, at_most(begin + CHUNK, columns));
    });
}

template <class F> TB_INLINE void for_each(Index n, F body) {
    for_each_span(1, n, [=](Index, Index begin, Index end) { along(begin, end, body); });
}

template <class F> TB_INLINE void for_each_cell(Index rows, Index columns, F body) {
    for_each_span(rows, columns, [=](Index row, Index begin, Index end) {
        along(begin, end, [=](Index column) { body(row, column); });
    });
}

// Separate running sums fix the order of the additions and still vectorise.
template <class F> __attribute__((flatten)) static double sum_along(Index begin, Index end, F term) {
    constexpr int SUMS = 32;
    double sums[SUMS] = {}, total = 0;
    for (; begin + SUMS <= end; begin += SUMS) {
#pragma GCC unroll 1
        for (int k = 0; k < SUMS; ++k) sums[k] += term(begin + k);
    }
    for (; begin < end; ++begin) total += term(begin);
    for (double sum : sums) total += sum;
    return total;
}

template <class F> TB_INLINE void sum_each(Out<double> partial, Index parts, Index n, F term) {
    Index size = (n + parts - 1) / parts;
    for_each_task(parts, n, [=](Index part) {
        partial[part] = sum_along(part * size, at_most((part + 1) * size, n), term);
    });
}

// The first and last columns are peeled, which leaves a loop without branches.
template <int D, class F> TB_INLINE void for_each_pixel(Index rows, Index columns, Index n, F body) {
    for_each_span(n / columns, columns, [=](Index line, Index begin, Index end) {
        if (begin == 0) body(pixel_at<D>(line, 0, true, columns == 1, rows, columns, n));
        Pixel<D> inside = pixel_at<D>(line, 0, false, false, rows, columns, n);
        along(at_least(begin, Index(1)), at_most(end, columns - 1), [=](Index column) {
            Pixel<D> p = inside;
            p.i += column;
            p.before[D - 1] = p.after[D - 1] = 1;
            body(p);
        });
        if (end == columns && columns > 1) body(pixel_at<D>(line, columns - 1, false, true, rows, columns, n));
    });
}

// Calls body(row, first column) for each pack, where an element takes about `cost` steps. Neighbouring rows
// read much the same memory, so a few of them are visited before the next pack.
template <class T, class F> TB_INLINE void for_each_pack(Index rows, Index columns, Index cost, F body) {
    Index tile = clamp(rows / 128, Index(1), Index(8)), tiles = (rows + tile - 1) / tile;
#pragma omp parallel if (rows * columns * cost >= WORTH_THREADS)
    {
        [[maybe_unused]] FlushSubnormals flush;
#pragma omp for schedule(dynamic, 1 + tiles / 256) nowait
        for (Index t = 0; t < tiles; ++t)
            for (Index column = 0; column < columns; column += LANES<T>)
                for (Index row = t * tile; row < at_most((t + 1) * tile, rows); ++row) body(row, column);
    }
}
