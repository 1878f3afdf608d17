"""Norms times a weight, and Huber's smoothing of them. The conjugate of each is finite only in a ball."""

import math
from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from ..backend import Array, Backend, LazyScalar, Shape
from ..backend.arrays import as_numbers, count, number, real_array, require_broadcast
from ..backend.tensors import is_tensor
from .base import Function, Smooth


class Norm(Function):
    def __init__(self, weight: float = 1.0) -> None:
        self.weight = number(weight, "weight", at_least=0)

    @abstractmethod
    def project(self, backend: Backend, out: Array, y: Array, radius: float) -> None:
        """Onto a ball of the dual norm."""

    @abstractmethod
    def dual_norm(self, backend: Backend, y: Array) -> float: ...

    def prox_into(self, backend: Backend, out: Array, x: Array, step: float) -> None:
        inside = backend.scratch("ball", x.shape)
        self.project(backend, inside, x, step * self.weight)
        backend.combine(out, 1.0, x, -1.0, inside)

    def conjugate_prox_into(self, backend: Backend, out: Array, y: Array, step: float) -> None:
        self.project(backend, out, y, self.weight)

    def conjugate_on(self, backend: Backend, y: Array) -> float:
        return 0.0

    def nearest_dual(self, backend: Backend, y: Array) -> Array:
        inside = backend.scratch("range", y.shape)
        self.project(backend, inside, y, self.weight)
        return inside

    def dual_share(self, backend: Backend, y: Array) -> float:
        size = self.dual_norm(backend, y)
        return self.weight / size if size > self.weight else 1.0

    def fingerprint(self) -> list[object]:
        return [type(self).__name__, *sorted(vars(self).items())]


class Lengths(Norm):
    """A sum over entries or vectors. An array of weights is kept as its largest, `weight`, times `shares`."""

    isotropic: bool
    shares: np.ndarray | None = None

    def __init__(self, weight: float | ArrayLike = 1.0) -> None:
        given = as_numbers(weight)
        if np.ndim(given):
            weights = real_array(given, "weight").astype(np.float64)
            if weights.min() < 0:
                raise ValueError(f"weights must not be negative, but the least is {weights.min():g}")
            given = weights.max()
            self.shares = weights / (given or 1.0)
            self._tensors = tuple(filter(is_tensor, [weight]))
        super().__init__(given)

    @abstractmethod
    def _places(self, shape: Shape) -> Shape:
        """The shape that has one element for each entry or vector."""

    def _split(self, shape: Shape) -> tuple[int, int]:
        """Into components and vectors."""
        vectors = math.prod(self._places(shape))
        return math.prod(shape) // vectors, vectors

    def _shares_on(self, backend: Backend, shape: Shape) -> Array:
        shares = self.shares
        assert shares is not None
        return backend.cached(
            (self, shape), lambda: backend.clone(np.broadcast_to(shares, self._places(shape))).reshape(-1)
        )

    def require_domain(self, shape: Shape) -> None:
        require_broadcast(np.shape(self.shares), self._places(shape), "weight")  # type: ignore[arg-type]

    def value_on(self, backend: Backend, x: Array) -> LazyScalar:
        components, vectors = self._split(x.shape)
        if self.shares is not None:
            weighted = backend.scratch("ball", x.shape).reshape(components, -1)
            planes = x.reshape(components, -1)
            for k in range(components):
                backend.kernels.multiply(weighted[k], planes[k], self._shares_on(backend, x.shape), vectors)
            x = weighted
        return self.weight * backend.lazy.lengths(x, components)

    def project(self, backend: Backend, out: Array, y: Array, radius: float) -> None:
        if self.shares is not None:
            backend.kernels.project_balls(
                out, y, radius, self._shares_on(backend, y.shape), True, *self._split(y.shape)
            )
        elif self.isotropic:
            backend.kernels.project_balls(out, y, radius, y, False, *self._split(y.shape))
        else:
            backend.kernels.clip(out, y, -radius, radius, y.size)

    def dual_norm(self, backend: Backend, y: Array) -> float:
        lengths = (
            backend.xp.sqrt((y * y).reshape(self._split(y.shape)).sum(axis=0)) if self.isotropic else abs(y).ravel()
        )
        if self.shares is not None:
            lengths = lengths / backend.xp.maximum(self._shares_on(backend, y.shape), 1e-30)
        return float(lengths.max())

    def dual_size(self, shape: Shape) -> float:
        mean_square = 1.0 if self.shares is None else float(np.square(self.shares).mean())
        return self.weight * math.sqrt(self._split(shape)[1] * mean_square)

    def fingerprint(self) -> list[object]:
        if self.shares is None:
            return super().fingerprint()
        return [type(self).__name__, self.weight, self.shares, getattr(self, "components", None)]


