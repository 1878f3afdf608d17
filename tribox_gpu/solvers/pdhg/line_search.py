"""PDHG with a line search: the default method for a smooth term whose Lipschitz constant is not known.

It is Algorithm 4 of Malitsky and Pock, "A first-order primal-dual algorithm with linesearch" (2018), with the roles of
the two variables exchanged. Their test of a step is met through upper bounds on its two terms, so their proof holds
after the last adaptation of the step sizes.
"""

import math

import numpy as np

from ...backend import Array, Backend, LazyScalar
from ...errors import DivergenceError
from ..iteration import Iteration, Numbers, Steps
from ..problem import Problem
from .adaptive import AdaptivePdhg
from .blocks import adjoint_sum

_GROWTH = 1.1  # the most that the step size grows in one iteration
_SHRINKING = 0.7  # their mu: the factor after a rejected trial
_DELTA = 0.99  # their delta, which must be below one
_MAX_TRIALS = 200  # by then the step has shrunk by a factor of 1e31
_PROBE = 1e-2  # of ||x||: the step over which f's curvature is first measured
_MAX_PROBES = 10
_PROBE_FACTOR = 30  # by which that step is shortened if it leaves f's domain, or lengthened if it is too short
_MIN_GRADIENT_CHANGE = 1e-4  # relative; a smaller change would be mostly rounding
_ROUNDING_ULPS = 8  # of f's value, allowed for in the test of a step


class LineSearchPdhg(AdaptivePdhg):
    """PDHG whose primal step size is found by backtracking."""

    name = "primal-dual with a line search"

    def __init__(self, problem: Problem, backend: Backend, x0: Array) -> None:
        self.gradient = backend.zeros(x0.shape)
        self.x_new = backend.zeros(x0.shape)
        self.new_gradient = backend.zeros(x0.shape)
        self.adjoint = backend.zeros(x0.shape)
        self.previous_adjoint = backend.zeros(x0.shape)
        self.value: float | None = None  # of f at x, once that and the gradient are known
        super().__init__(problem, backend, x0)
        self.tau = 0.5 / (self.step_sizes.dual_load + self.step_sizes.lipschitz)
        self.theta = 1.0

    def _evaluate(self, gradient: Array, x: Array) -> float:
        """Return f(x), and compute its gradient. The value is infinite outside f's domain."""
        with np.errstate(divide="ignore"):
            value = float(self.f.value_on(self.backend, x))
            if math.isfinite(value):
                self.f.gradient_into(self.backend, gradient, x)
        return value if math.isfinite(value) and math.isfinite(self.backend.norm(gradient)) else math.inf

    def _lipschitz(self) -> float:
        """Return a first guess at the Lipschitz constant: the curvature along the gradient."""
        backend = self.backend
        x = self.x
        if math.isinf(self._evaluate(self.gradient, x)):
            raise ValueError("f or its gradient is not finite at the start: give an x0 at which both are")
        gradient_norm = backend.norm(self.gradient) or 1.0
        length = _PROBE * (backend.norm(x) or 1.0)
        for _ in range(_MAX_PROBES):
            backend.combine(self.x_new, 1.0, x, -length / gradient_norm, self.gradient)
            if math.isinf(self._evaluate(self.new_gradient, self.x_new)):
                length /= _PROBE_FACTOR
            elif (change := backend.distance(self.new_gradient, self.gradient)) < _MIN_GRADIENT_CHANGE * gradient_norm:
                length *= _PROBE_FACTOR
            else:
                return change / length
        return gradient_norm / (backend.norm(x) or 1.0)

    def step(self) -> None:
        backend = self.backend
        x = self.x
        move = self.spare("moved")
        if self.value is None:
            self.value = self._evaluate(self.gradient, x)
            self._update_adjoint_sum()
        self.adjoint, self.previous_adjoint = self.previous_adjoint, self.adjoint
        for block in self.blocks:
            block.dual_step(x)
        self._update_adjoint_sum()
        theta = min(_GROWTH, math.sqrt(1 + self.theta))
        for _ in range(_MAX_TRIALS):
            tau = theta * self.tau
            backend.combine(self.x_new, 1.0, self.gradient, 1 + theta, self.adjoint, -theta, self.previous_adjoint)
            backend.combine(self.x_new, 1.0, x, -tau, self.x_new)
            self.g.prox_into(backend, self.x_new, self.x_new, tau)
            value = self._evaluate(self.new_gradient, self.x_new)
            backend.combine(move, 1.0, self.x_new, -1.0, x)
            if math.isfinite(value) and self._is_short_enough(move, theta, value):
                break
            theta *= _SHRINKING
        else:
            raise DivergenceError("the line search found no step: f is not finite or not smooth where g allows x")
        backend.copy(x, self.x_new)
        self.gradient, self.new_gradient = self.new_gradient, self.gradient
        self.tau = tau
        self.value = value
        self.theta = theta if backend.norm(move) else 0.0  # at rest the step must not grow for ever
        for block in self.blocks:
            block.step_ratio *= theta

    def _update_adjoint_sum(self) -> None:
        if self.blocks:
            self.backend.copy(self.adjoint, adjoint_sum(self.backend, self.blocks, self.x))

    def _is_short_enough(self, move: Array, theta: float, value: float) -> bool:
        """Test tau (sum of sigma ||K||^2) ||move||^2 + 2 tau (f's excess over its tangent) <= delta ||move||^2."""
        backend = self.backend
        squared = backend.dot(move, move)
        tangent = backend.dot(self.gradient, move)
        assert self.value is not None
        rounding = _ROUNDING_ULPS * float(np.finfo(backend.dtype).eps) * abs(value)
        excess = (
            min(value - self.value + rounding, backend.dot(self.new_gradient, move)) - tangent
        )  # the second by convexity
        return theta * self.tau * (theta * self.step_sizes.dual_load * squared + 2 * excess) <= _DELTA * squared

    def measured_step(self) -> None:
        self.step()

    def residual(self, size: LazyScalar) -> LazyScalar:
        return Iteration.residual(self, size)

    def safe_step(self) -> float:
        return self.tau

    def numbers(self) -> Numbers:
        return {**super().numbers(), "search": [self.tau, self.theta, self.step_sizes.lipschitz]}

    def restore(self, numbers: Numbers) -> None:
        super().restore(numbers)
        self.tau, self.theta, self.step_sizes.lipschitz = numbers["search"]

    def steps(self) -> Steps:
        return {"tau": self.tau, "sigma": [block.sigma for block in self.blocks]}
