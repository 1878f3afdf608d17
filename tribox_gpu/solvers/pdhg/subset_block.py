"""The data term, a subset of rows at a time: stochastic PDHG (Chambolle, Ehrhardt, Richtarik and Schonlieb, 2018)."""

from abc import abstractmethod

import numpy as np

from ...backend import Array, Backend, LazyScalar
from ...functions.least_squares import LeastSquares
from ...operators.subsets import SubsetOperator
from .blocks import Block, Change
from .spdhg_step_rule import Pace

ORDERS = 32  # one fixed order stalls, but a cycle of ten is already as good as fresh ones


class SubsetBlock(Block):
    """A step moves the rows of y that belong to one subset. What x then feels is K'y, plus the last change in it
    as if more subsets had made that change.

    That force lasts only until x has felt it, so its buffer is also the one that projections and checks work in.
    """

    turns: list[Array]  # the rows of each step of the present pass
    rows: Array  # of the next step

    def __init__(self, backend: Backend, h: LeastSquares, K: SubsetOperator, x: Array, count: int, stride: int) -> None:
        self.spare = backend.zeros(K.spare_size(backend))
        self.leading = backend.cached(("force", x.shape), lambda: self.spare[: x.size].reshape(x.shape))
        subsets = K.subsets(backend, count, self.spare)
        super().__init__(backend, h, K, 1.0, count * subsets.norm, stride)
        self.divisible = K
        self.x = x
        self.count = count
        self.total = backend.zeros(x.shape)
        self.pace = Pace.boldest(subsets)
        self.lipschitz = h.max_weight * subsets.whole_norm**2  # of the whole term, from below
        random = np.random.RandomState(0)  # its stream is frozen, so checkpoints outlast NumPy's releases
        self._set_up(h, np.stack([subsets.rows[random.permutation(count)] for _ in range(ORDERS)]))

    @abstractmethod
    def _set_up(self, h: LeastSquares, orders: np.ndarray) -> None:
        """`orders` is [pass, turn, row]. It ends with a survey."""

    @abstractmethod
    def shuffle(self) -> None:
        """Before each pass."""

    @abstractmethod
    def skip_to(self, iteration: int) -> None: ...

    @abstractmethod
    def survey(self) -> LazyScalar:
        """Looks at the misfit, weights (Kx - data), of which the other methods then tell. Returns the term's value."""

    @abstractmethod
    def _misfit_travel(self) -> LazyScalar: ...

    @abstractmethod
    def slope(self) -> float:
        """The length of the term's gradient. Only before the first step."""

    @abstractmethod
    def recount(self) -> None:
        """Work out K'y afresh, since rounding builds up in a running total."""

    @property
    def sigma(self) -> float:
        return self.count * self.balance / self.norm

    @property
    def foreseen(self) -> float:
        """How many times over x feels the last change in K'y."""
        return self.pace.foresight * self.count

    def load(self, others: float) -> float:
        return self.pace.load(self.balance * self.norm, others)

    def force(self, buffer: Array) -> Array:
        return self.leading

    def travel(self, change: Change, gain: float) -> LazyScalar:
        # y also drifts in ways that x never feels, so take the change that x calls for.
        return self.pace.gain * self._misfit_travel()


class ResidentBlock(SubsetBlock):
    """With all its tables on the device, so that a graph can hold many passes."""

    def _set_up(self, h: LeastSquares, orders: np.ndarray) -> None:
        backend = self.backend
        self.data = h.data(backend)
        self.weighted = h.weights is not None
        self.weights = h.data_weights(backend) if self.weighted else self.data  # which the kernel then leaves unread
        self.misfit = backend.zeros(self.y.shape)  # a step works in it too
        self._every_row = backend.array(np.arange(self.divisible.table_shape[0]), np.int32)
        self._orders = backend.array(orders, np.int32)
        self._order = self._orders[0].copy()
        self._next = backend.xp.zeros(self._order.shape, np.int32)
        self.turns = [self._order[turn] for turn in range(self.count)]
        if backend.norm(self.x):
            self.survey()
        else:  # the buffer already holds the projection of zero
            self._compare_with_data()

    def shuffle(self) -> None:
        self.backend.kernels.next_subset_order(self._order, self._next, self._orders, ORDERS, self._order.size)

    def skip_to(self, iteration: int) -> None:
        self._next.fill(iteration % ORDERS)

    def ascend(self, ahead: Array) -> None:
        backend = self.backend
        K = self.divisible
        rows = self.rows
        change = self.misfit
        sizes = (rows.size, *K.table_shape, change.size // K.table_shape[0] * rows.size)
        K.forward_rows(backend, change, ahead, rows, self.spare)
        backend.kernels.data_dual_rows(self.y, change, self.data, self.weights, self.weighted, self.sigma, rows, *sizes)
        K.add_adjoint_rows(backend, self.total, self.leading, self.foreseen, change, rows)

    def survey(self) -> LazyScalar:
        self.divisible.forward_rows(self.backend, self.misfit, self.x, self._every_row, self.spare)
        return self._compare_with_data()

    def _compare_with_data(self) -> LazyScalar:
        backend = self.backend
        misfit = self.misfit
        backend.combine(misfit, 1.0, misfit, -1.0, self.data)
        if not self.weighted:
            return 0.5 * backend.lazy.dot(misfit, misfit)
        value = 0.5 * backend.lazy.weighted_squares(misfit, self.weights)
        backend.kernels.multiply(misfit, misfit, self.weights, misfit.size)
        return value

    def last_move(self) -> LazyScalar:
        """How far y is from where x wants it."""
        return self.backend.lazy.distance(self.misfit, self.y)

    def _misfit_travel(self) -> LazyScalar:
        return self.anchor.distance(self.misfit)

    def drop_anchor(self) -> None:
        self.anchor.drop(self.misfit)

    def slope(self) -> float:
        self.K.adjoint_into(self.backend, self.leading, self.misfit)
        return self.backend.norm(self.leading)

    def recount(self) -> None:
        self.K.adjoint_into(self.backend, self.total, self.y)
