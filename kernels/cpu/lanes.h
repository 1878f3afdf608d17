// Packs of SIMD lanes, for kernels whose elements run loops of their own.
//
// Gather instructions are no faster than single loads on many CPUs. Neighbouring rays and pixels read
// neighbouring addresses, so a pack loads one window of WINDOW values and permutes it in registers.

#if defined(__AVX512F__)
constexpr int PACK_BYTES = 64;
#elif defined(__AVX2__)
constexpr int PACK_BYTES = 32;
#else
constexpr int PACK_BYTES = 16;
#endif
constexpr int WINDOW = 32;
constexpr int BATCH = 4;  // neighbouring packs that are worked on together, to share a window and hide latency

template <class T> constexpr int LANES = PACK_BYTES / sizeof(T);
template <class T, int N> struct Vector { typedef T type __attribute__((vector_size(N * sizeof(T)))); };
template <class T> using Pack = typename Vector<T, LANES<T>>::type;
template <class T> using Ints = typename Vector<std::conditional_t<sizeof(T) == 4, int, Index>, LANES<T>>::type;

template <class T> TB_INLINE Pack<T> splat(T value) { return value - Pack<T>{}; }
template <class T> TB_INLINE Ints<T> to_ints(Pack<T> value) { return __builtin_convertvector(value, Ints<T>); }
template <class T> TB_INLINE Pack<T> to_reals(Ints<T> value) { return __builtin_convertvector(value, Pack<T>); }

template <class T> TB_INLINE Pack<T> counting_from(T first) {
    Pack<T> steps;
    for (int lane = 0; lane < LANES<T>; ++lane) steps[lane] = T(lane);
    return first + steps;
}

template <class T, class S> TB_INLINE Pack<T> load(const S* from) {
    typename Vector<S, LANES<T>>::type values;
    std::memcpy(&values, from, sizeof values);
#if defined(__AVX512F__)  // GCC would convert the two halves apart
    if constexpr (sizeof(S) < sizeof(T)) return _mm512_cvtps_pd(values);
#endif
    return __builtin_convertvector(values, Pack<T>);
}

// Asks for memory that a stream will soon reach. The hardware does not look across a page boundary.
template <class S> TB_INLINE void expect(const S* array, Index i) { __builtin_prefetch(array + i); }

template <class T> TB_INLINE void store(T* to, Pack<T> value, Index room) {
    if (room >= LANES<T>) std::memcpy(to, &value, sizeof value);
    else for (int lane = 0; lane < room; ++lane) to[lane] = value[lane];
}

template <class T> TB_INLINE Ints<T> load_offsets(const unsigned char* from) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) return Ints<T>(_mm512_cvtepu8_epi32(_mm_loadu_si128((const __m128i*)from)));
    else return Ints<T>(_mm512_cvtepu8_epi64(_mm_loadl_epi64((const __m128i*)from)));
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4) return Ints<T>(_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)from)));
#endif
    Ints<T> offsets;
    for (int lane = 0; lane < LANES<T>; ++lane) offsets[lane] = from[lane];
    return offsets;
}

template <class M> TB_INLINE bool any_lane(M mask) {
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask));
#elif defined(__AVX2__)
    return !_mm256_testz_si256(__m256i(mask), __m256i(mask));
#else
    auto halves = Vector<Index, 2>::type(mask);
    return halves[0] | halves[1];
#endif
}

TB_INLINE Pack<float> magnitude(Pack<float> x) { return Pack<float>(Ints<float>(x) & 0x7fffffff); }
TB_INLINE Pack<double> magnitude(Pack<double> x) { return Pack<double>(Ints<double>(x) & 0x7fffffffffffffffLL); }

#if defined(__AVX512F__)  // GCC makes a comparison and a blend of the general versions
TB_INLINE Pack<float> at_least(Pack<float> value, Pack<float> bound) { return _mm512_max_ps(bound, value); }
TB_INLINE Pack<float> at_most(Pack<float> value, Pack<float> bound) { return _mm512_min_ps(bound, value); }
#elif defined(__AVX2__)
TB_INLINE Pack<float> at_least(Pack<float> value, Pack<float> bound) { return _mm256_max_ps(bound, value); }
TB_INLINE Pack<float> at_most(Pack<float> value, Pack<float> bound) { return _mm256_min_ps(bound, value); }
#endif
TB_INLINE Pack<float> clamp(Pack<float> value, Pack<float> low, Pack<float> high) {
    return at_most(at_least(value, low), high);
}

template <class V> TB_INLINE V madd(V a, V b, V c) {
#if defined(__AVX512F__)
    if constexpr (sizeof(a[0]) == 4) return _mm512_fmadd_ps(a, b, c);
    else return _mm512_fmadd_pd(a, b, c);
#elif defined(__AVX2__)
    if constexpr (sizeof(a[0]) == 4) return _mm256_fmadd_ps(a, b, c);
    else return _mm256_fmadd_pd(a, b, c);
#else
    return a * b + c;
#endif
}

template <class T> TB_INLINE Pack<T> load_each(const T* array, Ints<T> index) {
    Pack<T> values;
    for (int lane = 0; lane < LANES<T>; ++lane) values[lane] = array[index[lane]];
    return values;
}

// window[offset] for offsets below WINDOW. The whole window must be readable.
template <class T> TB_INLINE Pack<T> pick(const T* window, Ints<T> offset) {
#if defined(__AVX512F__)
    auto part = [&](int k) { return load<T>(window + k * LANES<T>); };
    if constexpr (sizeof(T) == 4) return _mm512_permutex2var_ps(part(0), __m512i(offset), part(1));
    else return offset < 16 ? Pack<T>(_mm512_permutex2var_pd(part(0), __m512i(offset), part(1)))
                            : Pack<T>(_mm512_permutex2var_pd(part(2), __m512i(offset), part(3)));
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4) {
        auto part = [&](int k) { return _mm256_permutevar8x32_ps(load<T>(window + 8 * k), __m256i(offset)); };
        __m256 odd = __m256(offset << 28), upper = __m256(offset << 27);
        return _mm256_blendv_ps(_mm256_blendv_ps(part(0), part(1), odd), _mm256_blendv_ps(part(2), part(3), odd), upper);
    }
#endif
    return load_each(window, offset);
}

// Calls body(gather), where gather(array)(r) is array[index[r]]. Any indices work, and close ones share one window.
// WINDOW values past each must be readable.
template <class T, class F> TB_INLINE void with_gathers(const Ints<T> (&index)[BATCH], F body) {
    Ints<T> ends = at_most(index[0], index[BATCH - 1]), offset[BATCH], beyond{};
    auto base = at_most(ends[0], ends[LANES<T> - 1]);
    for (int r = 0; r < BATCH; ++r) beyond |= offset[r] = index[r] - base;
    if (__builtin_expect(any_lane(beyond & -WINDOW), 0))
        body([&](const T* array) { return [&, array](int r) { return load_each(array, index[r]); }; });
    else
        body([&](const T* array) { return [&, array](int r) { return pick(array + base, offset[r]); }; });
}
