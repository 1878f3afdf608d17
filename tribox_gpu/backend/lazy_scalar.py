"""Scalars that a device is still computing.

Reading a number back makes the host wait for the GPU. So a convergence check first requests all its reductions, and
reads them afterwards. The first read then fetches them all in one transfer.
"""

import math
from collections.abc import Callable


class LazyScalar:
    """A number that is evaluated once, when `float()` is first called on it."""

    def __init__(self, value: float | Callable[[], float]) -> None:
        self._value = value

    def __float__(self) -> float:
        if callable(self._value):
            self._value = self._value()
        return float(self._value)

    def __add__(self, other: "LazyScalar") -> "LazyScalar":
        return LazyScalar(lambda: float(self) + float(other))

    def __rmul__(self, factor: float) -> "LazyScalar":
        return LazyScalar(lambda: factor * float(self))

    def sqrt(self) -> "LazyScalar":
        """Return the square root, without evaluating anything."""
        return LazyScalar(lambda: math.sqrt(float(self)))
