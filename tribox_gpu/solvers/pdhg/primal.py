"""The primal update: from the relaxed point r, x = prox_{tau g}(r - tau (K'y + grad f(r))) and ahead = 2x - r."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ...backend import Array, Backend
from ...functions.base import Function, Smooth
from ...functions.constraints import Box
from ...functions.least_squares import LeastSquares
from .blocks import Block, TvBlock, total_force


class Primal(ABC):
    """r is not stored: it is x + (relaxation - 1)(ahead - x)."""

    def __init__(self, backend: Backend, x: Array, relaxation: float) -> None:
        self.backend = backend
        self.x = x
        self.relaxation = relaxation
        self.ahead = backend.clone(x)

    @abstractmethod
    def descend(self, blocks: Sequence[Block], tau: float) -> None: ...


def _with_distance_folded_in(tau: float) -> float:
    """A gradient step of this length on 0.5 ||x - b||^2, and then the prox, is the exact prox of the sum."""
    return tau / (1 + tau)


class ProximalPrimal(Primal):
    """Any g with a prox, and perhaps a smooth f. If f is a squared distance, its step is `exact`."""

    def __init__(
        self, backend: Backend, x: Array, relaxation: float, g: Function, f: Smooth | None, exact: bool
    ) -> None:
        super().__init__(backend, x, relaxation)
        self.g = g
        self.f = f
        self.exact = exact

    def descend(self, blocks: Sequence[Block], tau: float) -> None:
        backend = self.backend
        x = self.x
        relaxed = self.ahead
        if self.exact:
            tau = _with_distance_folded_in(tau)
        force = total_force(backend, blocks, x)
        backend.kernels.extrapolate(relaxed, x, self.ahead, 1 - self.relaxation, x.size)
        if self.f is None:
            backend.combine(x, 1.0, relaxed, -tau, force)
        else:
            slope = backend.scratch("range", x.shape)
            self.f.gradient_into(backend, slope, relaxed)
            backend.combine(x, 1.0, relaxed, -tau, slope, -tau, force)
        self.g.prox_into(backend, x, x, tau)
        backend.kernels.extrapolate(self.ahead, x, relaxed, 1.0, x.size)


def _number_or_array(backend: Backend, bound: float | Array, x: Array) -> tuple[float, Array]:
    """The kernel takes both, and reads one. x stands in for an array that is not needed."""
    values = np.asarray(bound)
    if (values == values.flat[0]).all():
        return float(values.flat[0]), x
    return 0.0, backend.clone(np.broadcast_to(values, x.shape))


class FusedPrimal(Primal):
    """One kernel for a TV block's force, the step and the bounds, and for either other blocks or a `target`.

    With a target, f is 0.5 ||x - target||^2.
    """

    def __init__(
        self, backend: Backend, x: Array, relaxation: float, tv: TvBlock, box: Box, target: Array | None
    ) -> None:
        super().__init__(backend, x, relaxation)
        self.tv = tv
        self.target = target
        self.box = box
        low, lows = _number_or_array(backend, box.lower, x)
        high, highs = _number_or_array(backend, box.upper, x)
        self.bounds = (low, high, lows, highs, (lows is not x) + 2 * (highs is not x))

    def descend(self, blocks: Sequence[Block], tau: float) -> None:
        others = [block for block in blocks if block is not self.tv]
        if self.target is not None:
            self._launch(self.target, -1.0, 1.0, _with_distance_folded_in(tau))
        elif others:
            self._launch(total_force(self.backend, others, self.x), 1.0, 0.0, tau)
        else:
            self._launch(self.x, 0.0, 0.0, tau)

    def _launch(self, force: Array, sign: float, pull: float, tau: float) -> None:
        curvature, linear_term = self.box.derivative_inside()
        self.backend.kernels.tv_primal_step(
            self.x,
            self.ahead,
            self.tv.y,
            force,
            sign,
            pull + curvature,
            linear_term,
            tau,
            self.relaxation,
            *self.bounds,
            *self.tv.layout,
        )


class FactoredPrimal(FusedPrimal):
    """The fused step with no bounds, and then the exact prox of a factored data term."""

    def __init__(self, backend: Backend, x: Array, relaxation: float, tv: TvBlock, f: LeastSquares) -> None:
        super().__init__(backend, x, relaxation, tv, Box(), None)
        self.f = f

    def descend(self, blocks: Sequence[Block], tau: float) -> None:
        super().descend(blocks, tau)
        self.backend.kernels.correct(self.x, self.ahead, self.f.prox_change(self.backend, self.x, tau), self.x.size)
