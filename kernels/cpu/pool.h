// The threads that kernels run on.
//
// A solve launches thousands of loops a second, so idle threads must stay awake between them. OpenMP's do that by
// spinning, and each loop then waits for all of them, which is ruinous when another process wants the same cores.
// Here a waiting thread gives way to any other, and a loop waits only for threads that really took part of it.

#include <pthread.h>
#include <sched.h>
#include <time.h>

#include <atomic>

namespace pool {

constexpr int MOST_THREADS = 256;
constexpr Index WORK_PER_THREAD = 10000;  // less than this is over before another thread has joined in
constexpr int GRAINS = 8;                 // pieces of a thread's share, so that others can take some over
constexpr double AWAKE_SECONDS = 1e-3;

// Where an iterate rests on a bound its extrapolation decays geometrically, and x86 is many times slower on
// subnormal numbers. They are flushed to zero, as on the GPU, for as long as a kernel runs.
struct FlushSubnormals {
#ifdef __SSE2__
    unsigned saved = _mm_getcsr();
    FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

// Runs the tasks from `begin` to `end` of the loop that `closure` describes.
typedef void (*Tasks)(const void* closure, Index begin, Index end);

// A thread gets the same part of every loop, so the arrays stay in its cache.
struct alignas(64) Share {
    std::atomic<Index> next{0};
    Index end = 0;
};

struct alignas(64) Helper {
    std::atomic<bool> called{false}, asleep{false};
    pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t alarm = PTHREAD_COND_INITIALIZER;
};

struct State {
    std::atomic<bool> taken{false};
    int started = 1;  // the caller is thread 0
    alignas(64) std::atomic<bool> open{false};
    std::atomic<int> inside{0};
    Tasks tasks = nullptr;
    const void* closure = nullptr;
    int team = 0;
    Index grain = 0;
    Share shares[MOST_THREADS];
    Helper helpers[MOST_THREADS];
};

inline std::atomic<int> threads{1};
inline State* state = new State;  // never freed, since helpers outlive the program's destructors

// A forked child has none of its parent's threads.
inline const int fork_handler = pthread_atfork(nullptr, nullptr, [] { state = new State; });

inline double now() {
    timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

inline void take_part(int thread) {
    for (int k = 0; k < state->team; ++k) {
        Share& share = state->shares[(thread + k) % state->team];
        while (share.next.load(std::memory_order_relaxed) < share.end) {
            Index begin = share.next.fetch_add(state->grain);
            if (begin < share.end) state->tasks(state->closure, begin, at_most(begin + state->grain, share.end));
        }
    }
}

inline void wait_for_call(Helper& helper) {
    for (double until = now() + AWAKE_SECONDS; !helper.called && now() < until;) sched_yield();
    if (!helper.called) {
        pthread_mutex_lock(&helper.lock);
        helper.asleep = true;
        while (!helper.called) pthread_cond_wait(&helper.alarm, &helper.lock);
        helper.asleep = false;
        pthread_mutex_unlock(&helper.lock);
    }
    helper.called = false;
}

inline void call(Helper& helper) {
    helper.called = true;
    if (!helper.asleep) return;
    pthread_mutex_lock(&helper.lock);
    pthread_cond_signal(&helper.alarm);
    pthread_mutex_unlock(&helper.lock);
}

inline void* help(void* own) {
    [[maybe_unused]] FlushSubnormals flush;
    Helper& helper = *static_cast<Helper*>(own);
    for (;;) {
        wait_for_call(helper);
        ++state->inside;
        if (state->open) take_part(&helper - state->helpers);  // else it came too late, and nobody waited for it
        --state->inside;
    }
}

// Starts helpers as they are first needed. Returns how many threads there are, which the system may limit.
inline int recruit(int wanted) {
    for (pthread_t thread; state->started < wanted; ++state->started) {
        if (pthread_create(&thread, nullptr, help, state->helpers + state->started)) return state->started;
        pthread_detach(thread);
    }
    return wanted;
}

// `count` independent tasks, which take about `work` steps together.
__attribute__((noinline)) inline void run(Index count, Index work, Tasks tasks, const void* closure) {
    [[maybe_unused]] FlushSubnormals flush;
    int team = at_most(at_most(count, work / WORK_PER_THREAD), Index(threads));
    if (team < 2 || state->taken.exchange(true)) return tasks(closure, 0, count);  // another solve may have the pool
    team = recruit(team);
    state->tasks = tasks;
    state->closure = closure;
    state->team = team;
    state->grain = 1 + count / (team * GRAINS);
    for (int k = 0; k < team; ++k) {
        state->shares[k].next.store(count * k / team, std::memory_order_relaxed);
        state->shares[k].end = count * (k + 1) / team;
    }
    state->open = true;
    for (int k = 1; k < team; ++k) call(state->helpers[k]);
    take_part(0);
    state->open = false;
    while (state->inside) sched_yield();
    state->taken = false;
}

}  // namespace pool
