"""NumPy reference versions of the kernels in spectral.cu."""

import numpy as np

from ..arrays import Array


def unfold(matrix: Array, precise: Array, y: Array, a: float, x: Array, rows: int, inner: int, n: int) -> None:
    unfolded = (y.ravel() + a * x.ravel()).reshape(-1, rows, inner).swapaxes(0, 1)
    precise[...] = matrix[...] = unfolded.reshape(matrix.shape)


def fold(out: Array, matrix: Array, overshoot: float, rows: int, inner: int, n: int) -> None:
    target = matrix.reshape(rows, -1, inner).swapaxes(0, 1).reshape(out.shape)
    out[...] = target + overshoot * (target - out)


def scale_eigenvectors(
    B: Array, vectors: Array, squares: Array, radius: float, shrink: int, by_rows: int, size: int, n: int
) -> None:
    values = np.sqrt(np.maximum(squares, 0))
    kept = np.divide(radius, values, out=np.ones(size), where=values > radius)
    factors = np.sqrt(1 - kept if shrink else kept)
    B[...] = vectors * (factors[:, None] if by_rows else factors)


def fit_in_basis(z: Array, rotated: Array, values: Array, step: float, n: int) -> None:
    z[...] = (rotated - values * z) * step * values / (1 + step * values * values)


def correct(x: Array, x_bar: Array, change: Array, n: int) -> None:
    x += change
    x_bar += 2 * change
