"""NumPy reference versions of the kernels in slices.cu."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..arrays import Array

POSE_SIZE = 36


def _weights(
    pose: Array, gaussian: int, sides: tuple[int, ...], rows: int, columns: int
) -> Iterator[tuple[Array, Array]]:
    """Yield, for each offset in the box about a pixel, every pixel's voxel at that offset and its weight."""
    to_slice, to_volume = pose[:24].astype(np.float64).reshape(2, 3, 4)
    reach, slope, extent, count = pose[24:].astype(np.float64).reshape(4, 3, 1)
    pixels = np.indices((1, rows, columns)).reshape(3, -1)
    first = np.floor(to_volume[:, :3] @ pixels + to_volume[:, 3:] - extent + 1).clip(0).astype(int)
    for step in itertools.product(*(range(int(side)) for side in count[:, 0])):
        voxels = first + np.array(step)[:, None]
        rise = ((reach - np.abs(to_slice[:, :3] @ voxels + to_slice[:, 3:] - pixels)) * slope).clip(0)
        across = rise[0] ** 3 - 4 * (rise[0] - 1).clip(0) ** 3 if gaussian else rise[0].clip(max=1)
        inside = (sides > voxels.T).all(axis=1)
        yield np.ravel_multi_index(tuple(voxels), sides, mode="clip"), inside * across * rise[1:].clip(max=1).prod(0)


def sample_slices(
    out: Array,
    totals: Array,
    x: Array,
    poses: Array,
    gaussian: int,
    side0: int,
    side1: int,
    side2: int,
    rows: int,
    columns: int,
    n: int,
) -> None:
    for slice, pose in enumerate(poses.reshape(-1, POSE_SIZE)):
        sums, total = np.zeros((2, rows * columns))
        for voxels, weights in _weights(pose, gaussian, (side0, side1, side2), rows, columns):
            sums += weights * x.reshape(-1)[voxels]
            total += weights
        out.reshape(-1, rows * columns)[slice] = sums / np.where(total > 0, total, 1)
        totals.reshape(-1, rows * columns)[slice] = total


def sample_slices_adjoint(
    out: Array,
    y: Array,
    poses: Array,
    band: Array,
    gaussian: int,
    adds: int,
    slices: int,
    rows: int,
    columns: int,
    side1: int,
    side2: int,
    n: int,
) -> None:
    if not adds:
        out[...] = 0
    for pixels, pose in zip(y.reshape(slices, -1), poses.reshape(-1, POSE_SIZE), strict=True):
        for voxels, weights in _weights(pose, gaussian, (n // (side1 * side2), side1, side2), rows, columns):
            np.add.at(out.reshape(-1), voxels, weights * pixels)
