// Comes before common.cuh in the source string that NVRTC compiles.

#define TB_KERNEL __device__ __forceinline__ void  // backend/sources.py adds the entry points
#define TB_UNROLL _Pragma("unroll")
#define TB_ROLLED _Pragma("unroll 1")
#define TB_INLINE __device__ __forceinline__

TB_INLINE long long one_by_one(long long index) { return index; }
TB_INLINE float root(float x) { return sqrtf(x); }
TB_INLINE double root(double x) { return sqrt(x); }
TB_INLINE float magnitude(float x) { return fabsf(x); }
TB_INLINE double magnitude(double x) { return fabs(x); }
TB_INLINE float logarithm(float x) { return logf(x); }
TB_INLINE double logarithm(double x) { return log(x); }
TB_INLINE float madd(float a, float b, float c) { return fmaf(a, b, c); }
TB_INLINE double madd(double a, double b, double c) { return fma(a, b, c); }

// For geometry, which holds no NaN and bears an error of two ulps. Each is one instruction in float32.
TB_INLINE float lesser(float a, float b) { return fminf(a, b); }
TB_INLINE double lesser(double a, double b) { return fmin(a, b); }
TB_INLINE float greater(float a, float b) { return fmaxf(a, b); }
TB_INLINE double greater(double a, double b) { return fmax(a, b); }
TB_INLINE float quotient(float a, float b) { return __fdividef(a, b); }
TB_INLINE double quotient(double a, double b) { return a / b; }
template <class T> TB_INLINE T within(T value, T low, T high) { return lesser(greater(value, low), high); }
template <class T> TB_INLINE T saturated(T value) {
    if constexpr (sizeof(T) == 4) return __saturatef(value);
    else return within(value, T(0), T(1));
}
