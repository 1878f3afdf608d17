"""The peers' solvers. Each calls callback(x) after every iteration, and runs until that raises."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

os.environ.setdefault("CUPY_PYLOPS", "0")  # these are CPU runs
Callback = Callable[[Any], None]
FOREVER = 10**7


def gradient(x: np.ndarray) -> np.ndarray:
    out = np.zeros((2, *x.shape), x.dtype)
    np.subtract(x[1:], x[:-1], out=out[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=out[1, :, :-1])
    return out


def gradient_adjoint(y: np.ndarray) -> np.ndarray:
    out = -y[0] - y[1]
    out[1:] += y[0, :-1]
    out[:, 1:] += y[1, :, :-1]
    return out


def project(y: np.ndarray, radius: float) -> np.ndarray:
    return y / np.maximum(1, np.sqrt(y[0] ** 2 + y[1] ** 2) / radius)


def as_matrices(A: Any) -> tuple[LinearOperator, LinearOperator]:
    """A projector and its adjoint, on flat arrays."""
    forward = LinearOperator(
        (math.prod(A.range_shape), math.prod(A.domain_shape)),
        lambda x: A(x.reshape(A.domain_shape)).ravel(),
        lambda y: A.adjoint(y.reshape(A.range_shape)).ravel(),
        dtype=np.float32,
    )
    return forward, forward.H


class CtRivals:
    """All get the same float32 matrix, its transpose, and its norm for free."""

    def __init__(
        self, matrix: Any, transposed: Any, sinogram: np.ndarray, size: int, weight: float, norm: float
    ) -> None:
        self.A = matrix
        self.At = transposed
        self.b = sinogram.ravel()
        self.shape = (size, size)
        self.weight = weight
        self.norm = norm

    def pdfp(self, callback: Callback) -> None:
        gamma = 1.9 / self.norm**2
        lam = 1 / 8
        x = np.zeros(self.shape, np.float32)
        y = np.zeros((2, *self.shape), np.float32)
        force = gradient_adjoint(y)
        while True:
            u = x - gamma * (self.At @ (self.A @ x.ravel() - self.b)).reshape(self.shape)
            y = project(y + lam / gamma * gradient(np.maximum(u - gamma * force, 0)), self.weight)
            force = gradient_adjoint(y)
            x = np.maximum(u - gamma * force, 0)
            callback(x)

    def pyproximal(self, callback: Callback, scale: float = 1.0, tau: float | None = None) -> None:
        import pylops
        import pyproximal

        rays, pixels = self.A.shape
        A = pylops.FunctionOperator(self.A.dot, self.At.dot, rays, pixels, dtype="float32")
        D = pylops.Gradient(self.shape, sampling=1 / scale, kind="forward", dtype="float32")
        terms = [pyproximal.L2(b=self.b), pyproximal.L21(2, self.weight / scale)]
        squared = self.norm**2 + 8 * scale**2
        tau = tau or 0.99 / squared**0.5
        pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.Box(lower=0), pyproximal.VStack(terms, nn=[rays, 2 * pixels]), pylops.VStack([A, D]),
            np.zeros(pixels, np.float32), tau, 0.98 / (tau * squared), niter=FOREVER // 100, callback=callback,
        )  # fmt: skip

    def odl(self, callback: Callback) -> None:
        import odl

        images = odl.uniform_discr([0, 0], self.shape, self.shape, dtype="float32")
        data = odl.rn(self.b.size, "float32")

        class Stored(odl.Operator):
            def __init__(self, matrix: Any, transposed: Any, domain: Any, image: Any) -> None:
                super().__init__(domain, image, linear=True)
                self.matrix = matrix
                self.transposed = transposed

            def _call(self, x: Any) -> Any:
                return (self.matrix @ x.asarray().ravel()).reshape(self.range.shape)

            @property
            def adjoint(self) -> Any:
                return Stored(self.transposed, self.matrix, self.range, self.domain)

        D = odl.Gradient(images, pad_mode="symmetric")
        F = odl.functionals
        terms = F.SeparableSum(0.5 * F.L2NormSquared(data).translated(self.b), self.weight * F.GroupL1Norm(D.range))
        K = odl.BroadcastOperator(Stored(self.A, self.At, images, data), D)
        step = 0.99 / (self.norm**2 + 8) ** 0.5
        odl.solvers.pdhg(
            images.zero(),
            F.IndicatorNonnegativity(images),
            terms,
            K,
            FOREVER,
            step,
            step,
            callback=lambda x: callback(x.asarray()),
        )


def pd3o_with_svd(coarse: np.ndarray, callback: Callback) -> None:
    """Super-resolution by two, both weights 0.01, from the same start as ours."""

    def spread(image: np.ndarray) -> np.ndarray:
        return image.repeat(2, 0).repeat(2, 1)

    gamma = 1.9 * 4
    lam = 1 / 8
    z = spread(coarse)
    y = np.zeros((2, *z.shape), z.dtype)
    force = np.zeros_like(z)
    while True:
        U, s, Vt = np.linalg.svd(z, full_matrices=False)
        x = U * np.maximum(s - gamma * 0.01, 0) @ Vt
        callback(x)
        misfit = gaussian_filter(x, 1).reshape(len(coarse), 2, -1, 2).mean((1, 3)) - coarse
        descent = x - gamma / 4 * gaussian_filter(spread(misfit), 1)
        y = project(y + lam / gamma * gradient(descent + x - z - gamma * force), 0.01)
        force = gradient_adjoint(y)
        z = descent - gamma * force


def clarabel_seconds(A: np.ndarray, b: np.ndarray, tol: float) -> tuple[float, np.ndarray]:
    """Clarabel's own time for the fused lasso, without CVXPY's, and its answer."""
    import cvxpy as cp

    x = cp.Variable(A.shape[1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 0.2 * cp.norm1(x) + 0.8 * cp.tv(x)))
    problem.solve(cp.CLARABEL, tol_gap_rel=tol, tol_gap_abs=tol, tol_feas=tol)
    return float(problem.solver_stats.solve_time or 0), np.asarray(x.value)


def poisson_pyproximal(
    counts: np.ndarray, psf: np.ndarray, background: float, weight: float, scale: float, tau: float, callback: Callback
) -> None:
    """PyProximal has no such data term, so it gets the closed form of the conjugate's prox. The edges are periodic, so
    a convolution is one pair of real transforms, in float32 on every core. `scale` balances the two dual steps."""
    import pylops
    import pyproximal
    from scipy import fft

    shape = counts.shape
    flat = counts.ravel()
    padded = np.pad(psf, [(0, side - len(psf)) for side in shape])
    response = fft.rfft2(np.roll(padded, -(len(psf) // 2), (0, 1)))

    def convolve(spectrum: np.ndarray, x: np.ndarray) -> np.ndarray:
        return fft.irfft2(spectrum * fft.rfft2(x.reshape(shape), workers=-1), shape, workers=-1).ravel()

    class Likelihood(pyproximal.ProxOperator):
        def __call__(self, z: np.ndarray) -> float:
            return 0.0  # only printed

        def proxdual(self, y: np.ndarray, sigma: float) -> np.ndarray:
            room = 1 - y - sigma * background
            return 1 - (room + np.sqrt(room * room + 4 * sigma * flat)) / 2

    forward = functools.partial(convolve, response)
    adjoint = functools.partial(convolve, response.conj())
    A = pylops.FunctionOperator(forward, adjoint, flat.size, flat.size, dtype="float32")
    D = pylops.Gradient(shape, sampling=1 / scale, kind="forward", dtype="float32")
    terms = pyproximal.VStack([Likelihood(), pyproximal.L21(2, weight / scale)], nn=[flat.size, 2 * flat.size])
    pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(lower=0), terms, pylops.VStack([A, D]), np.zeros_like(flat), tau,
        0.98 / (tau * (1 + 8 * scale**2)), niter=FOREVER // 100, callback=callback,
    )  # fmt: skip
