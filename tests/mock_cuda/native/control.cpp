// What the mock's Python asks of the machine.
#include "machine.h"

extern "C" {
// A fresh machine, but for memory that is still held. With no devices it has no driver either.
void mock_reset(int devices, size_t capacity) {
    LOCKED;
    M.drain_all();
    for (Stream* stream : M.streams) stream->capture.reset();
    M.devices = std::min(devices, MOST_DEVICES);
    M.driver_version = devices ? CUDA_VERSION : 0;
    M.capacity = capacity;
    M.tracing = false;
    M.sticky = 0;
    M.calls.clear();
    M.kernels.clear();
    current = 0;
    bound = false;
}

void mock_trace(int on) {
    LOCKED;
    M.drain_all();
    M.tracing = on;
}

// Lines of a name and its counts, between tabs.
const char* mock_counts() {
    LOCKED;
    static std::string text;
    M.drain_all();
    text.clear();
    for (auto& [name, n] : M.calls) text += name + "\t" + std::to_string(n) + "\n";
    for (auto& [name, counts] : M.kernels) {
        text += name;
        for (uint64_t n : counts) text += "\t" + std::to_string(n);
        text += "\n";
    }
    return text.c_str();
}

// A library's work is done at once, after all that is before it in the stream.
int mock_before_library(void* handle, int device, int waits) {
    IN_CONTEXT;
    ++M.calls["library_calls"];
    M.calls["waits"] += waits;
    Stream* stream = stream_of(handle);
    return device != current || stream->device != current ? cudaErrorInvalidResourceHandle : M.finish(stream);
}

int mock_holds(void* p, size_t bytes) {
    LOCKED;
    Allocation* held = M.holder(p, bytes);
    return !bytes || (held && (held->device == PINNED || held->device == current));
}
}
