"""What a computation runs on: one device, one dtype, its kernels and its working memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .arrays import Array, Shape
from .protocols import Kernels
from .sums import Sums

T = TypeVar("T")
Work = Callable[[], None]


class Repeater:
    """Does work that comes again and again, as fast as the device can repeat it. The work may only launch kernels."""

    stale = True  # set this when the numbers in the work of `run` have changed

    def run(self, work: Work, times: int = 1) -> None:
        """For the one piece of work that comes most often. Its Python is skipped unless it is `stale`."""
        for _ in range(times):
            work()

    def as_one(self, work: Callable[[], T]) -> T:
        """For work whose Python must run each time, such as a check, which asks for sums."""
        return work()


class Backend(ABC):
    """Made for one solve or one call, and used inside `with`. Every array that it takes is dense and its own."""

    xp: Any
    device: str
    code_path: str
    kernels: Kernels
    lazy: Sums  # sums that do not wait for the device until they are read
    on_gpu = False
    is_reference = False  # the NumPy reference code runs in place of compiled kernels

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype: np.dtype = np.dtype(dtype)
        self._cache: dict[Hashable, Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._cache.clear()

    @abstractmethod
    def array(self, data: Array, dtype: DTypeLike | None = None) -> Array:
        """`data` on this device, dense. It may be `data` itself, so never write to it."""

    @abstractmethod
    def free_memory(self) -> int: ...

    def repeater(self) -> Repeater:
        return Repeater()

    def synchronize(self) -> None:
        return None

    @property
    def fft(self) -> ModuleType:
        return self.xp.fft

    def small_matrices(self) -> AbstractContextManager[None]:
        """Marks a stretch in which small dense products alternate with kernels."""
        return nullcontext()

    def eigh(self, matrix: Array, checked: bool) -> tuple[Array, Array]:
        """Unless `checked`, a GPU does not wait a second time to learn whether it converged."""
        return self.xp.linalg.eigh(matrix)

    def require_memory(self, needed: float, what: str) -> None:
        if needed > 2**26 and needed > (free := self.free_memory()):
            raise MemoryError(
                f"{what} needs about {needed / 1e9:.3g} GB, but {free / 1e9:.3g} GB is free on {self.device}: "
                "use float32, a smaller image or binned data"
            )

    def zeros(self, shape: Shape | int) -> Array:
        return self.xp.zeros(shape, self.dtype)

    def clone(self, data: Array) -> Array:
        return self.array(data).copy()

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` returned the first time. It lives as long as any graph that points into it."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def persistent(self, make: Callable[[], T]) -> T:
        """What `make` returns outlives this backend, and any stream may read its arrays from now on."""
        return make()

    def scratch(self, key: Hashable, shape: Shape) -> Array:
        """A buffer that starts as zeros and is shared by all callers with the same key and shape."""
        return self.cached((key, shape), lambda: self.zeros(shape))

    def copy(self, out: Array, x: Array) -> None:
        self.kernels.scale(out, 1.0, x, out.size)

    def scale(self, out: Array, a: float, x: Array) -> None:
        self.kernels.scale(out, a, x, out.size)

    def combine(self, out: Array, *terms: float | Array) -> None:
        """out = a x + b y (+ c z), given a, x, b, y (, c, z)."""
        (self.kernels.combine if len(terms) == 4 else self.kernels.combine3)(out, *terms, out.size)

    def partial_sums(self, n: int) -> Array:
        return self.xp.zeros(self.lazy.parts(n), np.float64)

    def dot(self, x: Array, y: Array) -> float:
        return float(self.lazy.dot(x, y))

    def norm(self, x: Array) -> float:
        return float(self.lazy.norm(x))

    def distance(self, x: Array, y: Array) -> float:
        return float(self.lazy.distance(x, y))
