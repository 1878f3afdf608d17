// Streams, events and graphs.
#include "machine.h"

struct Event {
    Point point;
    int device;
    int queries = 0;
};

extern "C" {
cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned flags) {
    IN_CONTEXT;
    M.streams.push_back(new Stream{current, !(flags & cudaStreamNonBlocking)});
    return answer(stream, M.streams.back());
}

cudaError_t cudaStreamCreate(cudaStream_t* stream) { return cudaStreamCreateWithFlags(stream, 0); }

cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned flags, int) {
    return cudaStreamCreateWithFlags(stream, flags);
}

cudaError_t cudaStreamDestroy(cudaStream_t handle) {
    LOCKED;
    Stream* stream = stream_of(handle);
    if (stream->queue.empty()) M.streams.erase(std::find(M.streams.begin(), M.streams.end(), stream));
    return OK;
}

cudaError_t cudaStreamGetFlags(cudaStream_t stream, unsigned* flags) {
    return answer(flags, stream_of(stream)->blocking ? cudaStreamDefault : cudaStreamNonBlocking);
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
    IN_CONTEXT;
    return waited(M.finish(stream_of(stream)));
}

cudaError_t cudaStreamQuery(cudaStream_t stream) {
    IN_CONTEXT;
    return Status{M.finish(stream_of(stream))};
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned) {
    IN_CONTEXT;
    return answer(event, new Event{{}, current});
}

cudaError_t cudaEventCreate(cudaEvent_t* event) { return cudaEventCreateWithFlags(event, 0); }

cudaError_t cudaEventDestroy(cudaEvent_t event) {
    delete (Event*)event;
    return OK;
}

cudaError_t cudaEventRecord(cudaEvent_t handle, cudaStream_t on) {
    IN_CONTEXT;
    Event* event = (Event*)handle;
    Stream* stream = stream_of(on);
    if (event->device != stream->device) return cudaErrorInvalidResourceHandle;
    int error = M.submit(stream, {});
    *event = {stream->end(), stream->device};
    return Status{error};
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
    LOCKED;
    M.reach(((Event*)event)->point);
    return waited(M.sticky);
}

cudaError_t cudaEventQuery(cudaEvent_t event) {
    LOCKED;
    auto& [point, device, queries] = *(Event*)event;
    if (++queries > 64) M.reach(point);  // whoever keeps asking is waiting
    return !point.stream || point.stream->done >= point.position ? cudaSuccess : cudaErrorNotReady;
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned) {
    IN_CONTEXT;
    return Status{M.submit(stream_of(stream), {nullptr, {((Event*)event)->point}})};
}

cudaError_t cudaStreamBeginCapture(cudaStream_t handle, cudaStreamCaptureMode mode) {
    IN_CONTEXT;
    Stream* stream = stream_of(handle);
    if (uintptr_t(handle) < 2) return cudaErrorStreamCaptureUnsupported;
    if (stream->capture) return cudaErrorIllegalState;
    stream->capture = std::make_shared<Nodes>();
    stream->invalidated = false;
    stream->relaxed = mode == cudaStreamCaptureModeRelaxed;
    ++M.calls["captures"];
    return OK;
}

cudaError_t cudaStreamIsCapturing(cudaStream_t handle, cudaStreamCaptureStatus* status) {
    IN_CONTEXT;
    Stream* stream = stream_of(handle);
    if (!stream->capture) return answer(status, cudaStreamCaptureStatusNone);
    return answer(status, stream->invalidated ? cudaStreamCaptureStatusInvalidated : cudaStreamCaptureStatusActive);
}

cudaError_t cudaStreamEndCapture(cudaStream_t handle, cudaGraph_t* graph) {
    IN_CONTEXT;
    Stream* stream = stream_of(handle);
    Graph nodes = std::move(stream->capture);
    if (!nodes) return cudaErrorIllegalState;
    if (stream->invalidated) return cudaErrorStreamCaptureInvalidated;
    return answer(graph, new Graph(nodes));
}

cudaError_t cudaGraphInstantiate(cudaGraphExec_t* ready, cudaGraph_t graph, unsigned long long) {
    return answer(ready, new Graph(*(Graph*)graph));
}

cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* ready, cudaGraph_t graph, unsigned long long flags) {
    return cudaGraphInstantiate(ready, graph, flags);
}

cudaError_t cudaGraphDestroy(cudaGraph_t graph) {
    delete (Graph*)graph;
    return OK;
}

cudaError_t cudaGraphExecDestroy(cudaGraphExec_t ready) { return cudaGraphDestroy((cudaGraph_t)ready); }

cudaError_t cudaGraphLaunch(cudaGraphExec_t ready, cudaStream_t stream) {
    IN_CONTEXT;
    Graph nodes = *(Graph*)ready;
    ++M.calls["graph_launches"];
    auto replay = [=] {
        for (auto& node : *nodes)
            if (!M.sticky) node();
    };
    return Status{M.submit(stream_of(stream), {replay})};
}

CUresult cuEventCreate(CUevent* event, unsigned) {
    NEEDS_CONTEXT;
    return Status{cudaEventCreate(event)};
}

CUresult cuEventRecord(CUevent event, CUstream stream) { return Status{cudaEventRecord(event, stream)}; }
CUresult cuEventSynchronize(CUevent event) { return Status{cudaEventSynchronize(event)}; }
CUresult cuEventDestroy(CUevent event) { return Status{cudaEventDestroy(event)}; }
CUresult cuStreamWaitEvent(CUstream on, CUevent event, unsigned) { return Status{cudaStreamWaitEvent(on, event, 0)}; }
CUresult cuStreamSynchronize(CUstream stream) { return Status{cudaStreamSynchronize(stream)}; }
}
