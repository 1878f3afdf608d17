"""Reductions of arrays, such as norms and inner products.

They are summed in double precision, and return lazy scalars.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .arrays import Array, to_host
from .lazy_scalar import LazyScalar
from .protocols import CuPy, Kernels
from .sources import BLOCK

Fill = Callable[[Array], None]  # writes partial sums

_TERMS_PER_HOST_SUM = 8192  # enough to be worth a thread
_MAX_HOST_SUMS = 256  # more than any CPU has threads


class Sums(ABC):
    """The reductions. Each is a kernel that writes partial sums, which the host then adds."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels

    @abstractmethod
    def parts(self, n: int) -> int:
        """Return how many partial sums n terms are split into."""

    @abstractmethod
    def _total(self, parts: int, fill: Fill) -> LazyScalar: ...

    def _sum(self, kernel: Callable[..., None], n: int, *arguments: Array | float) -> LazyScalar:
        return self._total(self.parts(n), lambda partial: kernel(partial, *arguments, n, partial.size))

    def of(self, partial: Array) -> LazyScalar:
        """Add up partial sums that a kernel has already written."""
        return self._total(partial.size, lambda to: self._kernels.sum_copied(to, partial, partial.size))

    def dot(self, x: Array, y: Array) -> LazyScalar:
        """Return sum(x y)."""
        return self._sum(self._kernels.sum_products, x.size, x, y)

    def weighted_squares(self, x: Array, weights: Array) -> LazyScalar:
        """Return sum(weights x^2)."""
        return self._sum(self._kernels.sum_weighted_squares, x.size, x, weights)

    def roots(self, x: Array) -> LazyScalar:
        """Return sum(sqrt(x))."""
        return self._sum(self._kernels.sum_roots, x.size, x)

    def poisson(self, z: Array, counts: Array, background: Array) -> LazyScalar:
        """Return the Poisson negative log-likelihood of the counts, with the mean z + background."""
        return self._sum(self._kernels.sum_poisson, z.size, z, counts, background, math.inf)

    def norm(self, x: Array) -> LazyScalar:
        """Return ||x||."""
        return self.dot(x, x).sqrt()

    def squared_distance(self, x: Array, y: Array) -> LazyScalar:
        """Return ||x - y||^2."""
        return self._sum(self._kernels.sum_squared_differences, x.size, x, y)

    def distance(self, x: Array, y: Array) -> LazyScalar:
        """Return ||x - y||."""
        return self.squared_distance(x, y).sqrt()

    def sampled_distance(self, x: Array, stride: int, sample: Array) -> LazyScalar:
        """Return ||x[::stride] - sample||."""
        return self._sum(self._kernels.sum_sampled_differences, sample.size, x, stride, sample).sqrt()

    def lengths(self, x: Array, components: int) -> LazyScalar:
        """Return the sum of the lengths of vectors that are stored as `components` planes."""
        return self._sum(self._kernels.sum_lengths, x.size // components, x, components)


class HostSums(Sums):
    """Reductions on a CPU, which are evaluated at once."""

    def parts(self, n: int) -> int:
        return min(n // _TERMS_PER_HOST_SUM + 1, _MAX_HOST_SUMS)

    def _total(self, parts: int, fill: Fill) -> LazyScalar:
        partial = np.empty(parts)
        fill(partial)
        return LazyScalar(float(partial[0] if parts == 1 else partial.sum()))


class DeviceSums(Sums):
    """Reductions on a GPU. The partial sums queue up in one buffer, which the first read fetches whole."""

    _MAX_PARTS = 1024  # thread blocks of one reduction
    _CAPACITY = 2**15  # partial sums in the buffer, which is enough for a whole convergence check

    def __init__(self, kernels: Kernels, cupy: CuPy) -> None:
        super().__init__(kernels)
        self._cupy = cupy
        self._used = 0
        self._arrived: list[np.ndarray] = []  # gets the present queue's content

    @cached_property
    def _buffer(self) -> Array:
        return self._cupy.zeros(self._CAPACITY, np.float64)

    def parts(self, n: int) -> int:
        return min(-(-n // BLOCK), self._MAX_PARTS)

    def _total(self, parts: int, fill: Fill) -> LazyScalar:
        if self._used + parts > self._CAPACITY:
            self._fetch()
        place = slice(self._used, self._used + parts)
        arrived = self._arrived
        fill(self._buffer[place])
        self._used += parts

        def read() -> float:
            if not arrived:
                self._fetch()
            return float(arrived[0][place].sum())

        return LazyScalar(read)

    def _fetch(self) -> None:
        self._kernels.flush()
        self._arrived.append(to_host(self._buffer[: self._used]))
        self._used = 0
        self._arrived = []
