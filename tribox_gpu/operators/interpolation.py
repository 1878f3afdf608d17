"""Interpolation along one axis, as dense matrices. Pixel k is centred on k, and the edges are mirrored."""

import math
from collections.abc import Sequence

import numpy as np

from ..backend import Array, Backend
from ..backend.arrays import namespace
from .resample import Separable


def cubic_matrix(centres: np.ndarray, length: int) -> np.ndarray:
    """Return the matrix of cubic spline interpolation of `length` pixels at `centres`."""
    from scipy.ndimage import map_coordinates

    columns = [map_coordinates(unit, [centres], order=3, mode="reflect") for unit in np.eye(length)]
    return np.column_stack(columns)


def zero_filling_matrix(centres: np.ndarray, length: int) -> np.ndarray:
    """Return the matrix of band-limited interpolation of `length` pixels, as by zero-filling k-space."""
    frequencies = np.pi * np.arange(length) / length
    at_pixels = np.cos(np.outer(np.arange(length) + 0.5, frequencies))
    at_centres = np.cos(np.outer(centres + 0.5, frequencies))
    scales = np.where(frequencies > 0, 2, 1) / length
    return (at_centres * scales) @ at_pixels.T


def voxel_mean_matrix(centres: np.ndarray, length: int, width: float) -> np.ndarray:
    """Return the matrix that averages `length` pixels over voxels of that width at `centres`.

    The cumulative sum of the pixels is interpolated by a cubic spline. So a voxel of whole pixels is their plain mean,
    and one that lies between pixels is hardly blurred.
    """
    from scipy.interpolate import CubicSpline

    edges = np.arange(length + 1) - 0.5
    running_sum = CubicSpline(edges, np.tri(length + 1, length, -1))
    centres = np.clip(centres, edges[0], edges[-1])
    lower = np.maximum(centres - width / 2, edges[0])
    upper = np.minimum(centres + width / 2, edges[-1])
    return (running_sum(upper) - running_sum(lower)) / (upper - lower)[:, None]


def along_axis(matrix: Array, image: Array, axis: int) -> Array:
    """Multiply each line of the image along that axis by a matrix. Both are on one device."""
    xp = namespace(image)
    if axis == image.ndim - 1:
        return xp.tensordot(image, matrix.T, 1)
    return xp.ascontiguousarray(xp.moveaxis(xp.tensordot(matrix, image, (1, axis)), 0, axis))


class DenseSeparable(Separable):
    """The Kronecker product of dense matrices, one for each axis, applied by BLAS."""

    capturable = False

    def __init__(self, matrices: Sequence[np.ndarray]) -> None:
        from scipy.sparse import csr_array

        super().__init__([csr_array(matrix) for matrix in matrices])

    def _find_norm(self, backend: Backend) -> float:
        return math.prod(float(np.linalg.norm(self.matrices[axis].toarray(), 2)) for axis in self._active)

    def _sweep(self, backend: Backend, out: Array, x: Array, transposed: bool) -> None:
        def upload() -> dict[int, Array]:
            return {axis: backend.array(self.matrices[axis].toarray()) for axis in self._active}

        x = x.reshape(self.range_shape if transposed else self.domain_shape)
        for axis, matrix in self.on_device(backend, upload).items():
            x = along_axis(matrix.T if transposed else matrix, x, axis)
        backend.copy(out, x)
