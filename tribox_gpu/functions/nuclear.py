"""The nuclear norm."""

import math

import numpy as np

from ..backend import Array, Backend, LazyScalar, Shape
from ..backend.arrays import count
from .regularizers import Norm

_LARGEST_SVD = 2**20  # elements; beyond this the value comes from the Gram matrix too


class Unfolding:
    """An array as a matrix with one axis for a side, and the buffers to change its singular values in.

    That goes through the eigenvectors of the smaller Gram matrix. This squares the condition number, so it is
    formed and factored in float64.
    """

    def __init__(self, backend: Backend, shape: Shape, axis: int) -> None:
        n = math.prod(shape)
        side = shape[axis]
        last = axis == len(shape) - 1
        sides = (n // side, side) if last else (side, n // side)
        # Only a middle axis makes the elements change places.
        self.layout = (1, n, n) if last or axis == 0 else (side, math.prod(shape[axis + 1 :]), n)
        self.backend = backend
        self.wide = sides[0] <= sides[1]
        small = min(sides)
        self.matrix = backend.scratch("unfolded", (n,)).reshape(sides)
        self.result = backend.scratch("rescaled", (n,)).reshape(sides)
        self.precise = self.matrix
        if backend.dtype != np.float64:
            self.precise = backend.cached(("precise", n), lambda: backend.xp.zeros(n, np.float64)).reshape(sides)
        self.gram = backend.cached(("Gram", small), lambda: backend.xp.zeros((small, small), np.float64))
        self.factor = backend.scratch("factor", (small, small))
        self.mixing = backend.scratch("mixing", (small, small))

    def load(self, y: Array, a: float, x: Array) -> None:
        """The matrix becomes the unfolding of y + a x."""
        self.backend.kernels.unfold(self.matrix, self.precise, y, a, x, *self.layout)

    def spectrum(self, checked: bool = True) -> tuple[Array, Array]:
        """The squares of the singular values, and the singular vectors of the shorter side."""
        rows = self.precise if self.wide else self.precise.T
        self.backend.xp.dot(rows, rows.T, out=self.gram)
        return self.backend.eigh(self.gram, checked)

    def rescale(self, out: Array, radius: float, shrink: bool, overshoot: float = 0.0, checked: bool = True) -> None:
        """Cut the singular values off at `radius`, or with `shrink` lower them by it. `out` moves to the result."""
        backend = self.backend
        squares, vectors = self.spectrum(checked)
        by_rows = not vectors.flags.c_contiguous  # as cuSOLVER leaves them
        dense = vectors.T if by_rows else vectors
        backend.kernels.scale_eigenvectors(self.factor, dense, squares, radius, shrink, by_rows, len(dense), dense.size)
        columns = self.factor.T if by_rows else self.factor
        backend.xp.dot(columns, columns.T, out=self.mixing)
        if self.wide:
            backend.xp.dot(self.mixing, self.matrix, out=self.result)
        else:
            backend.xp.dot(self.matrix, self.mixing, out=self.result)
        backend.kernels.fold(out, self.result, overshoot, *self.layout)


class Nuclear(Norm):
    """weight * the sum of the singular values of a matrix, or of an array unfolded with `axis` as its rows."""

    capturable = False

    def __init__(self, weight: float = 1.0, axis: int | None = None) -> None:
        super().__init__(weight)
        self.axis = None if axis is None else count(axis, "axis", at_least=0)

    def require_domain(self, shape: Shape) -> None:
        if len(shape) < 2 or (self.axis is None and len(shape) > 2) or (self.axis or 0) >= len(shape):
            raise ValueError(f"Nuclear needs a matrix, or an axis to unfold along: got shape {shape}, axis={self.axis}")

    def _unfolded(self, backend: Backend, x: Array) -> Unfolding:
        unfolding = Unfolding(backend, x.shape, self.axis or 0)
        unfolding.load(x, 0.0, x)
        return unfolding

    def prox_into(self, backend: Backend, out: Array, x: Array, step: float) -> None:
        self._unfolded(backend, x).rescale(out, step * self.weight, shrink=True)

    def project(self, backend: Backend, out: Array, y: Array, radius: float) -> None:
        self._unfolded(backend, y).rescale(out, radius, shrink=False)

    def value_on(self, backend: Backend, x: Array) -> LazyScalar:
        unfolding = self._unfolded(backend, x)
        if x.size > _LARGEST_SVD:
            return self.weight * backend.lazy.of(backend.xp.sqrt(backend.xp.maximum(unfolding.spectrum()[0], 0)))
        tall = unfolding.precise.T if unfolding.wide else unfolding.precise
        return self.weight * backend.lazy.of(backend.xp.linalg.svd(tall, compute_uv=False))

    def dual_norm(self, backend: Backend, y: Array) -> float:
        return math.sqrt(max(float(self._unfolded(backend, y).spectrum()[0].max()), 0.0))

    def dual_size(self, shape: Shape) -> float:
        rows = shape[self.axis or 0]
        return self.weight * math.sqrt(min(rows, math.prod(shape) // rows))

    def dense_work(self, shape: Shape) -> int:
        return math.prod(shape)
