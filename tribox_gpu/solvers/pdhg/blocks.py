"""Dual blocks. Each stands for one term h(Kx), and owns its dual variable y and the kernels that move it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from ...backend import Array, Backend, LazyScalar
from ...functions.base import Function
from ...functions.least_squares import LeastSquares
from ...functions.nuclear import Nuclear, Unfolding
from ...functions.poisson import Poisson
from ...functions.regularizers import GroupNorm, Huber
from ...operators.base import Identity, Operator
from ...operators.gradient import Gradient
from .snapshot import Anchor

_DATA_GAIN = 0.4  # a broad optimum over sparse, dense and limited-angle scans and a range of weights
# The share of the bound on the step sizes that a block's long step may take; at 0.3 runs were seen to swing. Such
# steps have no proof, so they end in any case.
_SLIGHT = 0.02
_LAST_LONG_STEP = 1000

Change = Callable[[], Array]  # in x, since the last rebalancing


class Block(ABC):
    """In each step y moves, by the relaxation, towards prox_{sigma h*}(y + sigma K ahead)."""

    spare_buffer = "range"  # one that `ascend` leaves alone

    def __init__(
        self, backend: Backend, h: Function, K: Operator, relaxation: float, norm: float | None = None, stride: int = 1
    ) -> None:
        self.backend = backend
        self.h = h
        self.K = K
        self.relaxation = relaxation
        self.y = self._zero_dual()
        self.anchor = Anchor(backend, K.range_shape, stride)  # y at the last rebalancing
        self.norm = (K.norm_on(backend) if norm is None else norm) or 1.0
        self.balance = 1.0
        self._moved = backend.partial_sums(self.y.size)

    def _zero_dual(self) -> Array:
        return self.backend.zeros(self.K.range_shape)

    def size(self) -> LazyScalar:
        return self.backend.lazy.norm(self.y)

    @property
    def sigma(self) -> float:
        return self.balance / self.norm

    def load(self, others: float) -> float:
        """Its sigma ||K||^2, together with that of the blocks before it."""
        return others + self.balance * self.norm

    @abstractmethod
    def ascend(self, ahead: Array) -> None: ...

    def prepare(self, tau: float, interval: int, step: int) -> None:
        """Before a step that is not in a graph. `step` counts from one."""
        return None

    def measured_ascend(self, ahead: Array) -> None:
        """The same step, after which `last_move` is known."""
        before = self.backend.scratch(self.spare_buffer, self.y.shape)
        self.backend.copy(before, self.y)
        self.ascend(ahead)
        self._note_distance(before)

    def _note_distance(self, point: Array) -> None:
        self.backend.kernels.sum_squared_differences(self._moved, self.y, point, self.y.size, self._moved.size)

    def last_move(self) -> LazyScalar:
        """The length of the last measured step, before relaxation."""
        return 1 / self.relaxation * self.backend.lazy.of(self._moved).sqrt()

    def force(self, buffer: Array) -> Array:
        """K'y, in `buffer` or in an array of the block's own."""
        if isinstance(self.K, Identity):
            return self.y
        self.K.adjoint_into(self.backend, buffer, self.y)
        return buffer

    def travel(self, change: Change, gain: float) -> LazyScalar:
        """How far y has come since the last rebalancing, on the scale that the balance should follow."""
        return gain * self.anchor.distance(self.y)

    def drop_anchor(self) -> None:
        self.anchor.drop(self.y)

    def largest_balance(self, lipschitz: float) -> float:
        """Beyond this y and x only swing, which looks like travel and would raise the balance further."""
        return math.inf

    def _range_buffer(self) -> Array:
        return self.backend.scratch("range", self.y.shape)


class ProximalBlock(Block):
    """Any function with a prox."""

    def ascend(self, ahead: Array) -> None:
        backend = self.backend
        y = self.y
        target = self._range_buffer()
        self.K.forward_into(backend, target, ahead)
        backend.combine(target, 1.0, y, self.sigma, target)
        self.h.conjugate_prox_into(backend, target, target, self.sigma)
        backend.kernels.extrapolate(y, target, y, self.relaxation - 1, y.size)

    def measured_ascend(self, ahead: Array) -> None:
        self.ascend(ahead)
        self._note_distance(self._range_buffer())  # the overshoot past the target, which needs no copy of y

    def last_move(self) -> LazyScalar:
        return 1 / (self.relaxation - 1) * self.backend.lazy.of(self._moved).sqrt()


class TvBlock(Block):
    """Total variation: differences, projection and relaxation in one kernel."""

    def __init__(self, backend: Backend, h: GroupNorm | Huber, K: Gradient, relaxation: float, stride: int = 1) -> None:
        super().__init__(backend, h, K, relaxation, stride=stride)
        self.penalty = h
        self.isotropic = h.isotropic
        self.gradient = K
        self.layout = (*K.scales, *K.grid)

    def ascend(self, ahead: Array) -> None:
        h = self.penalty
        sigma = self.sigma
        kept = h.conjugate_shrinkage(sigma) if isinstance(h, Huber) else 1.0
        self.backend.kernels.tv_dual_step(
            self.y, ahead, sigma, kept, h.weight, self.relaxation, h.isotropic, *self.layout
        )

    def largest_balance(self, lipschitz: float) -> float:
        # y is at most a running sum of f's gradient along the longest axis.
        return lipschitz * max(self.K.domain_shape) * max(self.gradient.spacing) if lipschitz else math.inf


class VolumeTvBlock(TvBlock):
    """In three dimensions it measures a step before taking it, which needs no copy of y."""

    def measured_ascend(self, ahead: Array) -> None:
        kernels = self.backend.kernels
        squares = self.backend.scratch("force", ahead.shape)
        K = self.gradient
        kernels.tv_magnitudes(
            squares, self.y, ahead, self.sigma, self.penalty.weight, self.isotropic, True, *K.scales, *K.grid[1:]
        )
        kernels.sum_lengths(self._moved, squares, 1, squares.size, self._moved.size)
        self.ascend(ahead)

    def last_move(self) -> LazyScalar:
        return self.backend.lazy.of(self._moved).sqrt()


class NuclearBlock(Block):
    """The nuclear norm of x itself.

    Its step costs several times all the rest. If its force is slight, as at the paper's weights, it takes one long
    step for several, as a stochastic method would with a block that it seldom draws.
    """

    def __init__(self, backend: Backend, h: Nuclear, K: Identity, relaxation: float, stride: int = 1) -> None:
        super().__init__(backend, h, K, relaxation, stride=stride)
        self.penalty = h
        self.unfolding = Unfolding(backend, K.domain_shape, h.axis or 0)
        self._steps_in_one = 1
        self._its_turn = True

    def prepare(self, tau: float, interval: int, step: int) -> None:
        divisors = (k for k in range(interval, 1, -1) if interval % k == 0 and step <= _LAST_LONG_STEP)
        self._steps_in_one = next((k for k in divisors if k * self.sigma * tau < _SLIGHT), 1)
        self._its_turn = step % self._steps_in_one == 0

    def _step(self, ahead: Array, checked: bool) -> None:
        """A decomposition that fails only delays the run, unless the stopping test trusts it."""
        self.unfolding.load(self.y, self._steps_in_one * self.sigma, ahead)
        overshoot = self.relaxation - 1 if self._steps_in_one == 1 else 0.0
        self.unfolding.rescale(self.y, self.penalty.weight, False, overshoot, checked)

    def ascend(self, ahead: Array) -> None:
        if self._its_turn:
            self._step(ahead, checked=False)

    def measured_ascend(self, ahead: Array) -> None:
        before = self._range_buffer()
        self.backend.copy(before, self.y)
        self._step(ahead, checked=True)
        self._note_distance(before)
        if not self._its_turn:  # a run that is cut short here must go on as if it had not been
            self.backend.copy(self.y, before)

    def last_move(self) -> LazyScalar:
        return (
            super().last_move()
            if self._steps_in_one == 1
            else 1 / self._steps_in_one * self.backend.lazy.of(self._moved).sqrt()
        )


class LeastSquaresBlock(Block):
    """0.5 sum(weights (Kx - data)^2)."""

    spare_buffer = "residual"

    def __init__(self, backend: Backend, h: LeastSquares, K: Operator, relaxation: float) -> None:
        super().__init__(backend, h, K, relaxation)
        self.data = h.data(backend)
        self.weights = h.data_weights(backend)

    def ascend(self, ahead: Array) -> None:
        backend = self.backend
        image = self._range_buffer()
        self.K.forward_into(backend, image, ahead)
        backend.kernels.data_dual_step(self.y, image, self.data, self.weights, self.sigma, self.relaxation, image.size)

    def travel(self, change: Change, gain: float) -> LazyScalar:
        # This y also drifts in ways that x never feels, so take the change that x calls for.
        backend = self.backend
        image = self._range_buffer()
        self.K.forward_into(backend, image, change())
        backend.kernels.multiply(image, image, self.weights, image.size)
        return _DATA_GAIN * backend.lazy.norm(image)


class PoissonBlock(Block):
    spare_buffer = "residual"

    def __init__(self, backend: Backend, h: Poisson, K: Operator, relaxation: float) -> None:
        super().__init__(backend, h, K, relaxation)
        self.likelihood = h

    def ascend(self, ahead: Array) -> None:
        image = self._range_buffer()
        self.K.forward_into(self.backend, image, ahead)
        self.likelihood.ascend(self.backend, self.y, image, self.sigma, self.relaxation)

    def travel(self, change: Change, gain: float) -> LazyScalar:
        return super().travel(change, _DATA_GAIN)


def total_force(backend: Backend, blocks: Sequence[Block], like: Array) -> Array:
    """The sum of K'y over one or more blocks. Read it before the next call, and never write to it."""
    out = backend.scratch("force", like.shape)
    total = blocks[0].force(out)
    for block in blocks[1:]:
        backend.combine(out, 1.0, total, 1.0, block.force(backend.scratch("range", like.shape)))
        total = out
    return total
