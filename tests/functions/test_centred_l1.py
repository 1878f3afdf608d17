"""L1 with a centre, against closed forms and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import cvx_minimise, cvx_tv, distance

import tribox_gpu as tb


@pytest.mark.parametrize("weight", [0.5, np.array([0.0, 0.5, 1.0, 2.0])])
@pytest.mark.parametrize("centre", [0.25, np.array([1.0, -1.0, 0.3, 2.0])])
def test_the_value_and_the_prox_are_those_about_the_centre(weight, centre, rng):
    x = rng.standard_normal(4)
    h = tb.L1(weight, centre)
    assert h(x) == pytest.approx(np.sum(weight * abs(x - centre)))
    shrunk = np.sign(x - centre) * np.maximum(abs(x - centre) - 0.7 * weight, 0)
    assert np.allclose(h.prox(x, 0.7), centre + shrunk)


def test_a_centre_of_another_shape_or_with_nan_is_refused():
    with pytest.raises(ValueError, match="shape"):
        tb.Problem(h=tb.L1(1, np.zeros(3)), B=np.ones((4, 2)))
    with pytest.raises(ValueError, match="centre"):
        tb.L1(1, np.array([np.nan]))


@pytest.mark.parametrize("method", ["auto", "pd3o"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tv_l1_removes_outliers(method, dtype, rng):
    noisy = np.where(rng.random((26, 26)) < 0.1, 2.0, tb.shepp_logan(26)).astype(dtype)
    problem = tb.Problem(g=tb.L1(1.0, noisy), h=tb.L21(0.7), B=tb.Gradient(noisy.shape))
    result = tb.solve(problem, method, tol=0, max_iter=5000)
    _, optimum = cvx_minimise(noisy.size, lambda x: cp.norm1(x - noisy.ravel()) + 0.7 * cvx_tv(x, noisy.shape))
    assert result.x.dtype == dtype
    assert result.objective == pytest.approx(optimum, rel=1e-3)
    assert result.objective - optimum <= result.gap < 0.05 * optimum


def test_a_centre_is_not_taken_for_plain_tv(rng):
    b = rng.standard_normal(30)
    problem = tb.Problem(tb.LeastSquares(None, b), h=tb.L1(0.5, 0.2), B=tb.Gradient(30))
    expected, _ = cvx_minimise(30, lambda x: cp.sum_squares(x - b) / 2 + 0.5 * cp.norm1(cp.diff(x) - 0.2))
    assert distance(tb.solve(problem, tol=0, max_iter=2000).x, expected) < 1e-4
