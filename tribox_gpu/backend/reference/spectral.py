"""The twins of spectral.cu."""

import numpy as np
from numpy import ndarray as A


def unfold(matrix: A, precise: A, y: A, a: float, x: A, rows: int, inner: int, n: int) -> None:
    unfolded = (y.ravel() + a * x.ravel()).reshape(-1, rows, inner).swapaxes(0, 1)
    precise[...] = matrix[...] = unfolded.reshape(matrix.shape)


def fold(out: A, matrix: A, overshoot: float, rows: int, inner: int, n: int) -> None:
    target = matrix.reshape(rows, -1, inner).swapaxes(0, 1).reshape(out.shape)
    out[...] = target + overshoot * (target - out)


def scale_eigenvectors(
    B: A, vectors: A, squares: A, radius: float, shrink: int, by_rows: int, size: int, n: int
) -> None:
    values = np.sqrt(np.maximum(squares, 0))
    kept = np.divide(radius, values, out=np.ones(size), where=values > radius)
    factors = np.sqrt(1 - kept if shrink else kept)
    B[...] = vectors * (factors[:, None] if by_rows else factors)


def fit_in_basis(z: A, rotated: A, values: A, step: float, n: int) -> None:
    z[...] = (rotated - values * z) * step * values / (1 + step * values * values)


def correct(x: A, ahead: A, change: A, n: int) -> None:
    x += change
    ahead += 2 * change
