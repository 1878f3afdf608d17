import gc
import tracemalloc
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import as_matrix, cvx_minimise, cvx_tv, degrade, distance, small_scan

import tribox_gpu as tb
from tribox_gpu.backend import Backend
from tribox_gpu.tomography.projectors import astra_calls

GEOMETRY, TRUTH, SINOGRAM = small_scan()
needs_astra = pytest.mark.skipif(not astra_calls.installed(), reason="needs ASTRA")


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(30,), (7, 9), (1, 8), (8, 1), (3, 4, 5)])
def test_denoising_agrees_with_cvxpy(shape, isotropic, place, rng):
    noisy = rng.standard_normal(shape)
    expected, least = cvx_minimise(
        noisy.size, lambda x: cp.sum_squares(x - noisy.ravel()) / 2 + 0.4 * cvx_tv(x, shape, isotropic)
    )
    result = tb.denoise_tv(place.put(noisy), 0.4, isotropic)
    assert distance(place.get(result.x), expected) < 1e-3
    assert result.objective - least * (1 + 1e-7) <= result.gap < 1e-3 * least


def test_a_huge_weight_gives_the_mean(rng):
    image = rng.random((60, 60), np.float32)
    assert np.allclose(tb.denoise_tv(image, 1000).x, image.mean(), atol=1e-3)


@pytest.mark.parametrize("kind", ["dense", "sparse", "identity", "missing"])
def test_fused_lasso_agrees_with_cvxpy(kind, place, rng):
    A = rng.standard_normal((20, 30)) if kind in ("dense", "sparse") else np.eye(30)
    b = A @ np.repeat([0, 2, -1], 10) + 0.2 * rng.standard_normal(len(A))
    known = rng.random(len(A)) > 0.2 * (kind == "missing")
    _, least = cvx_minimise(30, lambda x: cp.sum_squares((A @ x - b)[known]) / 2 + 0.2 * cp.norm1(x) + 0.8 * cp.tv(x))
    given = {"dense": place.put(A), "sparse": sp.csc_array(A)}.get(kind)
    result = tb.fused_lasso(given, place.put(b), data_weights=known if kind == "missing" else None)
    assert result.objective == pytest.approx(least, rel=1e-6)
    assert result.objective - least * (1 + 1e-7) <= result.gap < 1e-3 * least
    assert ("FISTA" in result.method) == (place.name == "cpu")


@pytest.mark.parametrize(("shape", "factors", "blur"), [((7, 6), (2, 2), 1.0), ((3, 2, 5), (1, 1, 3), (0, 0.5, 1))])
@pytest.mark.parametrize("method", ["auto", "pd3o"])
def test_super_resolution_agrees_with_cvxpy(shape, factors, blur, method, place, rng):
    coarse = degrade(5 * rng.random(shape), factors, blur)
    A, index = as_matrix(lambda x: degrade(x, factors, blur), shape), np.arange(np.prod(shape)).reshape(shape)
    unfoldings = [np.moveaxis(index, axis, 0).reshape(shape[axis], -1) for axis in range(3 if len(shape) == 3 else 1)]

    def objective(x):
        rank = sum(cp.normNuc(cp.reshape(x[u.ravel()], u.shape, "C")) for u in unfoldings) / len(unfoldings)
        return cp.sum_squares(A @ x - coarse.ravel()) / 2 + 0.03 * rank + 0.01 * cvx_tv(x, shape)

    expected, least = cvx_minimise(index.size, objective)
    result = tb.super_resolve(place.put(coarse), factors, blur, 0.03, 0.01, shape=shape, method=method, tol=1e-5)
    assert distance(place.get(result.x), expected) < 1e-3
    assert result.objective == pytest.approx(least, rel=1e-5)
    assert result.objective - least * (1 + 1e-7) <= result.gap < 1e-3 * least


@pytest.mark.parametrize("priors", [False, True])
@pytest.mark.parametrize("engine", ["native", pytest.param("matrix", marks=needs_astra)])
def test_ct_agrees_with_cvxpy(engine, priors, place, rng):
    A = as_matrix(tb.Projector(GEOMETRY, 16, 1.0, engine), (16, 16))
    weights, outside = np.ones(SINOGRAM.shape), np.zeros((16, 16), bool)
    options = {}
    if priors:
        weights, outside[:, :3] = rng.integers(0, 3, SINOGRAM.shape), True
        options = {"upper": 0.4, "support": ~outside}
    expected, least = cvx_minimise(
        256,
        lambda x: weights.ravel() @ (A @ x - SINOGRAM.ravel()) ** 2 / 2 + 0.2 * cvx_tv(x, (16, 16)),
        lambda x: [x >= 0, x <= np.where(outside, 0, 0.4 if priors else 9).ravel()],
    )
    data = tb.Sinogram(place.put(SINOGRAM), weights) if priors else place.put(SINOGRAM)
    result = tb.reconstruct_ct(data, GEOMETRY, 16, 1.0, np.float64(0.2), engine=engine, **options)
    assert (result.x.dtype, result.weight) == (np.float32, 0.2)
    assert result.engine == engine
    assert distance(place.get(result.x), expected) < 2e-3
    assert result.objective - least <= result.gap < 0.05 * least


