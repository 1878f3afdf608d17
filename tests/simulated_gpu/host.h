// Lets the CUDA source compile for the host. Blocks, and the threads in each, run one at a time in shuffled
// order. A thread that reaches a barrier is set aside on a stack of its own. Every array access is checked against
// the bounds of the argument that it came from.

#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <functional>
#include <numeric>
#include <random>
#include <set>
#include <string>
#include <type_traits>
#include <vector>
using std::fabs, std::fma, std::sqrt;

#define __global__ static
#define __device__
#define __shared__ static
#define __forceinline__ inline
static struct { unsigned x; } gridDim, blockDim, blockIdx, threadIdx;
static long long faults;
template <class T> T __ldg(const T* from) { return *from; }

// While tracing: the 32-byte sectors that the threads of each warp touch in their first access, their second, ...
static bool tracing;
static std::vector<size_t> touched[1024];
static double sectors, requests;

static void count_sectors() {
    for (unsigned warp = 0; warp < blockDim.x; warp += 32) {
        for (size_t k = 0;; ++k) {
            std::set<size_t> distinct;
            for (unsigned thread = warp; thread < warp + 32; ++thread)
                if (k < touched[thread].size()) distinct.insert(touched[thread][k]);
            if (distinct.empty()) break;
            sectors += distinct.size(), ++requests;
        }
    }
    for (auto& accesses : touched) accesses.clear();
}

// Returns the mean since the last call.
extern "C" double trace(int on) {
    double mean = sectors / requests;
    tracing = on, sectors = requests = 0;
    return mean;
}

template <class T> struct Checked {
    T* base;
    long long size, at;
    T& operator[](long long i) const {
        static std::remove_const_t<T> nowhere;
        if (tracing) touched[threadIdx.x].push_back(size_t(base + at + i) / 32);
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

struct Fibre { jmp_buf place; unsigned thread; };
static std::minstd_rand shuffler;
static jmp_buf scheduler;
static std::vector<Fibre*> idle, waiting;
static std::vector<unsigned> unstarted;
static Fibre* current;
static std::function<void()> thread_body;

static void leave_for(std::vector<Fibre*>& queue) {
    queue.push_back(current);
    if (!_setjmp(current->place)) _longjmp(scheduler, 1);
}

static void __syncthreads() {
    current->thread = threadIdx.x;
    leave_for(waiting);
    threadIdx.x = current->thread;
}

static void serve() {
    for (;; leave_for(idle)) {
        while (!unstarted.empty()) {
            threadIdx.x = unstarted.back();
            unstarted.pop_back();
            thread_body();
        }
    }
}

static void resume(Fibre* fibre) {
    current = fibre ? fibre : new Fibre;
    if (_setjmp(scheduler)) return;
    if (fibre) _longjmp(fibre->place, 1);
    static ucontext_t start;
    getcontext(&start);
    start.uc_stack.ss_sp = new char[start.uc_stack.ss_size = 1 << 16];
    makecontext(&start, serve, 0);
    setcontext(&start);
}

static std::vector<unsigned> shuffled(unsigned count) {
    std::vector<unsigned> numbers(count);
    std::iota(numbers.begin(), numbers.end(), 0);
    std::shuffle(numbers.begin(), numbers.end(), shuffler);
    return numbers;
}

static void run_block() {
    for (unstarted = shuffled(blockDim.x); !unstarted.empty();) {
        Fibre* fibre = idle.empty() ? nullptr : idle.back();
        if (fibre) idle.pop_back();
        resume(fibre);
    }
    while (!waiting.empty()) {
        faults += waiting.size() != blockDim.x;  // some threads went past the barrier
        std::vector<Fibre*> released = std::move(waiting);
        waiting.clear();
        for (unsigned k : shuffled(released.size())) resume(released[k]);
    }
    if (tracing) count_sectors();
}

template <class... P, size_t... I>
long long run(void (*kernel)(P...), Slot* slots, unsigned grid, unsigned block, std::index_sequence<I...>) {
    gridDim.x = grid, blockDim.x = block, faults = 0;
    thread_body = [=] { kernel(Parameter<P>::from(slots[I])...); };
    for (unsigned index : shuffled(grid)) blockIdx.x = index, run_block();
    return faults;
}

template <class... P> long long run(void (*kernel)(P...), Slot* slots, unsigned grid, unsigned block) {
    return run(kernel, slots, grid, block, std::index_sequence_for<P...>{});
}

#define EXPORT(index, kernel)                                                \
    extern "C" const char* signature##index() { return signature(kernel); } \
    extern "C" long long run##index(Slot* s, unsigned grid, unsigned block) { return run(kernel, s, grid, block); }
