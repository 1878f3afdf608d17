"""Norms times a weight. The conjugate of each is the indicator of a ball, so its prox is a projection."""

import math
from abc import abstractmethod

from ..backend import Array, Backend, Later, Shape
from ..backend.arrays import count, number
from .base import Function


class Norm(Function):
    def __init__(self, weight: float = 1.0) -> None:
        self.weight = number(weight, "weight", at_least=0)

    @abstractmethod
    def project(self, be: Backend, out: Array, y: Array, radius: float) -> None:
        """Onto a ball of the dual norm."""

    @abstractmethod
    def dual_norm(self, be: Backend, y: Array) -> float: ...

    def prox_into(self, be: Backend, out: Array, x: Array, step: float) -> None:
        self.project(be, inside := be.scratch("ball", x.shape), x, step * self.weight)
        be.combine(out, 1.0, x, -1.0, inside)

    def conjugate_prox_into(self, be: Backend, out: Array, y: Array, step: float) -> None:
        self.project(be, out, y, self.weight)

    def conjugate_on(self, be: Backend, y: Array) -> float:
        return 0.0

    def identity(self) -> list[object]:
        return [type(self).__name__, *sorted(vars(self).items())]


class L1(Norm):
    """weight * sum |x|. With B = Gradient it is anisotropic TV."""

    def value_on(self, be: Backend, x: Array) -> Later:
        return self.weight * be.later.lengths(x, 1)

    def prox_into(self, be: Backend, out: Array, x: Array, step: float) -> None:
        be.kernels.soft_threshold(out, x, step * self.weight, x.size)

    def project(self, be: Backend, out: Array, y: Array, radius: float) -> None:
        be.kernels.clip(out, y, -radius, radius, y.size)

    def dual_norm(self, be: Backend, y: Array) -> float:
        return float(abs(y).max())

    def dual_size(self, shape: Shape) -> float:
        return self.weight * math.sqrt(math.prod(shape))


class L21(Norm):
    """weight * the sum of the lengths of the vectors x[:, i, ...]. With B = Gradient it is isotropic TV.

    A flat x, such as a matrix's output, is read as `components` equal blocks, one after the other.
    """

    def __init__(self, weight: float = 1.0, components: int | None = None) -> None:
        super().__init__(weight)
        self.components = None if components is None else count(components, "components")

    def require_domain(self, shape: Shape) -> None:
        if self.components is None and len(shape) < 2:
            raise ValueError(f"L21 cannot tell the vectors in shape {shape}: give L21(weight, components=...)")
        if self.components and math.prod(shape) % self.components:
            raise ValueError(f"shape {shape} does not split into {self.components} components")

    def _split(self, shape: Shape) -> tuple[int, int]:
        components = self.components or shape[0]
        return components, math.prod(shape) // components

    def value_on(self, be: Backend, x: Array) -> Later:
        return self.weight * be.later.lengths(x, self._split(x.shape)[0])

    def project(self, be: Backend, out: Array, y: Array, radius: float) -> None:
        be.kernels.project_balls(out, y, radius, *self._split(y.shape))

    def dual_norm(self, be: Backend, y: Array) -> float:
        return math.sqrt(float((y * y).reshape(self._split(y.shape)).sum(axis=0).max()))

    def dual_size(self, shape: Shape) -> float:
        return self.weight * math.sqrt(self._split(shape)[1])