class L1(Lengths):
    """The sum of weight * |x|, where the weight is a number or an array that broadcasts to x.

    With B = Gradient it is anisotropic TV.
    """

    isotropic = False

    def _places(self, shape: Shape) -> Shape:
        return shape

    def prox_into(self, backend: Backend, out: Array, x: Array, step: float) -> None:
        if self.shares is None:
            backend.kernels.soft_threshold(out, x, step * self.weight, x.size)
        else:
            super().prox_into(backend, out, x, step)


class L21(Lengths):
    """The sum of weight * the length of each vector x[:, i, ...]. With B = Gradient it is isotropic TV.

    The weight is a number, or an array that broadcasts to x[0]. A flat x, such as a matrix's output, is read as
    `components` equal blocks, one after the other.
    """

    isotropic = True

    def __init__(self, weight: float | ArrayLike = 1.0, components: int | None = None) -> None:
        super().__init__(weight)
        self.components = None if components is None else count(components, "components")

    def require_domain(self, shape: Shape) -> None:
        if self.components is None and len(shape) < 2:
            raise ValueError(f"L21 cannot tell the vectors in shape {shape}: give L21(weight, components=...)")
        if self.components and math.prod(shape) % self.components:
            raise ValueError(f"shape {shape} does not split into {self.components} components")
        super().require_domain(shape)

    def _places(self, shape: Shape) -> Shape:
        if self.components is None or (self.components == shape[0] and len(shape) > 1):
            return shape[1:]
        vectors = math.prod(shape) // self.components
        return self.shares.shape if self.shares is not None and self.shares.size == vectors else (vectors,)


class Huber(Smooth):
    """weight * the sum of t^2 / (2 delta) up to delta, and of t - delta / 2 beyond.

    t is the size of each entry, or if `isotropic` the length of each vector along axis 0. With B = Gradient it is a TV
    that leaves gentle slopes smooth.
    """

    def __init__(self, weight: float, delta: float, isotropic: bool = False) -> None:
        self.weight = number(weight, "weight", at_least=0)
        self.delta = number(delta, "delta", above=0)
        self.isotropic = bool(isotropic)
        self._norm = (L21 if isotropic else L1)(self.weight)

    def require_domain(self, shape: Shape) -> None:
        if self.isotropic and len(shape) < 2:
            raise ValueError(f"an isotropic Huber needs vectors along axis 0, but gets shape {shape}")

    def _clipped(self, backend: Backend, out: Array, x: Array, slope: float, radius: float) -> Array:
        backend.scale(out, slope, x)
        self._norm.project(backend, out, out, radius)
        return out

    def kept_share(self, step: float) -> float:
        """What the conjugate's prox leaves of y, before it projects that."""
        return self.weight / (self.weight + step * self.delta)

    def value_on(self, backend: Backend, x: Array) -> LazyScalar:
        slopes = self._clipped(backend, backend.scratch("ball", x.shape), x, 1 / self.delta, 1.0)
        return self.weight * (backend.lazy.dot(slopes, x) + -self.delta / 2 * backend.lazy.dot(slopes, slopes))

    def gradient_into(self, backend: Backend, out: Array, x: Array) -> None:
        self._clipped(backend, out, x, self.weight / self.delta, self.weight)

    def lipschitz_on(self, backend: Backend) -> float:
        return self.weight / self.delta

    def prox_into(self, backend: Backend, out: Array, x: Array, step: float) -> None:
        reach = step * self.weight
        move = self._clipped(backend, backend.scratch("ball", x.shape), x, reach / (reach + self.delta), reach)
        backend.combine(out, 1.0, x, -1.0, move)

    def conjugate_prox_into(self, backend: Backend, out: Array, y: Array, step: float) -> None:
        self._clipped(backend, out, y, self.kept_share(step), self.weight)

    def conjugate_on(self, backend: Backend, y: Array) -> float:
        return self.delta / (2 * self.weight) * backend.dot(y, y) if self.weight else 0.0

    def nearest_dual(self, backend: Backend, y: Array) -> Array:
        return self._norm.nearest_dual(backend, y)

    def dual_share(self, backend: Backend, y: Array) -> float:
        return self._norm.dual_share(backend, y)

    def dual_size(self, shape: Shape) -> float:
        return self._norm.dual_size(shape)

    def fingerprint(self) -> list[object]:
        return ["huber", self.weight, self.delta, self.isotropic]