SOLVES = {
    "ct": lambda s: tb.reconstruct_ct(s * SINOGRAM, GEOMETRY, 16, 1.0, s * 0.2),
    "ct, automatic weight": lambda s: tb.reconstruct_ct(s * SINOGRAM, GEOMETRY, 16, 1.0),
    "pdfp": lambda s: tb.reconstruct_ct(s * SINOGRAM, GEOMETRY, 16, 1.0, s * 0.2, method="pdfp"),
    "denoise": lambda s: tb.denoise_tv(s * TRUTH, s * 0.1),
    "sr": lambda s: tb.super_resolve(s * TRUTH, 2, 1.0, s * 0.01, s * 0.01),
    "lasso": lambda s: tb.fused_lasso(TRUTH, s * TRUTH[7], s * 0.02, s * 0.02),
}


@pytest.mark.parametrize("name", SOLVES)
def test_stopping_does_not_depend_on_the_scale_of_the_data(name):
    base = SOLVES[name](1.0)
    for scale in (1e-4, 1e4):
        result = SOLVES[name](scale)
        assert result.iterations == pytest.approx(base.iterations, rel=0.15, abs=10)
        assert distance(result.x / scale, base.x) < 2e-3


def test_zero_and_constant_images_come_back_unchanged(place):
    for value in (0, 7):
        for shape in ((5,), (6, 7), (1, 1)):
            result = tb.denoise_tv(place.put(np.full(shape, value, np.float32)))
            assert result.converged
            assert np.allclose(place.get(result.x), value, rtol=1e-7, atol=0)
        assert np.allclose(place.get(tb.super_resolve(place.put(np.full((3, 4), value)), rank_weight=0).x), value)
    assert not place.get(tb.super_resolve(place.put(np.zeros((3, 4)))).x).any()
    assert not place.get(tb.reconstruct_ct(place.put(0 * SINOGRAM), GEOMETRY).x).any()


@pytest.mark.parametrize("sign", [-1, None])
def test_a_slice_of_air_converges(sign, rng):
    noise = 0.01 * rng.standard_normal(SINOGRAM.shape, np.float32)
    result = tb.reconstruct_ct(sign * abs(noise) if sign else noise, GEOMETRY, 16, 1.0, 0.2, max_iter=3000)
    assert result.converged
    assert result.x.max() < 1e-3


def test_limits_of_float32_are_reported():
    with pytest.warns(tb.ConvergenceWarning, match="float32 resolves no more"):
        result = tb.reconstruct_ct(SINOGRAM, GEOMETRY, 16, 1.0, 0.2, tol=1e-9)
    assert (result.converged, result.reason) == (False, "stalled")
    for scale in (1e-25, 1e25):
        with pytest.raises(ValueError, match="float32's range"):
            tb.denoise_tv(scale * TRUTH, scale)


def test_integers_equal_their_float_cast(place, rng):
    image = rng.integers(0, 256, (9, 8), np.uint8)
    for solve in (lambda x: tb.denoise_tv(x, 20), tb.super_resolve):
        assert np.array_equal(place.get(solve(place.put(image)).x), place.get(solve(place.put(np.float32(image))).x))


def test_nan_is_located_before_iterating(place):
    spoilt = SINOGRAM.copy()
    spoilt[3, 5] = np.nan
    for solve in (tb.denoise_tv, tb.super_resolve, lambda x: tb.reconstruct_ct(x, GEOMETRY)):
        with pytest.raises(ValueError, match=r"NaN at index \(3, 5\)"):
            solve(place.put(spoilt))


def test_wrong_sinogram_shape_gives_both_shapes():
    with pytest.raises(ValueError, match=r"\(24, 8\).*\(8, 24\).*transposed"):
        tb.reconstruct_ct(SINOGRAM.T, GEOMETRY)
    with pytest.raises(TypeError, match="wieght"):
        tb.reconstruct_ct(SINOGRAM, GEOMETRY, wieght=1)


def test_what_cannot_fit_is_refused_with_its_need():
    for solve in (
        lambda: tb.reconstruct_ct(SINOGRAM, GEOMETRY, 500_000, 1e-5, repair=False),
        lambda: tb.reconstruct_ct(SINOGRAM, GEOMETRY, 500_000, 1e-5, 0.1, support="circle", repair=False),
        lambda: tb.super_resolve(TRUTH, 50_000),
    ):
        with pytest.raises(MemoryError, match=r"needs about .* GB"):
            solve()


@pytest.mark.parametrize("name", SOLVES)
def test_a_solves_arrays_are_freed_without_the_garbage_collector(name, monkeypatch):
    made, zeros = [], Backend.zeros
    monkeypatch.setattr(Backend, "zeros", lambda *a: made.append(weakref.ref(array := zeros(*a))) or array)
    gc.disable()
    try:
        SOLVES[name](1.0)
        assert not [array() for array in made if array() is not None]
    finally:
        gc.enable()


def test_memory_is_flat_over_a_long_run():
    used = {}

    def note(state):
        if state.iteration in (200, 2000):
            used[state.iteration] = tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    tb.reconstruct_ct(SINOGRAM, GEOMETRY, 16, 1.0, 0.2, engine="native", tol=0, max_iter=2000, callback=note)
    tracemalloc.stop()
    assert used[2000] - used[200] < 180 * 400  # four numbers of history at each check
