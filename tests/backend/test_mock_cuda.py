"""The mock gets right answers, and catches what the other tests rely on it to catch."""

import numpy as np
import pytest

from tribox_gpu.backend import open_backend


def launch(cupy, body, *arrays):
    cupy.RawKernel(f'extern "C" __global__ void k(float* x) {{ {body} }}', "k")((1,), (64,), arrays)
    cupy.cuda.Device().synchronize()


def test_cupys_own_kernels_agree_with_numpy(gpu, rng):
    x = rng.random((70, 30), np.float32)
    for call in (lambda a: np.log(a).sum(0), lambda a: a[a > 0.5].cumsum(), np.median, lambda a: a.T @ a, np.argmax):
        assert np.allclose(call(gpu.cupy.asarray(x)).get(), call(x), 1e-4)


def test_fresh_memory_is_nan(gpu):
    assert np.isnan(gpu.cupy.empty(9).get()).all()


def test_a_write_past_the_end_fails(gpu):
    with pytest.raises(RuntimeError):
        launch(gpu.cupy, "x[threadIdx.x] = 1;", gpu.cupy.empty(63, "f"))


def test_memory_that_was_freed_fails(gpu):
    address = np.uint64(gpu.cupy.empty(64, "f").data.ptr)
    with pytest.raises(RuntimeError):
        launch(gpu.cupy, "x[threadIdx.x] = 1;", address)


def test_another_devices_memory_fails(gpu):
    with gpu.cupy.cuda.Device(1):
        x = gpu.cupy.empty(64, "f")
    with pytest.raises(RuntimeError):
        launch(gpu.cupy, "x[threadIdx.x] = 1;", np.uint64(x.data.ptr))


def test_a_missing_barrier_shows(gpu):
    x = gpu.cupy.empty(64, "f")
    launch(gpu.cupy, "__shared__ volatile float s[64]; s[threadIdx.x] = 1; x[threadIdx.x] = s[63 - threadIdx.x];", x)
    assert np.isnan(x.get()).any()


def test_missing_order_between_streams_shows(gpu):
    with gpu.cupy.cuda.Stream(non_blocking=True):
        x = gpu.cupy.ones(9)
    assert np.isnan(x.get()).all()


def test_a_graph_runs_only_when_launched(gpu):
    x = gpu.cupy.zeros(1)
    with gpu.cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        x += 2
        graph = stream.end_capture()
    assert x.get() == 0
    graph.launch()
    graph.launch()
    assert x.get() == 4


def test_a_wait_spoils_a_capture(gpu):
    stream = gpu.cupy.cuda.Stream(non_blocking=True)
    stream.begin_capture()
    for call in (stream.synchronize, stream.end_capture):
        with pytest.raises(RuntimeError):
            call()


def test_sectors_tell_a_copy_from_a_transposition(gpu):
    x, turned = gpu.cupy.zeros(4096, np.float32), gpu.cupy.zeros(4096)
    gpu.trace()
    with open_backend("cuda", np.float32) as backend:
        backend.copy(x, x)
        backend.kernels.unfold(x, turned, x.copy(), 0.0, x.copy(), 64, 1, 4096)
    counts = gpu.counts()
    assert counts.sectors()["scale"] == 4
    assert counts.sectors()["unfold"] > 16
    assert [counts.kernels["scale"][name] for name in ("threads", "loads", "stores")] == [4096] * 3
