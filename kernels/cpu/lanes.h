// Packs of SIMD lanes, and arithmetic on them, for AVX-512, AVX2, NEON, and anything else with 16-byte vectors.

#if defined(__AVX512F__)
constexpr int PACK_BYTES = 64;
#elif defined(__AVX2__)
constexpr int PACK_BYTES = 32;
#else
constexpr int PACK_BYTES = 16;
#endif

template <class T> constexpr int LANES = PACK_BYTES / sizeof(T);
template <class T, int N> struct Vector { typedef T type __attribute__((vector_size(N * sizeof(T)))); };
template <class T> using Pack = typename Vector<T, LANES<T>>::type;
template <class T> using Int = std::conditional_t<sizeof(T) == 4, int, Index>;
template <class T> using Ints = typename Vector<Int<T>, LANES<T>>::type;

template <class T> TB_INLINE Pack<T> splat(T value) { return value - Pack<T>{}; }
template <class T> TB_INLINE Ints<T> to_ints(Pack<T> value) { return __builtin_convertvector(value, Ints<T>); }
template <class T> TB_INLINE Pack<T> to_reals(Ints<T> value) { return __builtin_convertvector(value, Pack<T>); }

// The vector whose lanes are value(0), value(1), ...
template <class V, class F, size_t... lane> TB_INLINE constexpr V by_lane(F value, std::index_sequence<lane...>) {
    return V{value(int(lane))...};
}
template <class V, class F> TB_INLINE constexpr V by_lane(F value) {
    return by_lane<V>(value, std::make_index_sequence<sizeof(V) / sizeof(V{}[0])>{});
}

template <class T> TB_INLINE Pack<T> counting_from(T first) {
    return first + by_lane<Pack<T>>([](int lane) { return T(lane); });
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

// GCC makes a comparison and a blend of the general versions.
#if defined(__AVX512F__)
TB_INLINE Pack<float> at_least(Pack<float> value, Pack<float> bound) { return _mm512_max_ps(bound, value); }
TB_INLINE Pack<float> at_most(Pack<float> value, Pack<float> bound) { return _mm512_min_ps(bound, value); }
#elif defined(__AVX2__)
TB_INLINE Pack<float> at_least(Pack<float> value, Pack<float> bound) { return _mm256_max_ps(bound, value); }
TB_INLINE Pack<float> at_most(Pack<float> value, Pack<float> bound) { return _mm256_min_ps(bound, value); }
#elif defined(__SSE2__)
TB_INLINE Pack<float> at_least(Pack<float> value, Pack<float> bound) { return _mm_max_ps(bound, value); }
TB_INLINE Pack<float> at_most(Pack<float> value, Pack<float> bound) { return _mm_min_ps(bound, value); }
#elif defined(__aarch64__)
TB_INLINE Pack<float> at_least(Pack<float> value, Pack<float> bound) { return vmaxq_f32(bound, value); }
TB_INLINE Pack<float> at_most(Pack<float> value, Pack<float> bound) { return vminq_f32(bound, value); }
#endif
TB_INLINE Pack<float> clamp(Pack<float> value, Pack<float> low, Pack<float> high) {
    return at_most(at_least(value, low), high);
}

// a b + c, rounded alike wherever it stands.
template <class V> TB_INLINE V madd(V a, V b, V c) {
#if defined(__AVX512F__)
    if constexpr (sizeof(a[0]) == 4) return _mm512_fmadd_ps(a, b, c);
    else return _mm512_fmadd_pd(a, b, c);
#elif defined(__AVX2__)
    if constexpr (sizeof(a[0]) == 4) return _mm256_fmadd_ps(a, b, c);
    else return _mm256_fmadd_pd(a, b, c);
#elif defined(__aarch64__)
    if constexpr (sizeof(a[0]) == 4) return vfmaq_f32(c, a, b);
    else return vfmaq_f64(c, a, b);
#else
    return a * b + c;
#endif
}

// A root and a division take longer than all the rest of a TV step. One Newton step makes the estimate as good.
TB_INLINE Pack<float> inverse_root(Pack<float> x) {
#if defined(__AVX512F__)
    Pack<float> guess = _mm512_rsqrt14_ps(x);
#elif defined(__AVX2__)
    Pack<float> guess = _mm256_rsqrt_ps(x);
#elif defined(__SSE2__)
    Pack<float> guess = _mm_rsqrt_ps(x);
#elif defined(__aarch64__)
    Pack<float> guess = vrsqrteq_f32(x);
    guess *= vrsqrtsq_f32(x * guess, guess);  // this estimate has fewer bits
#else
    Pack<float> guess = by_lane<Pack<float>>([=](int lane) { return 1 / root(x[lane]); });
#endif
    return madd(madd(-(x * guess), guess, splat(1.0f)), 0.5f * guess, guess);
}

// Of positive numbers.
TB_INLINE Pack<float> root(Pack<float> x) { return x * inverse_root(x); }
TB_INLINE Pack<double> root(Pack<double> x) {
    return by_lane<Pack<double>>([=](int lane) { return root(x[lane]); });
}

TB_INLINE Pack<float> into_ball(Pack<float> squared, Pack<float> radius, Pack<float> most = splat(1.0f)) {
    Pack<float> normal = clamp(squared, splat(__FLT_MIN__), splat(__FLT_MAX__));
    return at_most(radius * inverse_root(normal), most);
}

TB_INLINE Pack<double> into_ball(Pack<double> squared, Pack<double> radius, Pack<double> most = splat(1.0)) {
    Pack<double> length = root(squared);
    return most * length > radius ? radius / length : most;
}

// For geometry. A GPU has quicker versions of these, which are of no use here.
template <class V> TB_INLINE V lesser(V a, V b) { return at_most(a, b); }
template <class V> TB_INLINE V greater(V a, V b) { return at_least(a, b); }
template <class V> TB_INLINE V quotient(V a, V b) { return a / b; }
template <class V> TB_INLINE V within(V value, V low, V high) { return clamp(value, low, high); }
template <class T> TB_INLINE Pack<T> saturated(Pack<T> value) { return clamp(value, splat<T>(0), splat<T>(1)); }
