// Comes before common.cuh in the source string that NVRTC compiles.

#define TB_KERNEL __device__ __forceinline__ void  // backend/sources.py adds the entry points
#define TB_UNROLL _Pragma("unroll")
#define TB_ROLLED _Pragma("unroll 1")
#define TB_INLINE __device__ __forceinline__

TB_INLINE float root(float x) { return sqrtf(x); }
TB_INLINE double root(double x) { return sqrt(x); }
TB_INLINE float magnitude(float x) { return fabsf(x); }
TB_INLINE double magnitude(double x) { return fabs(x); }
TB_INLINE float madd(float a, float b, float c) { return fmaf(a, b, c); }
TB_INLINE double madd(double a, double b, double c) { return fma(a, b, c); }
