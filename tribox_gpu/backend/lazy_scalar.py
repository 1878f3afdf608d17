"""Numbers that a device is still working out.

Reading a number back makes the host wait for a GPU. So a check first asks for all its sums, and reads them
afterwards: the first read then brings them all, in one transfer.
"""

import math
from collections.abc import Callable


class LazyScalar:
    """float() gives the value, which is worked out once."""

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
        return LazyScalar(lambda: math.sqrt(float(self)))
