"""The default method for a smooth term whose Lipschitz constant is not known.

It is Algorithm 4 of Malitsky and Pock, "A first-order primal-dual algorithm with linesearch" (2018), with the roles of
the two variables exchanged. Their test of a step is met through upper bounds on its two terms, so their proof holds
after the last rebalancing.
"""

import math

import numpy as np

from ...backend import Array, Backend, LazyScalar
from ...errors import DivergenceError
from ..iteration import Iteration, Numbers, Steps
from ..problem import Problem
from .adaptive import AdaptivePrimalDual
from .blocks import total_force

_GROWTH = 1.1
_SHRINKING = 0.7
_DELTA = 0.99
_MOST_TRIALS = 200
_PROBE = 1e-2  # of ||x||: the step over which f's curvature is first measured


class SearchingPrimalDual(AdaptivePrimalDual):
    name = "primal-dual with a line search"

    def __init__(self, problem: Problem, backend: Backend, x0: Array) -> None:
        self.slope = backend.zeros(x0.shape)
        self.new = backend.zeros(x0.shape)
        self.new_slope = backend.zeros(x0.shape)
        self.force = backend.zeros(x0.shape)
        self.earlier_force = backend.zeros(x0.shape)
        self.value: float | None = None  # of f at x, once that and `slope` are known
        super().__init__(problem, backend, x0)
        self.tau = 0.5 / (self.balance.dual_load + self.balance.lipschitz)
        self.theta = 1.0

    def _evaluate(self, slope: Array, x: Array) -> float:
        """Infinite outside f's domain."""
        with np.errstate(divide="ignore"):
            value = float(self.f.value_on(self.backend, x))
            if math.isfinite(value):
                self.f.gradient_into(self.backend, slope, x)
        return value if math.isfinite(value) and math.isfinite(self.backend.norm(slope)) else math.inf

    def _lipschitz(self) -> float:
        """A first guess: the curvature along the gradient."""
        backend = self.backend
        x = self.x
        if math.isinf(self._evaluate(self.slope, x)):
            raise ValueError("f or its gradient is not finite at the start: give an x0 at which both are")
        steepness = backend.norm(self.slope) or 1.0
        length = _PROBE * (backend.norm(x) or 1.0)
        for _ in range(10):
            backend.combine(self.new, 1.0, x, -length / steepness, self.slope)
            if math.isinf(self._evaluate(self.new_slope, self.new)):
                length /= 30
            elif (change := backend.distance(self.new_slope, self.slope)) < 1e-4 * steepness:
                length *= 30
            else:
                return change / length
        return steepness / (backend.norm(x) or 1.0)

    def step(self) -> None:
        backend = self.backend
        x = self.x
        move = self.spare("moved")
        if self.value is None:
            self.value = self._evaluate(self.slope, x)
            self._total_force()
        self.force, self.earlier_force = self.earlier_force, self.force
        for block in self.blocks:
            block.ascend(x)
        self._total_force()
        theta = min(_GROWTH, math.sqrt(1 + self.theta))
        for _ in range(_MOST_TRIALS):
            tau = theta * self.tau
            backend.combine(self.new, 1.0, self.slope, 1 + theta, self.force, -theta, self.earlier_force)
            backend.combine(self.new, 1.0, x, -tau, self.new)
            self.g.prox_into(backend, self.new, self.new, tau)
            value = self._evaluate(self.new_slope, self.new)
            backend.combine(move, 1.0, self.new, -1.0, x)
            if math.isfinite(value) and self._is_short_enough(move, theta, value):
                break
            theta *= _SHRINKING
        else:
            raise DivergenceError("the line search found no step: f is not finite or not smooth where g allows x")
        backend.copy(x, self.new)
        self.slope, self.new_slope = self.new_slope, self.slope
        self.tau = tau
        self.value = value
        self.theta = theta if backend.norm(move) else 0.0  # at rest the step must not grow for ever
        for block in self.blocks:
            block.balance *= theta

    def _total_force(self) -> None:
        if self.blocks:
            self.backend.copy(self.force, total_force(self.backend, self.blocks, self.x))

    def _is_short_enough(self, move: Array, theta: float, value: float) -> bool:
        """tau (sum of sigma ||K||^2) ||move||^2 + 2 tau (f's excess over its tangent) <= delta ||move||^2."""
        backend = self.backend
        squared = backend.dot(move, move)
        tangent = backend.dot(self.slope, move)
        assert self.value is not None
        rounding = 8 * float(np.finfo(backend.dtype).eps) * abs(value)
        excess = (
            min(value - self.value + rounding, backend.dot(self.new_slope, move)) - tangent
        )  # the second by convexity
        return theta * self.tau * (theta * self.balance.dual_load * squared + 2 * excess) <= _DELTA * squared

    def measured_step(self) -> None:
        self.step()

    def residual(self, size: LazyScalar) -> LazyScalar:
        return Iteration.residual(self, size)

    def safe_step(self) -> float:
        return self.tau

    def numbers(self) -> Numbers:
        return {**super().numbers(), "search": [self.tau, self.theta, self.balance.lipschitz]}

    def restore(self, numbers: Numbers) -> None:
        super().restore(numbers)
        self.tau, self.theta, self.balance.lipschitz = numbers["search"]

    def steps(self) -> Steps:
        return {"tau": self.tau, "sigma": [block.sigma for block in self.blocks]}
