import cvxpy as cp
import numpy as np
import pytest
from helpers import cvx_minimise, distance

import tribox_gpu as tb
from tribox_gpu.backend import open_backend

B, W = np.random.default_rng(1).random((2, 3, 4))
COUNTS = np.floor(4 * B)
SHRINK = tb.Downsample((3, 4), 2) @ tb.Blur((3, 4))
DENSE = np.stack([SHRINK(unit.reshape(3, 4)).ravel() for unit in np.eye(12)], axis=1)
CASES = {
    "l1": (tb.L1(0.7), lambda X: 0.7 * cp.sum(cp.abs(X)), None),
    "l21": (tb.L21(0.7), lambda X: 0.7 * cp.sum(cp.norm(X, 2, axis=0)), None),
    "nuclear": (tb.Nuclear(0.7), lambda X: 0.7 * cp.normNuc(X), None),
    "nonnegative": (tb.NonNegative(), None, lambda X: [X >= 0]),
    "box": (tb.Box(-B, 0.2), None, lambda X: [X >= -B, X <= 0.2]),
    "weighted": (tb.LeastSquares(None, B, W), lambda X: cp.sum(cp.multiply(W, (X - B) ** 2)) / 2, None),
    "l1 with weights": (tb.L1(W[0].round()), lambda X: cp.sum(cp.abs(X) @ W[0].round()), None),
    "l21 with weights": (tb.L21(2 * W[1]), lambda X: 2 * W[1] @ cp.norm(X, 2, axis=0), None),
    "huber": (tb.Huber(0.7, 0.4), lambda X: 0.7 * cp.sum(cp.huber(X, 0.4)) / 0.8, None),
    "isotropic huber": (tb.Huber(0.7, 0.9, True), lambda X: 0.7 * cp.sum(cp.huber(cp.norm(X, 2, 0), 0.9)) / 1.8, None),
    "ball": (tb.L2Ball(B, 1.5), None, lambda X: [cp.norm(X - B, "fro") <= 1.5]),
    "wide ball": (tb.L2Ball(0.5, 50), None, None),
    "poisson": (tb.Poisson(COUNTS, W), lambda X: cp.sum(X + W - cp.multiply(COUNTS, cp.log(X + W))), None),
    "separable": (
        tb.LeastSquares(SHRINK, B[:2, :2]),
        lambda X: cp.sum_squares(DENSE @ cp.vec(X, "C") - B[:2, :2].ravel()) / 2,
        None,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_prox_minimises_its_definition(name, place, rng):
    function, value, constraints = CASES[name]
    v = rng.standard_normal((3, 4))
    expected, least = cvx_minimise(
        (3, 4), lambda X: cp.sum_squares(X - v) / 2 + (1.3 * value(X) if value else 0), constraints or (lambda X: [])
    )
    z = place.get(function.prox(place.put(v), 1.3))
    assert distance(z, expected) < 2e-4
    assert np.sum((z - v) ** 2) / 2 + 1.3 * function(place.put(z)) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("name", list(CASES)[:-1])
def test_moreau_identity_and_fenchel_equality(name, rng):
    function, v = CASES[name][0], rng.standard_normal((3, 4))
    x = function.prox(v / 0.6, 1 / 0.6)
    with open_backend("cpu", np.float64) as backend:
        function.conjugate_prox_into(backend, y := np.empty_like(v), v, 0.6)
        assert np.allclose(y + 0.6 * x, v)
        assert function(x) + function.conjugate_on(backend, y) == pytest.approx(np.vdot(x, y), abs=1e-9)


def test_poisson_is_infinite_outside_its_domain_and_its_prox_stays_inside():
    assert tb.Poisson([2, 0])([1, 0]) == 1
    assert tb.Poisson([2, 0])([0, 1]) == tb.Poisson([2, 0])([1, -1]) == np.inf
    assert tb.Poisson([2]).prox(np.float32([-1e6])) == pytest.approx(2e-6, rel=1e-5)


def test_poissons_dual_step_survives_an_underflow():
    with open_backend("cpu", np.float32) as backend:
        tb.Poisson(np.zeros(99)).dual_step(
            backend, y := np.ones(99, np.float32), np.full(99, 1.3e-38, np.float32), 1.0, 1.0
        )
    assert (y == 1).all()


def threshold(matrix, amount):
    U, s, Vt = np.linalg.svd(matrix.astype(np.float64), full_matrices=False)
    return U * np.maximum(s - amount, 0) @ Vt


@pytest.mark.parametrize("shape", [(100000, 100), (5, 40), (1, 6)])
def test_thresholding_matches_float64_numpy(shape, rng):
    x = (rng.standard_normal(shape, np.float32) + 3) * np.logspace(0, -3, shape[1], dtype=np.float32)
    result = tb.Nuclear(1.0).prox(x, 0.5)
    assert result.dtype == np.float32
    assert distance(result, threshold(x, 0.5)) < 1e-6
    assert not tb.Nuclear(1.0).prox(np.zeros((4, 3))).any()


@pytest.mark.parametrize("axis", range(3))
def test_thresholding_an_unfolding(axis, place, rng):
    x = rng.standard_normal((9, 2, 3))
    moved = np.moveaxis(x, axis, 0)
    expected = np.moveaxis(threshold(moved.reshape(len(moved), -1), 2).reshape(moved.shape), 0, axis)
    assert np.allclose(place.get(tb.Nuclear(2, axis).prox(place.put(x))), expected)


def test_metrics_by_closed_form():
    truth = np.array([0.0, 2, 0, 2])
    assert tb.nmsd(truth, truth + 0.1) == pytest.approx(0.1)
    assert tb.snr_db(truth, truth + 0.1) == pytest.approx(20)
    assert tb.global_ssim(truth, truth) == 1
    assert tb.global_ssim(truth, 2 - truth, data_range=10) == pytest.approx((-2 + 0.09) / (2 + 0.09))
    assert tb.nmsd(np.uint8([0, 200]), np.uint8([100, 100])) == 1


def test_psnr_by_closed_form(place):
    truth = np.array([0.0, 200, 0, 200])
    assert tb.psnr(place.put(truth), place.put(truth + 2)) == pytest.approx(40)
    assert tb.psnr(np.uint8(truth), np.uint8(truth + 2), data_range=20) == pytest.approx(20)
    assert tb.psnr(truth, truth) == np.inf


def test_ssim_is_the_mean_of_the_formula_over_windows(place):
    rng = np.random.default_rng(0)
    truth = rng.random((9, 10))
    estimate = truth + 0.2 * rng.standard_normal(truth.shape)
    c1, c2 = (np.array([0.01, 0.03]) * np.ptp(truth)) ** 2
    scores = []
    for row, column in np.ndindex(3, 4):
        x, y = (image[row : row + 7, column : column + 7].ravel() for image in (truth, estimate))
        covariance = np.cov(x, y)
        luminance = (2 * x.mean() * y.mean() + c1) / (x.mean() ** 2 + y.mean() ** 2 + c1)
        scores.append(luminance * (2 * covariance[0, 1] + c2) / (covariance.trace() + c2))
    assert tb.ssim(place.put(truth), place.put(estimate)) == pytest.approx(np.mean(scores))
    assert tb.ssim(truth[None], estimate[None]) == pytest.approx(np.mean(scores))
    with pytest.raises(ValueError, match=r"at least 7 pixels.*\(9, 3\)"):
        tb.ssim(truth[:, :3], estimate[:, :3])
