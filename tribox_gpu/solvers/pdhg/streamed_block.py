"""A data term whose tables stay on the host, or in temporary files. The iterates are those of a resident one."""

import math
from collections.abc import Iterator

import numpy as np

from ...backend import Array, LazyScalar
from ...backend.arrays import assign, to_host
from ...backend.memmap import mapped_zeros
from ...functions.least_squares import LeastSquares
from .subset_block import ORDERS, SubsetBlock


class StreamedBlock(SubsetBlock):
    """A subset's last launches are not waited for until the host has gathered the first rows of the next."""

    def _zero_dual(self) -> Array:
        return mapped_zeros(self.K.range_shape, self.backend.dtype)

    def _set_up(self, h: LeastSquares, orders: np.ndarray) -> None:
        shape = self.divisible.table_shape
        self._y = self.y.reshape(shape)
        self._data = to_host(h.b).reshape(shape)
        self._weights = None if h.weights is None else to_host(h.weights).reshape(shape)
        self._orders = orders
        self._order = orders[0].copy()
        self._passes = 0
        self.turns = list(self._order)
        self._buffer = self.backend.zeros((max(4 * orders.shape[2], 2 * self.divisible.rows_at_once), shape[1]))
        self._places = self.backend.array(np.arange(orders.shape[2]), np.int32)
        self._sample = self.backend.zeros(self.anchor.array.size)  # of the misfit, as the anchor takes it
        self._move = self._size = 0.0
        self.survey()

    def shuffle(self) -> None:
        self._order[...] = self._orders[self._passes % ORDERS]
        self._passes += 1

    def skip_to(self, iteration: int) -> None:
        self._passes = iteration

    def _room(self, rows: np.ndarray, tables: int) -> list[Array]:
        return [self._buffer[k * rows.size : (k + 1) * rows.size] for k in range(tables)]

    def ascend(self, ahead: Array) -> None:
        backend = self.backend
        rows = self.rows[self.rows >= 0]
        weighted = self._weights is not None
        change, y, data, weights = self._room(rows, 4)
        for table, place in ((self._y, y), (self._data, data), (self._weights, weights)):
            if table is not None:
                assign(place, table[rows])
        K = self.divisible.of_rows(backend, rows)
        K.forward(backend, change, ahead, spare=self.spare)
        backend.kernels.data_dual_rows(
            y, change, data, weights, weighted, self.sigma, self._places, rows.size, *y.shape, y.size
        )
        self._y[rows] = to_host(y)
        K.add_back(backend, self.total, self.leading, self.foreseen, change)

    def _runs(self) -> Iterator[tuple[np.ndarray, slice]]:
        rows = np.arange(len(self._y))
        step = self.divisible.rows_at_once
        for first in range(0, rows.size, step):
            yield rows[first : first + step], slice(first, first + step)

    def _misfit(self, rows: np.ndarray, run: slice) -> tuple[Array, LazyScalar]:
        """With those rows' share of the term's value."""
        backend = self.backend
        misfit, other = self._room(rows, 2)
        self.divisible.of_rows(backend, rows).forward(backend, misfit, self.x, spare=self.spare)
        assign(other, self._data[run])
        backend.combine(misfit, 1.0, misfit, -1.0, other)
        if self._weights is None:
            return misfit, 0.5 * backend.lazy.dot(misfit, misfit)
        assign(other, self._weights[run])
        value = 0.5 * backend.lazy.weighted_squares(misfit, other)
        backend.kernels.multiply(misfit, misfit, other, misfit.size)
        return misfit, value

    def survey(self) -> LazyScalar:
        backend = self.backend
        stride = self.anchor.stride
        sums = np.zeros(3)
        for rows, run in self._runs():
            misfit, value = self._misfit(rows, run)
            y = self._room(rows, 2)[1]
            assign(y, self._y[run])
            start = run.start * misfit.shape[1]
            sample = self._sample[-(-start // stride) : -(-(start + misfit.size) // stride)]
            backend.kernels.sample(sample, misfit.reshape(-1)[-start % stride :], stride, sample.size)
            terms = (value, backend.lazy.squared_distance(misfit, y), backend.lazy.dot(y, y))
            sums += [float(term) for term in terms]
        self._move, self._size = np.sqrt(sums[1:]).tolist()
        return LazyScalar(float(sums[0]))

    def last_move(self) -> LazyScalar:
        return LazyScalar(self._move)

    def size(self) -> LazyScalar:
        return LazyScalar(self._size)

    def _misfit_travel(self) -> LazyScalar:
        return math.sqrt(self.anchor.stride) * self.backend.lazy.distance(self._sample, self.anchor.array)

    def drop_anchor(self) -> None:
        self.backend.copy(self.anchor.array, self._sample)

    def slope(self) -> float:
        for rows, run in self._runs():
            self.divisible.of_rows(self.backend, rows).add_back(
                self.backend, self.total, self.total, 0.0, self._misfit(rows, run)[0]
            )
        length = self.backend.norm(self.total)
        self.total.fill(0)
        return length

    def recount(self) -> None:
        self.total.fill(0)
        for rows, run in self._runs():
            (y,) = self._room(rows, 1)
            assign(y, self._y[run])
            self.divisible.of_rows(self.backend, rows).add_back(self.backend, self.total, self.total, 0.0, y)
