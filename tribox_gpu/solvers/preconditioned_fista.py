"""FISTA for a matrix whose columns differ in scale, or have large means.

With the weighted means m of the columns and the mean c of the data, least squares splits exactly into a centred part
and ``0.5 * total_weight * (m'x - c)**2``. Only the centred part takes a gradient step, and each entry of x has a step
size of its own (Jacobi preconditioning). The other part joins the prox, which then needs the root of one scalar
equation (Becker and Fadili, 2012). The problem and its minimiser stay the same.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..backend import Array, Backend, LazyScalar
from ..backend.arrays import to_host
from ..functions.least_squares import LeastSquares
from ..functions.regularizers import L1
from ..operators.base import Operator
from ..operators.explicit import Matrix
from .fista import Fista
from .problem import Problem

_UNEQUAL_SCALES = 10.0  # the ratio of two columns' norms from which their own step sizes pay
_LARGE_MEANS = 0.9  # the fraction of ||A||^2 that the means must account for, to be worth removing
_MIN_SPREAD = 1e-6  # of a column's norm: the least that its centred norm is taken for
_ROOT_TOLERANCE = 1e-15  # relative


@dataclass(frozen=True)
class Preconditioner:
    """The mean that is removed from each column, and the scale that it is divided by."""

    means: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, run: Fista, matrix: Matrix) -> "Preconditioner | None":
        """Return the preconditioner for a run's matrix, or None if it would gain little."""
        assert isinstance(run.f, LeastSquares)
        weights = to_host(run.f.data_weights(run.backend)).astype(np.float64).ravel()
        squares = (matrix * matrix).T @ weights
        means = matrix.T @ weights / weights.sum()
        has_large_means = weights.size * weights.max() * (means @ means) * run.step_size > _LARGE_MEANS
        if has_large_means:
            squares = np.maximum(squares - weights.sum() * means**2, _MIN_SPREAD**2 * squares)
        else:
            means = np.zeros_like(means)
        scales = np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))
        if run.weight:  # the exact prox of TV needs one step size for all entries
            scales = np.ones_like(scales)
        return cls(means, scales) if has_large_means or scales.max() > _UNEQUAL_SCALES * scales.min() else None


class _ScaledMatrix(Operator):
    """The weighted matrix with centred and scaled columns, whose norm limits the step sizes."""

    def __init__(self, f: LeastSquares, means: Array, scales: Array) -> None:
        super().__init__(means.shape, f.b.shape)
        self.f = f
        self.means = means
        self.scales = scales

    def forward_into(self, backend: Backend, out: Array, x: Array) -> None:
        x = x / self.scales
        self.f.A.forward_into(backend, out, x)
        out -= backend.dot(self.means, x)
        out *= backend.xp.sqrt(self.f.data_weights(backend))

    def adjoint_into(self, backend: Backend, out: Array, y: Array) -> None:
        y = y * backend.xp.sqrt(self.f.data_weights(backend))
        self.f.A.adjoint_into(backend, out, y)
        out -= float(y.sum()) * self.means
        out /= self.scales

    def fingerprint(self) -> list[object]:
        return ["scaled", self.means, self.scales, *self.f.fingerprint()]


class PreconditionedFista(Fista):
    """FISTA with a step size for each entry, and the columns' means in the prox. Its state is that of `Fista`."""

    def __init__(self, problem: Problem, backend: Backend, x0: Array, preconditioner: Preconditioner) -> None:
        super().__init__(problem, backend, x0)
        f = self.f
        assert isinstance(f, LeastSquares)
        self.data_term = f
        self.capturable = False
        self.means = backend.array(preconditioner.means.reshape(x0.shape))
        scales = backend.array(preconditioner.scales.reshape(x0.shape))
        norm = _ScaledMatrix(f, self.means, scales).norm_on(backend) or math.sqrt(1 / self.step_size)
        self.step_size = 1 / norm**2
        self.step_sizes = self.step_size / scales**2
        self.total_weight = float(f.data_weights(backend).sum())
        self.removes_means = bool(preconditioner.means.any())
        self.data_mean = backend.dot(f.data_weights(backend), f.data(backend)) / self.total_weight
        self.multiplier = 0.0  # total_weight (m'x - c), at the last prox
        self.thresholds = None
        if isinstance(self.g, L1):
            self.thresholds = self.step_sizes * backend.array(self.g.group_weights(x0.shape).reshape(x0.shape))

    def _centred_gradient(self, point: Array) -> None:
        backend = self.backend
        f = self.data_term
        residual = f.weighted_residual(backend, point)
        if self.removes_means:
            residual -= float(residual.sum()) / self.total_weight * f.data_weights(backend)
        f.A.adjoint_into(backend, self.gradient, residual)
        self.gradient -= float(residual.sum()) * self.means  # which is zero but for rounding, that the means magnify

    def _prox(self, point: Array, multiplier: float) -> float:
        """Put into x_new the prox of the penalties for that multiplier. Return by how much the multiplier is off."""
        backend = self.backend
        x_new = self.x_new
        x_new[...] = point - multiplier * self.step_sizes * self.means
        if self.weight:
            self._tv_prox(x_new)
        if self.thresholds is None:
            self.g.prox_into(backend, x_new, x_new, self.step_size)
        else:
            assert isinstance(self.g, L1)
            centre = 0.0 if self.g.centre is None else self.g.centre_on(backend, x_new.shape)
            x_new -= centre
            x_new -= x_new.clip(-self.thresholds, self.thresholds)
            x_new += centre
        return multiplier - self.total_weight * (backend.dot(self.means, x_new) - self.data_mean)

    def _forward_backward(self, point: Array) -> None:
        from scipy.optimize import brentq

        self._centred_gradient(point)
        moved = point - self.step_sizes * self.gradient
        if not self.removes_means:
            self._prox(moved, 0.0)
            return
        # The mismatch rises with a slope of one or more, so the root lies within its own size.
        first = self.multiplier
        mismatch = self._prox(moved, first)
        other = first - 2 * mismatch
        if mismatch * self._prox(moved, other) < 0:
            tolerance = _ROOT_TOLERANCE * max(abs(first), _ROOT_TOLERANCE * abs(other))
            self.multiplier = brentq(lambda trial: self._prox(moved, trial), first, other, xtol=tolerance, disp=False)
        self._prox(moved, self.multiplier)
        self.gradient += self.multiplier * self.means

    def _restart_direction(self) -> Array:
        """Return the last move in the metric of the steps."""
        weighted = self.move / self.step_sizes
        return weighted + self.total_weight * self.backend.dot(self.means, self.move) * self.means

    def residual(self, size: LazyScalar) -> LazyScalar:
        backend = self.backend
        self._forward_backward(self.x)
        roots = backend.xp.sqrt(self.step_sizes)
        move = backend.norm((self.x_new - self.x) / roots)
        floor = self.gradient_floor(backend.norm(self.x / roots), 1.0)
        return LazyScalar(self.primal_residual(move, backend.norm(self.gradient * roots), floor))

    def duals(self) -> list[Array]:
        return Fista(self.problem, self.backend, self.x).duals()
