"""Norms times a weight. The conjugate of each is the indicator of a ball, so its prox is a projection."""

import functools
import math
import operator
from abc import abstractmethod
from typing import Any

import numpy as np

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

    def identity(self) -> list[Any]:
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


class Nuclear(Norm):
    """weight * the sum of the singular values of a matrix, or of an array unfolded with `axis` as its rows.

    The prox goes through the eigenvectors of the smaller Gram matrix. That squares the condition number,
    so it is formed and factored in float64.
    """

    capturable = False
    _CHUNK = 2**20  # elements converted to float64 at a time

    def __init__(self, weight: float = 1.0, axis: int | None = None) -> None:
        super().__init__(weight)
        self.axis = None if axis is None else count(axis, "axis", at_least=0)

    def require_domain(self, shape: Shape) -> None:
        if len(shape) < 2 or (self.axis is None and len(shape) > 2) or (self.axis or 0) >= len(shape):
            raise ValueError(f"Nuclear needs a matrix, or an axis to unfold along: got shape {shape}, axis={self.axis}")

    def _unfold(self, be: Backend, x: Array) -> tuple[Array, bool]:
        """The unfolding, transposed if that makes it wide, and whether it was."""
        axis = self.axis or 0
        matrix = be.xp.moveaxis(x, axis, 0).reshape(x.shape[axis], -1)
        return (matrix.T, True) if matrix.shape[0] > matrix.shape[1] else (matrix, False)

    def _spectrum(self, be: Backend, wide: Array) -> tuple[Array, Array]:
        """Singular values and left singular vectors."""
        width = max(self._CHUNK // wide.shape[0], 256)
        chunks = (wide[:, k : k + width].astype(np.float64, copy=False) for k in range(0, wide.shape[1], width))
        squares, vectors = be.eigh(functools.reduce(operator.add, (chunk @ chunk.T for chunk in chunks)))
        return be.xp.sqrt(be.xp.maximum(squares, 1e-300)), vectors

    def _rescale(self, be: Backend, out: Array, x: Array, radius: float, shrink: bool) -> None:
        wide, transposed = self._unfold(be, x)
        values, vectors = self._spectrum(be, wide)
        factors = be.xp.minimum(radius / values, 1.0)
        mixing = ((vectors * (1 - factors if shrink else factors)) @ vectors.T).astype(be.dtype)
        target = be.xp.moveaxis(out.reshape(x.shape), self.axis or 0, 0)
        target[...] = (wide.T @ mixing if transposed else mixing @ wide).reshape(target.shape)

    def prox_into(self, be: Backend, out: Array, x: Array, step: float) -> None:
        self._rescale(be, out, x, step * self.weight, True)

    def project(self, be: Backend, out: Array, y: Array, radius: float) -> None:
        self._rescale(be, out, y, radius, False)

    def value_on(self, be: Backend, x: Array) -> Later:
        wide = self._unfold(be, x)[0]
        if x.size > self._CHUNK:
            return self.weight * be.later.of(self._spectrum(be, wide)[0])
        return self.weight * be.later.of(be.xp.linalg.svd(wide.T.astype(np.float64), compute_uv=False))

    def dual_norm(self, be: Backend, y: Array) -> float:
        return float(self._spectrum(be, self._unfold(be, y)[0])[0].max())

    def dual_size(self, shape: Shape) -> float:
        rows = shape[self.axis or 0]
        return self.weight * math.sqrt(min(rows, math.prod(shape) // rows))

    def dense_work(self, shape: Shape) -> int:
        return math.prod(shape)
