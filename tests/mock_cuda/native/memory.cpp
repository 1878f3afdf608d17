// Allocations and copies.
#include "machine.h"

static bool spoils_a_strict_capture() {
    return M.spoil([](Stream* stream) { return !stream->relaxed; });
}

static Status allocate(void** p, size_t bytes, int device) {
    if (spoils_a_strict_capture()) return {cudaErrorStreamCaptureUnsupported};
    if (device != PINNED && M.used[device] + bytes > M.capacity) return {cudaErrorMemoryAllocation};
    *p = bytes ? M.allocate(bytes, device) : nullptr;
    if (device == PINNED) {
        M.calls["pinned_bytes"] += bytes;
    } else {
        ++M.calls["allocations"];
        M.calls["peak_bytes"] = std::max<uint64_t>(M.calls["peak_bytes"], M.used[device]);
    }
    return OK;
}

static Status copy(void* to, const void* from, size_t bytes, Stream* stream, bool synchronous) {
    if (!bytes) return OK;
    Allocation *target = M.holder(to, bytes), *source = M.holder(from, bytes);
    if ((M.in_arena(to) && !target) || (M.in_arena(from) && !source)) return {cudaErrorInvalidValue};
    bool to_host = !target || target->device == PINNED, from_host = !source || source->device == PINNED;
    std::string kind = to_host ? "downloads" : from_host ? "uploads" : "copies";
    ++M.calls[kind];
    M.calls["bytes_in_" + kind] += bytes;
    if (to_host) M.calls["largest_download"] = std::max<uint64_t>(M.calls["largest_download"], bytes);

    std::shared_ptr<std::string> staged;  // pageable memory is read at once; pinned memory, when the copy runs
    if (!source && !stream->capture) staged = std::make_shared<std::string>((char*)from, bytes);
    bool joins_devices = !to_host && !from_host && source->device != target->device && stream == M.streams[current];
    if (joins_devices) {  // only the legacy stream does so
        M.drain(source->device);
        M.drain(target->device);
    }
    if (int error = M.submit(stream, {[=] { memmove(to, staged ? staged->data() : from, bytes); }})) return {error};
    if (joins_devices) M.reach(stream->end());
    bool blocks = !target || (synchronous && (to_host || from_host));
    return blocks ? Status{M.finish(stream)} : OK;
}

extern "C" {
cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
    IN_CONTEXT;
    *total = M.capacity;
    return answer(free, M.capacity - std::min(M.used[current], M.capacity));
}

cudaError_t cudaMalloc(void** p, size_t bytes) {
    IN_CONTEXT;
    return allocate(p, bytes, current);
}

cudaError_t cudaHostAlloc(void** p, size_t bytes, unsigned) {
    IN_CONTEXT;
    return allocate(p, bytes, PINNED);
}

cudaError_t cudaFree(void* p) {
    IN_CONTEXT;
    if (!p) return OK;
    if (!M.allocations.count((char*)p)) return cudaErrorInvalidValue;
    if (spoils_a_strict_capture()) return cudaErrorStreamCaptureUnsupported;
    M.drain_all();
    M.release((char*)p);
    return OK;
}

cudaError_t cudaFreeHost(void* p) { return cudaFree(p); }

cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* attributes, const void* p) {
    LOCKED;
    Allocation* held = M.holder(p, 1);
    if (!held) *attributes = {cudaMemoryTypeUnregistered, -2, nullptr, (void*)p};
    else if (held->device == PINNED) *attributes = {cudaMemoryTypeHost, 0, (void*)p, (void*)p};
    else *attributes = {cudaMemoryTypeDevice, held->device, (void*)p, nullptr};
    return OK;
}

cudaError_t cudaMemcpy(void* to, const void* from, size_t bytes, cudaMemcpyKind) {
    IN_CONTEXT;
    return copy(to, from, bytes, stream_of(nullptr), true);
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind, cudaStream_t stream) {
    IN_CONTEXT;
    return copy(to, from, bytes, stream_of(stream), false);
}

cudaError_t cudaMemcpyPeerAsync(void* to, int, const void* from, int, size_t bytes, cudaStream_t stream) {
    return cudaMemcpyAsync(to, from, bytes, cudaMemcpyDefault, stream);
}

cudaError_t cudaMemcpyPeer(void* to, int target, const void* from, int source, size_t bytes) {
    IN_CONTEXT;
    for (int device : {source, target, current}) M.drain(device);
    memmove(to, from, bytes);
    ++M.calls["copies"];
    return Status{M.sticky};
}

cudaError_t cudaMemsetAsync(void* p, int value, size_t bytes, cudaStream_t stream) {
    IN_CONTEXT;
    if (bytes && !M.holder(p, bytes)) return cudaErrorInvalidValue;
    ++M.calls["memsets"];
    return Status{M.submit(stream_of(stream), {[=] { memset(p, value, bytes); }})};
}

cudaError_t cudaMemset(void* p, int value, size_t bytes) { return cudaMemsetAsync(p, value, bytes, nullptr); }
}
