"""Sets, as functions that are zero inside and infinite outside."""

import math
from typing import Any

import numpy as np

from ..backend import Array, Backend, LazyScalar, Shape
from ..backend.arrays import as_numbers, number, real_array, require_broadcast, to_host
from ..backend.tensors import is_tensor
from .base import Function


def _bound(value: Any, missing: float, name: str) -> Any:
    if value is None:
        return missing
    value = as_numbers(value)
    bound = real_array(value, name, finite=False) if np.ndim(value) else np.float64(value)
    if np.isnan(bound).any() or (bound == -missing).any():
        raise ValueError(f"{name} holds NaN or {-missing}")
    return bound if bound.ndim else float(bound)


class Box(Function):
    """lower <= x <= upper. A bound is a number, an array that broadcasts to x, or None."""

    constraint = True

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower = _bound(lower, -math.inf, "lower")
        self.upper = _bound(upper, math.inf, "upper")
        self.uniform = isinstance(self.lower, float) and isinstance(self.upper, float)
        if np.any(self.lower > self.upper):
            raise ValueError("the box is empty: lower exceeds upper")

    @property
    def varying_bounds(self) -> int:
        """How many of the two differ from place to place."""
        return sum(bool(np.min(bound) != np.max(bound)) for bound in (self.lower, self.upper))

    def require_domain(self, shape: Shape) -> None:
        for bound in (self.lower, self.upper):
            require_broadcast(np.shape(bound), shape, "a bound")

    def slope_within(self) -> tuple[float, float]:
        """Between the bounds its derivative is the first number times x, plus the second."""
        return 0.0, 0.0

    def bounds(self, backend: Backend, shape: Shape) -> Array:
        """The lower and the upper, as two planes."""

        def planes() -> Array:
            return backend.clone(np.stack([np.broadcast_to(bound, shape) for bound in (self.lower, self.upper)]))

        return backend.cached((self, shape), planes)

    def prox_into(self, backend: Backend, out: Array, x: Array, step: float) -> None:
        if self.uniform:
            backend.kernels.clip(out, x, self.lower, self.upper, x.size)
        else:
            bounds = self.bounds(backend, x.shape)
            backend.kernels.clip_between(out, x, bounds[0], bounds[1], x.size)

    def value_on(self, backend: Backend, x: Array) -> LazyScalar:
        inside = backend.scratch("ball", x.shape)
        self.prox_into(backend, inside, x, 1.0)
        return LazyScalar(0.0 if backend.distance(inside, x) == 0 else math.inf)

    def conjugate_prox_into(self, backend: Backend, out: Array, y: Array, step: float) -> None:
        # Moreau's identity, in an order that leaves an exact zero wherever no bound is active.
        backend.scale(out, 1 / step, y)
        inside = backend.scratch("ball", y.shape)
        self.prox_into(backend, inside, out, 1.0)
        backend.combine(out, 1.0, out, -1.0, inside)
        backend.scale(out, step, out)

    def conjugate_on(self, backend: Backend, y: Array) -> float:
        bounds = self.bounds(backend, y.shape)
        return backend.dot(y, backend.xp.where(y > 0, bounds[1], backend.xp.where(y < 0, bounds[0], y)))

    def fingerprint(self) -> list[object]:
        return ["box", self.lower, self.upper]


class NonNegative(Box):
    """x >= 0."""

    def __init__(self) -> None:
        super().__init__(0.0)


class L2Ball(Function):
    """||x - centre|| <= radius. The centre is an array like x, or a number."""

    constraint = is_data = True

    def __init__(self, centre: Array | float, radius: float) -> None:
        self.centre = real_array(centre, "centre")
        self.radius = number(radius, "radius", at_least=0)
        self.shape = self.centre.shape or None
        self._tensors = tuple(filter(is_tensor, [centre]))
        if self.shape is None:
            self.centre = to_host(self.centre)

    def _centre_on(self, backend: Backend, shape: Shape) -> Array:
        return backend.cached(
            (self, shape), lambda: backend.array(self.centre if self.shape else np.full(shape, self.centre))
        )

    def value_on(self, backend: Backend, x: Array) -> LazyScalar:
        rounding = 8 * float(np.finfo(backend.dtype).eps) * (self.radius + backend.norm(x))
        return LazyScalar(
            0.0 if backend.distance(x, self._centre_on(backend, x.shape)) <= self.radius + rounding else math.inf
        )

    def prox_into(self, backend: Backend, out: Array, x: Array, step: float) -> None:
        centre = self._centre_on(backend, x.shape)
        share = backend.scratch("share", (1,))
        partial = backend.cached(("distance", x.size), lambda: backend.partial_sums(x.size))
        backend.kernels.sum_squared_differences(partial, x, centre, x.size, partial.size)
        backend.kernels.sum_for_ball(share, partial, partial.size, self.radius, 1)
        backend.kernels.shrink_towards(out, x, centre, share, x.size)

    def conjugate_on(self, backend: Backend, y: Array) -> float:
        return backend.dot(y, self._centre_on(backend, y.shape)) + self.radius * backend.norm(y)

    def data_size(self, backend: Backend) -> float:
        return backend.norm(backend.array(self.centre)) if self.shape else 0.0

    def arrays(self) -> list[Array]:
        return [self.centre] if self.shape else []

    def fingerprint(self) -> list[object]:
        return ["ball", self.centre if self.shape else float(self.centre), self.radius]


class DoubleWell(Box):
    """Within a box, push * sum x (level - x), which is least at zero and at the level. It is not convex."""

    constraint = convex = False

    def __init__(self, box: Box, level: float, strength: float) -> None:
        super().__init__(box.lower, box.upper)
        self.level = level
        self.strength = strength

    def slope_within(self) -> tuple[float, float]:
        return -2 * self.strength, self.strength * self.level

    def value_on(self, backend: Backend, x: Array) -> LazyScalar:
        return self.strength * (self.level * backend.lazy.lengths(x, 1) + -1.0 * backend.lazy.dot(x, x))

    def prox_into(self, backend: Backend, out: Array, x: Array, step: float) -> None:
        spread = 1 / max(1 - 2 * step * self.strength, 1e-3)  # away from the middle; a long step goes all the way
        middle = backend.cached((self, "middle"), lambda: backend.zeros(x.shape) + self.level / 2)
        backend.combine(out, spread, x, 1 - spread, middle)
        super().prox_into(backend, out, out, step)

    def fingerprint(self) -> list[object]:
        return [*super().fingerprint(), self.level, self.strength]
