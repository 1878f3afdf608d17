"""FISTA with O'Donoghue and Candes's restart, for problems whose whole non-smooth part has an exact prox."""

import numpy as np

from ..backend import Array, Backend, LazyScalar
from ..functions.base import Zero
from ..functions.constraints import Box
from ..functions.least_squares import LeastSquares
from ..functions.regularizers import L1, Norm
from .iteration import Iteration, Numbers, Steps, ratio
from .problem import Problem


def is_fused_lasso(problem: Problem) -> bool:
    """One 1D TV term and a g that treats all entries alike: the prox of the sum is then one after the other."""
    g = problem.g
    terms = problem.terms
    alike = (
        isinstance(g, Zero) or (isinstance(g, L1) and g.relative_weights is None) or (isinstance(g, Box) and g.uniform)
    )
    is_tv = len(terms) == 1 and terms[0].as_tv() is not None and isinstance(terms[0].h, Norm)
    return alike and is_tv and len(terms[0].B.domain_shape) == 1


class Accelerated(Iteration):
    name = "restarted FISTA"

    def __init__(self, problem: Problem, backend: Backend, x0: Array) -> None:
        super().__init__(problem, backend, x0)
        self.declare_duals()
        self.ahead = self.declare("ahead", x0.copy())
        self.momentum = backend.clone(np.array([1.0, 0.0]))  # t and the factor from it, which stay on the device
        self.uphill = backend.partial_sums(x0.size)
        self.length = self.safe_step()
        tv = self.terms[0].as_tv() if self.terms else None
        self.spacing = tv[1].spacing[0] if tv else 1.0
        self.weight = tv[0].weight / self.spacing if tv else 0.0
        self.work = backend.xp.zeros(8 * x0.size, np.float64) if self.terms else None
        self.slope = backend.zeros(x0.shape)
        self.new = backend.zeros(x0.shape)
        self.move = backend.zeros(x0.shape)
        if isinstance(self.f, LeastSquares) and self.f.is_distance:  # the first step lands on the minimiser
            self.interval = 1

    def _forward_backward(self, point: Array) -> None:
        backend = self.backend
        new = self.new
        self.f.gradient_into(backend, self.slope, point)
        backend.combine(new, 1.0, point, -self.length, self.slope)
        if self.terms:
            self._fuse(new)
        self.g.prox_into(backend, new, new, self.length)

    def _fuse(self, point: Array) -> None:
        self.backend.kernels.tv1d_prox(point, point, self.work, self.length * self.weight, point.size, 1)

    def step(self) -> None:
        backend = self.backend
        x = self.x
        ahead = self.ahead
        new = self.new
        self._forward_backward(ahead)
        backend.combine(self.move, 1.0, new, -1.0, x)
        backend.combine(ahead, 1.0, ahead, -1.0, new)
        backend.kernels.sum_products(self.uphill, ahead, self.move, x.size, self.uphill.size)
        backend.kernels.sum_for_momentum(self.momentum, self.uphill, self.uphill.size, 1)
        backend.kernels.apply_momentum(x, ahead, new, self.momentum, x.size)

    def residual(self, size: LazyScalar) -> LazyScalar:
        self._forward_backward(self.x)
        force = self.backend.lazy.norm(self.slope)
        move = self.backend.lazy.distance(self.new, self.x)
        length = self.length
        return LazyScalar(lambda: ratio(float(move) / length, max(float(force), self.resolution(float(size), length))))

    def duals(self) -> list[Array]:
        if not self.terms:
            return []
        backend = self.backend
        self.f.gradient_into(backend, self.slope, self.x)
        point = self.x - self.length * self.slope
        fused = point.copy()
        self._fuse(fused)  # point - fused = length D'y, and D' is undone by a running sum
        return [
            (backend.xp.cumsum(fused - point, dtype=np.float64) / (self.length / self.spacing))
            .astype(backend.dtype)
            .reshape(1, -1)
        ]

    def numbers(self) -> Numbers:
        return {**super().numbers(), "t": float(self.momentum[0])}

    def restore(self, numbers: Numbers) -> None:
        super().restore(numbers)
        self.momentum[0] = numbers["t"]

    def steps(self) -> Steps:
        return {"gamma": self.length}
