"""The data term, a subset of rows at a time: stochastic PDHG (Chambolle, Ehrhardt, Richtarik and Schonlieb, 2018)."""

import numpy as np

from ...backend import Array, Backend, Later
from ...functions.least_squares import LeastSquares
from ...operators.subsets import Divisible
from .blocks import Block

_ORDERS = 32  # one fixed order stalls, but a cycle of ten is already as good as fresh ones
_GAIN = 0.5  # a broad optimum over sparse, dense and limited-angle scans and a range of weights


class SubsetBlock(Block):
    """A step moves the rows of y that belong to one subset. What x then feels is K'y, plus the last change in it
    as if every subset had made that change."""

    def __init__(self, be: Backend, h: LeastSquares, K: Divisible, x: Array, count: int, stride: int) -> None:
        subsets = K.subsets(be, count)
        super().__init__(be, h, K, 1.0, count * subsets.norm, stride)
        self.divisible, self.x, self.count = K, x, count
        self.lipschitz = h.heaviest * subsets.whole_norm**2  # of the whole term, from below
        self.data, self.weighted = h.data(be), h.weights is not None
        self.weights = h.data_weights(be) if self.weighted else self.data  # which the kernel then leaves unread
        self.total, self.leading = be.zeros(x.shape), be.zeros(x.shape)
        self.misfit = be.zeros(self.y.shape)  # weights (Kx - data) after a survey; a step works in it
        random = np.random.RandomState(0)  # its stream is frozen, so checkpoints outlast NumPy's releases
        self._orders = be.array(np.stack([subsets.rows[random.permutation(count)] for _ in range(_ORDERS)]), np.int32)
        self._order = self._orders[0].copy()  # that of the present pass
        self._next = be.xp.zeros(self._order.shape, np.int32)  # on the device, so that a graph can hold many passes
        self.turns = [self._order[turn] for turn in range(count)]
        self.rows = self.turns[0]
        self.survey()

    @property
    def sigma(self) -> float:
        return self.count * self.balance / self.norm

    def shuffle(self) -> None:
        self.be.kernels.next_line(self._order, self._next, self._orders, _ORDERS, self._order.size)

    def skip_to(self, iteration: int) -> None:
        self._next.fill(iteration % _ORDERS)

    def ascend(self, ahead: Array) -> None:
        be, K, rows, change = self.be, self.divisible, self.rows, self.misfit
        sizes = (rows.size, *K.table_shape, change.size // K.table_shape[0] * rows.size)
        K.forward_rows(be, change, self.x, rows)
        be.kernels.data_dual_rows(self.y, change, self.data, self.weights, self.weighted, self.sigma, rows, *sizes)
        K.add_adjoint_rows(be, self.total, self.leading, self.count, change, rows)

    def measured_ascend(self, ahead: Array) -> None:
        self.ascend(ahead)  # one subset's step says little, so a check surveys them all

    def force(self, buffer: Array) -> Array:
        return self.leading

    def survey(self) -> Later:
        """Bring `misfit` up to date, which the next three methods read. Returns the term's value."""
        be, misfit = self.be, self.misfit
        self.K.forward_into(be, misfit, self.x)
        be.combine(misfit, 1.0, misfit, -1.0, self.data)
        if not self.weighted:
            return 0.5 * be.later.dot(misfit, misfit)
        value = 0.5 * be.later.weighted_squares(misfit, self.weights)
        be.kernels.multiply(misfit, misfit, self.weights, misfit.size)
        return value

    def last_move(self) -> Later:
        """How far y is from where x wants it."""
        return self.be.later.distance(self.misfit, self.y)

    def travel(self, primal_travel: Array, gain: float) -> Later:
        # y also drifts in ways that x never feels, so take the change that x calls for.
        return _GAIN * self.anchor.distance(self.misfit)

    def drop_anchor(self) -> None:
        self.anchor.drop(self.misfit)

    def recount(self) -> None:
        """Work out K'y afresh, since rounding builds up in a running total."""
        self.K.adjoint_into(self.be, self.total, self.y)
        self.be.copy(self.leading, self.total)
