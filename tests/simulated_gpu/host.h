// Lets the CUDA source compile for the host. Threads run one at a time in shuffled order, and every array
// access is checked against the bounds of the argument that it came from.

#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>
#include <random>
#include <string>
#include <type_traits>
#include <vector>
using std::fabs, std::fma, std::sqrt;

#define __global__ static
#define __device__
#define __forceinline__ inline
static struct { unsigned x; } gridDim, blockDim, blockIdx, threadIdx;
static long long faults;

template <class T> struct Checked {
    T* base;
    long long size, at;
    T& operator[](long long i) const {
        static std::remove_const_t<T> nowhere;
        return at + i >= 0 && at + i < size ? base[at + i] : (++faults, nowhere);
    }
    Checked operator+(long long i) const { return {base, size, at + i}; }
    template <class U> operator Checked<const U>() const { return {base, size, at}; }
};
#define TB_CUSTOM_POINTERS
template <class T> using In = Checked<const T>;
template <class T> using Out = Checked<T>;

struct Slot { char bytes[8]; long long size; };

template <class P> struct Parameter {
    static std::string type() { return (std::is_floating_point_v<P> ? "f" : "i") + std::to_string(sizeof(P)); }
    static P from(Slot slot) { P value; std::memcpy(&value, slot.bytes, sizeof value); return value; }
};
template <class T> struct Parameter<Checked<T>> {
    static std::string type() { return "*" + Parameter<std::remove_const_t<T>>::type(); }
    static Checked<T> from(Slot slot) { return {Parameter<T*>::from(slot), slot.size, 0}; }
};

template <class... P> const char* signature(void (*)(P...)) {
    static std::string text = ((Parameter<P>::type() + " ") + ...);
    return text.c_str();
}

template <class... P, size_t... I>
long long run(void (*kernel)(P...), Slot* slots, unsigned grid, unsigned block, std::index_sequence<I...>) {
    static std::minstd_rand random;
    std::vector<unsigned> threads(grid * block);
    std::iota(threads.begin(), threads.end(), 0);
    std::shuffle(threads.begin(), threads.end(), random);
    gridDim.x = grid, blockDim.x = block, faults = 0;
    for (unsigned thread : threads) {
        blockIdx.x = thread / block, threadIdx.x = thread % block;
        kernel(Parameter<P>::from(slots[I])...);
    }
    return faults;
}

template <class... P> long long run(void (*kernel)(P...), Slot* slots, unsigned grid, unsigned block) {
    return run(kernel, slots, grid, block, std::index_sequence_for<P...>{});
}

#define EXPORT(index, kernel)                                                \
    extern "C" const char* signature##index() { return signature(kernel); } \
    extern "C" long long run##index(Slot* s, unsigned grid, unsigned block) { return run(kernel, s, grid, block); }
