"""NumPy reference versions of the kernels in warp.cu."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array

MAPS = 20


def take_views(
    own_poses: Array,
    own_maps: Array,
    places: Array,
    poses: Array,
    maps: Array,
    kinds: Array,
    kind: int,
    chosen: Array,
    n: int,
) -> None:
    views = chosen.clip(0)
    places[:n] = np.where((chosen >= 0) & (kinds[views] == kind), np.arange(n), -1)
    own_poses[:n] = poses[views]
    own_maps[:n] = maps[views]


def _matrices(
    maps: Array,
    warped_views: Array,
    plain_views: Array,
    count: int,
    rows: int,
    bins: int,
    plain_rows: int,
    plain_bins: int,
) -> Iterator[tuple[int, int, Any]]:
    """Yield each view's index in the warped and the plain projections, and the matrix from plain to warped pixels."""
    import scipy.sparse

    pixels = np.vstack([np.indices((rows, bins)).reshape(2, -1), np.ones(rows * bins)])
    for k in np.flatnonzero((warped_views[:count] >= 0) & (plain_views[:count] >= 0)):
        down, along, depth = maps[k, :9].reshape(3, 3).astype(np.float64) @ pixels
        down = down / depth.clip(1e-6)
        along = along / depth.clip(1e-6)
        row = np.floor(down) + np.c_[[0, 0, 1, 1]]
        bin = np.floor(along) + np.c_[[0, 1, 0, 1]]
        inside = (row >= 0) & (row < plain_rows) & (bin >= 0) & (bin < plain_bins)
        shares = (1 - np.abs(down - row)) * (1 - np.abs(along - bin))
        entries = (np.nonzero(inside)[1], (row * plain_bins + bin)[inside].astype(int))
        shape = (rows * bins, plain_rows * plain_bins)
        yield warped_views[k], plain_views[k], scipy.sparse.csr_array((shares[inside], entries), shape=shape)


def warp_views(warped: Array, plain: Array, *tables_and_sizes: Any) -> None:
    for own, other, matrix in _matrices(*tables_and_sizes[:-1]):
        warped.reshape(-1, matrix.shape[0])[own] = matrix @ plain.reshape(-1, matrix.shape[1])[other]


def unwarp_views(plain: Array, warped: Array, *tables_and_sizes: Any) -> None:
    for own, other, matrix in _matrices(*tables_and_sizes[:-1]):
        plain.reshape(-1, matrix.shape[1])[other] = matrix.T @ warped.reshape(-1, matrix.shape[0])[own]
