// The mock machine: its memory, and streams whose work is put off until somebody waits for it.
#pragma once
#include <cuda.h>
#include <cuda_runtime_api.h>
#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <cstring>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "launch.h"

constexpr int MOST_DEVICES = 8, PINNED = -1;  // in place of a device, for the host's locked memory
constexpr int ARCHITECTURE = 80;

struct Stream;
struct Point {
    Stream* stream = nullptr;
    uint64_t position = 0;
};
struct Task {
    std::function<void()> run;
    std::vector<Point> after;
};
using Nodes = std::vector<std::function<void()>>;
using Graph = std::shared_ptr<Nodes>;

struct Stream {
    int device;
    bool blocking;
    std::deque<Task> queue;
    uint64_t done = 0;
    Graph capture;
    bool invalidated = false, relaxed = false;
    Point end() { return {this, done + queue.size()}; }
};

struct Allocation {
    size_t bytes;
    int device;
};

// Addresses are never used again, and a gap lies between allocations. Fresh memory reads as NaN.
struct Memory {
    static constexpr size_t GAP = 1 << 16;
    char* arena = (char*)reserve(ARENA_BYTES);
    Grain* grains = (Grain*)reserve(ARENA_BYTES / GRAIN * sizeof(Grain));
    std::map<char*, Allocation> allocations;
    size_t next = 0, used[MOST_DEVICES] = {};

    static void* reserve(size_t bytes) {
        return mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    }

    static size_t in_pages(size_t bytes) { return (bytes + 4095) / 4096 * 4096; }

    char* allocate(size_t bytes, int device) {
        char* first = arena + next + GAP;
        next += GAP + in_pages(bytes);
        uint16_t device_bit = device == PINNED ? 0xffff : 1 << device;
        for (size_t k = 0; k < bytes; k += GRAIN)
            grains[(first - arena + k) / GRAIN] = {uint16_t(std::min<size_t>(bytes - k, GRAIN)), device_bit};
        memset(first, 0xff, bytes);
        allocations[first] = {bytes, device};
        if (device != PINNED) used[device] += bytes;
        return first;
    }

    void release(char* first) {
        auto [bytes, device] = allocations.extract(first).mapped();
        memset(grains + (first - arena) / GRAIN, 0, (bytes + GRAIN - 1) / GRAIN * sizeof(Grain));
        madvise(first, in_pages(bytes), MADV_DONTNEED);
        if (device != PINNED) used[device] -= bytes;
    }

    bool in_arena(const void* p) { return size_t((char*)p - arena) < ARENA_BYTES; }

    Allocation* holder(const void* p, size_t bytes) {
        auto found = allocations.upper_bound((char*)p);
        if (found == allocations.begin()) return nullptr;
        --found;
        return (char*)p + bytes <= found->first + found->second.bytes ? &found->second : nullptr;
    }
};

struct Machine : Memory {
    static constexpr size_t DEEPEST_QUEUE = 1024;
    std::recursive_mutex lock;
    int devices = 0, driver_version = 0;
    size_t capacity = 0;
    bool tracing = false;
    int sticky = 0;                // as on a GPU, a kernel's fault fails every later call
    std::vector<Stream*> streams;  // first the legacy stream of each device
    std::map<std::string, uint64_t> calls;
    std::map<std::string, std::array<uint64_t, COUNTERS>> kernels;

    Machine() {
        for (int k = 0; k < MOST_DEVICES; ++k) streams.push_back(new Stream{k, true});
    }

    void reach(Point point) {
        Stream* stream = point.stream;
        while (stream && stream->done < point.position) {
            Task& task = stream->queue.front();
            for (Point before : task.after) reach(before);
            if (!sticky && task.run) task.run();
            stream->queue.pop_front();
            ++stream->done;
        }
    }

    // The newest stream goes first, so that work which should have waited for an older one shows.
    int drain(int device) {
        for (size_t k = streams.size(); k--;)
            if (streams[k]->device == device) reach(streams[k]->end());
        return sticky;
    }

    void drain_all() {
        for (int device = 0; device < MOST_DEVICES; ++device) drain(device);
    }

    // Spoils the captures for which `applies` holds, and says whether there were any.
    template <class F> bool spoil(F applies) {
        bool any = false;
        for (Stream* stream : streams) {
            if (!stream->capture || !applies(stream)) continue;
            stream->invalidated = true;
            any = true;
        }
        return any;
    }

    int submit(Stream* stream, Task task) {
        if (sticky) return sticky;
        if (stream->capture) {
            if (stream->invalidated) return cudaErrorStreamCaptureInvalidated;
            if (task.run) stream->capture->push_back(task.run);
            return 0;
        }
        // The legacy stream and the blocking ones wait for each other.
        Stream* legacy = streams[stream->device];
        auto tied = [&](Stream* other) {
            bool is_neighbour = other != stream && other->blocking && other->device == stream->device;
            return is_neighbour && (other == legacy || stream == legacy);
        };
        if (stream == legacy && spoil(tied)) return cudaErrorStreamCaptureImplicit;
        for (Stream* other : streams)
            if (stream->blocking && tied(other) && !other->queue.empty()) task.after.push_back(other->end());
        stream->queue.push_back(std::move(task));
        if (stream->queue.size() > DEEPEST_QUEUE) reach({stream, stream->done + 1});
        return 0;
    }

    int finish(Stream* stream) {
        if (spoil([&](Stream* other) { return other == stream; })) return cudaErrorStreamCaptureUnsupported;
        if (int error = submit(stream, {})) return error;
        reach(stream->end());
        return sticky;
    }
};

inline Machine& M = *new Machine;  // never destroyed, since CuPy frees memory as Python exits
inline thread_local int current = 0;
inline thread_local bool bound = false;  // whether this thread has a context

inline void bind() {
    bound = true;
    M.calls["context on " + std::to_string(current)] = 1;
}

inline Stream* stream_of(void* handle) { return uintptr_t(handle) <= 2 ? M.streams[current] : (Stream*)handle; }

#define LOCKED std::lock_guard guard(M.lock)
#define IN_CONTEXT LOCKED; bind()  // the runtime opens a context where there is none
#define NEEDS_CONTEXT LOCKED; if (!bound) return CUDA_ERROR_INVALID_CONTEXT

// The runtime and the driver number their errors alike.
struct Status {
    int code;
    operator cudaError_t() const { return cudaError_t(code); }
    operator CUresult() const { return CUresult(code); }
};
constexpr Status OK{0};

// For the many calls that only report a value.
template <class T, class V> Status answer(T* place, V value) {
    *place = T(value);
    return OK;
}

inline Status waited(int error) {
    ++M.calls["waits"];
    return {error};
}
