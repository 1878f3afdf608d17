"""What a solve asks of a GPU, counted on the simulated device."""

from collections import Counter

import numpy as np
import pytest
from helpers import distance, small_scan

import tribox_gpu as tb
from tribox_gpu.solvers.loop import Loop
from tribox_gpu.tomography.phantom import paper_geometry
from tribox_gpu.tomography.projectors import astra_calls

GEOMETRY, TRUTH, SINOGRAM = small_scan()
needs_astra = pytest.mark.skipif(not astra_calls.installed(), reason="needs ASTRA")


def ct(weight=0.2, **options):
    return tb.reconstruct_ct(SINOGRAM, GEOMETRY, 16, 1.0, weight, **options)


def denoise(**options):
    return tb.denoise_tv(TRUTH, 0.1, **options)


def lasso(A=None, **options):
    return tb.fused_lasso(A, TRUTH[8], 0.02, 0.05, **options)


@pytest.fixture
def costs(gpu, monkeypatch):
    """For each call of a method of the loop, what it cost."""

    def watch(name):
        seen, method = [], getattr(Loop, name)

        def counted(*arguments):
            before = gpu.counts.copy()
            method(*arguments)
            seen.append(gpu.counts - before)

        monkeypatch.setattr(Loop, name, counted)
        return seen

    return watch


@pytest.mark.parametrize(
    ("solve", "options", "kernels"),
    [
        (denoise, {}, 22),  # ten iterations
        (denoise, {"isotropic": False}, 22),
        (ct, {}, 18),  # a pass over two subsets
        (ct, {"support": "circle"}, 18),
        pytest.param(ct, {"engine": "matrix"}, 64, marks=needs_astra),
        (ct, {"method": "pdfp"}, 160),
        (ct, {"method": tb.PrimalDualThreeOperator(2)}, 250),
    ],
)
def test_steps_are_one_graph_that_is_captured_once(gpu, costs, solve, options, kernels):
    replays = costs("_replay")
    result = solve(device="cuda", tol=0, max_iter=70, **options)
    for cost in replays[1:]:
        assert (cost["graph_launches"], cost["kernels"], cost["launches"], cost["waits"]) == (1, kernels, 0, 0)
    assert gpu.counts["captures"] == 1
    assert isinstance(result.x, np.ndarray)
    assert distance(result.x, solve(tol=0, max_iter=70, **options).x) < 1e-4  # so no stale step size was replayed


@pytest.mark.parametrize(
    ("solve", "options"),
    [
        (ct, {}),
        (ct, {"weight": 0}),
        pytest.param(ct, {"engine": "matrix"}, marks=needs_astra),
        (denoise, {}),
        (lasso, {}),
        (lasso, {"A": TRUTH}),
        (lambda **options: tb.solve(tb.Problem(tb.LeastSquares(TRUTH, TRUTH[8]), tb.L1(0.1)), **options), {}),
    ],
)
def test_a_check_waits_once_and_nothing_else_waits(costs, solve, options):
    advances, steps = costs("_advance"), costs("_steps_until")
    solve(device="cuda", tol=0, max_iter=70, **options)
    assert [cost["waits"] for cost in advances] == [1] * len(advances)
    assert {cost["waits"] for cost in steps} == {0}


def test_a_weight_search_captures_one_graph(gpu):
    assert ct("auto", device="cuda").converged
    assert gpu.counts["captures"] == 2


def test_plain_launches_neither_allocate_nor_wait(gpu):
    seen = {}
    ct(device="cuda", tol=0, max_iter=40, callback=lambda state: seen.update({state.iteration: gpu.counts.copy()}))
    cost = seen[35] - seen[30]
    assert cost == Counter(launches=5 * 16, kernels=5 * 16, array_operations=5, bytes=cost["bytes"])


def test_projections_and_sums_fill_the_device_and_no_matrix_is_built(gpu, monkeypatch):
    geometry = paper_geometry(256, 20)
    sinogram = tb.Projector(geometry, 256, 1.0)(tb.shepp_logan(256))
    monkeypatch.setattr(astra_calls, "line_matrix", None)
    monkeypatch.setenv("TRIBOX_CPU", "plain")  # where the CPU would take the matrix
    result = tb.reconstruct_ct(sinogram, geometry, 256, 1.0, 0.5, device="cuda", tol=0, max_iter=1)
    assert (result.engine, result.steps["subsets"]) == ("native", 2)
    assert min(gpu.threads["ray_forward"] | gpu.threads["ray_back"] | gpu.threads["frame_image"]) >= 50_000
    assert max(gpu.threads["sum_products"]) >= 256 * 256


def test_neighbouring_threads_read_neighbouring_addresses(gpu):
    """Four sectors is perfect for a warp of floats, and 32 is the worst."""
    geometry, _, sinogram = small_scan(64, 6)
    gpu.tracing = True
    tb.reconstruct_ct(sinogram, geometry, 64, 1.0, 0.2, device="cuda", tol=0, max_iter=1)
    assert {"frame_image", "ray_forward", "ray_back", "tv_dual_step"} <= gpu.sectors.keys()
    assert max(gpu.sectors.values()) < 7
    turned = gpu.cupy.zeros(4096, np.float32), gpu.cupy.zeros(4096)
    with tb.backend.open_backend("cuda", np.float32) as be:  # the count does notice a transposition
        be.kernels.unfold(*turned, turned[0].copy(), 0.0, turned[0].copy(), 64, 1, 4096)
    assert gpu.sectors["unfold"] > 16


@pytest.mark.parametrize(("shape", "calls"), [((12, 9), 15), ((9, 12), 15), ((4, 5, 6), 33)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_super_resolution_allocates_nothing_and_waits_once_for_each_decomposition(gpu, shape, calls, dtype, rng):
    seen, image = {}, rng.random(shape).astype(dtype)
    options = {"tol": 0, "max_iter": 20, "callback": lambda state: seen.update({state.iteration: gpu.counts.copy()})}
    result = tb.super_resolve(image, rank_weight=0.1, device="cuda", **options)
    cost = seen[13] - seen[12]
    assert cost["launches"] + cost["array_operations"] == calls
    assert (cost["allocations"], cost["transfers"], cost["waits"]) == (0, 0, 1 if len(shape) == 2 else 3)
    assert distance(result.x, tb.super_resolve(image, rank_weight=0.1, **options).x) < 1e-4
