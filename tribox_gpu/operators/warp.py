"""Reading a volume on a grid that is turned against its own."""

import math

import numpy as np

from ..backend import Array, Backend, Shape
from .algebra import Composable


class Warp(Composable):
    """result[j] = x at the place `matrix` @ (j, 1), by linear interpolation, with zeros outside.

    It changes one index at a time, so each of its three passes, and each one's transpose, gathers along one axis.
    The matrix must be led by its diagonal, as that of a turn by up to about 55 degrees is.
    """

    def __init__(self, shape: Shape, result: Shape, matrix: np.ndarray) -> None:
        super().__init__(shape, result)
        self.matrix, self._shapes = matrix, [(*result[:k], *shape[k:]) for k in range(4)]
        if max(map(math.prod, self._shapes)) >= 2**31:
            raise ValueError(f"an oblique scan may have up to 2^31 voxels at the result's size, not shape {result}")
        # After k passes the first k indices are the result's, and the others still those of x.
        indices = [np.vstack([np.eye(4)[:k], matrix[k:]]) for k in range(4)]
        self._places = [(indices[k] @ np.linalg.inv(indices[k + 1]))[k] for k in range(3)]

    def _pass(self, be: Backend, out: Array, x: Array, axis: int, transposed: bool) -> None:
        place, sharpness = self._places[axis], 1.0
        source, target = self._shapes[axis : axis + 2]
        if transposed:  # the same tent, around the place solved for the other index
            sharpness, source, target = abs(place[axis]), target, source
            place = np.where(np.arange(4) == axis, 1, -place) / place[axis]
        taps = math.ceil(2 / sharpness)
        be.kernels.shear(out, x, *place.tolist(), sharpness, taps, axis, source[axis], *target[1:], math.prod(target))

    def _passes(self, be: Backend, out: Array, x: Array, transposed: bool) -> None:
        size = max(map(math.prod, self._shapes[1:3]))
        for step, axis in enumerate((2, 1, 0) if transposed else (0, 1, 2)):
            shape = self._shapes[axis + (not transposed)]
            target = out if step == 2 else be.scratch(("sheared", step), (size,))[: math.prod(shape)]
            self._pass(be, target, x, axis, transposed)
            x = target

    def forward_into(self, be: Backend, out: Array, x: Array) -> None:
        self._passes(be, out, x, False)

    def adjoint_into(self, be: Backend, out: Array, y: Array) -> None:
        self._passes(be, out, y, True)

    def identity(self) -> list[object]:
        return ["warp", self.domain_shape, self.range_shape, self.matrix]

    def working_bytes(self, be: Backend) -> float:
        return 2 * max(map(math.prod, self._shapes[1:3])) * be.dtype.itemsize
