"""Work on several streams and GPUs, in the order that CUDA gives it. The mock puts off whatever nobody waits for."""

import gc

import numpy as np
import pytest
import scipy.sparse
from helpers import cone_scan, distance, small_scan

import tribox_gpu as tb
from tribox_gpu.backend.arrays import move

GEOMETRY, TRUTH, SINOGRAM = small_scan()
OPERATORS = {
    "fan": lambda: tb.Projector(GEOMETRY, 16, 1.0),
    "cone": lambda: tb.Projector(cone_scan([0, 40, 100], 8)),
    "blur": lambda: tb.Blur((16, 16)),
    "composed": lambda: tb.Downsample((16, 16)) @ tb.Blur((16, 16)),
    "sparse": lambda: tb.Stack([scipy.sparse.random_array((40, 30), density=0.2, rng=0)]),
}


@pytest.fixture
def streams(gpu):
    gpu.use_pool()
    return [gpu.cupy.cuda.Stream(non_blocking=True) for _ in range(2)]


@pytest.mark.parametrize("make", OPERATORS.values(), ids=OPERATORS)
def test_two_streams_share_an_operator(streams, make, rng):
    A = make()
    x = rng.random(A.domain_shape, np.float32)
    results = []
    for stream in streams:
        with stream:
            results.append(A.adjoint(A(move(x, "cuda:0"))))
    for stream, result in zip(streams[::-1], results[::-1], strict=True):
        assert distance(result.get(stream), A.adjoint(A(x))) < 1e-5


@pytest.mark.parametrize("make", OPERATORS.values(), ids=OPERATORS)
def test_an_operators_tables_outlast_the_work_of_every_stream(gpu, streams, make, rng):
    A, (first, second) = make(), streams
    x = rng.random(A.domain_shape, np.float32)
    with first:
        A(move(x, "cuda:0")).get()
    with second:
        result = A(move(x, "cuda:0"))
    del A
    gc.collect()
    with first:
        overwriting = [gpu.cupy.zeros(128, np.float32) for _ in range(100)]
        overwriting[0].get()
    assert distance(result.get(second), make()(x)) < 1e-5


def test_a_solve_on_its_own_stream(streams):
    options = {"tol": 0, "max_iter": 30}
    with streams[0]:
        result = tb.reconstruct_ct(move(SINOGRAM, "cuda:0"), GEOMETRY, 16, 1.0, 0.2, **options).x.get()
    assert distance(result, tb.reconstruct_ct(SINOGRAM, GEOMETRY, 16, 1.0, 0.2, **options).x) < 1e-4


def test_a_move_between_gpus_waits_for_the_stream_that_writes(gpu, streams):
    with gpu.cupy.cuda.Device(1):
        taker = gpu.cupy.cuda.Stream(non_blocking=True).use()
    with streams[0]:
        moved = move(gpu.cupy.ones((3, 4), np.float32).T, "cuda:1")
    with gpu.cupy.cuda.Device(1):
        assert moved.get(taker).tolist() == [[1] * 3] * 4
        gpu.cupy.cuda.Stream.null.use()


def test_uploads_lock_no_memory(gpu):
    """CuPy's pool of it rounds up, and never shrinks."""
    gpu.cupy.get_default_pinned_memory_pool().free_all_blocks()
    geometry = cone_scan([0, 40, 100, 200], 12)
    options = {"device": "cuda", "tol": 0, "max_iter": 3}
    tb.reconstruct_ct(np.ones(geometry.sinogram_shape, np.float32), geometry, weight=0.1, repair=False, **options)
    tb.reconstruct_ct(SINOGRAM, GEOMETRY, 16, 1.0, 0.2, support="circle", x0=TRUTH, **options)
    tb.super_resolve(TRUTH, **options)
    assert np.array_equal(move(TRUTH.astype(">f4").T, "cuda:0").get(), TRUTH.T)
    assert gpu.counts()["uploads"] > 20
    assert gpu.counts()["pinned_bytes"] == 0
