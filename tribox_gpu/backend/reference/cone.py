"""NumPy reference versions of the kernels in cone.cu."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array

PADDING = 3
BINS_AT_ONCE = 3
POSE = 10


def voxel_columns_size(slices: int, voxel_columns: int) -> int:
    return PADDING + voxel_columns * (slices + PADDING)


def padded_shape(rows: int, bins: int) -> tuple[int, int]:
    return rows + 2 * PADDING, bins + BINS_AT_ONCE - 1


@dataclass(frozen=True)
class _View:
    """The footprints of the voxels in one view.

    A sparse matrix takes voxel columns to detector bins. Along a voxel column, slice k covers `height` detector rows
    from `top + k * zoom`.
    """

    to_bins: Any
    top: Array
    zoom: Array
    height: Array


def _view(pose: Array, rows: int, columns: int, bins: int, filtered: bool) -> _View:
    import scipy.sparse

    cosine, sine, to_source, to_bins, to_rows, axis, source_row, source_slice, aside, fall = pose.astype(np.float64)
    row, column = np.indices((rows, columns)).reshape(2, -1, 1)
    x = column - (columns - 1) / 2 - aside * cosine
    y = (rows - 1) / 2 - row - aside * sine
    level = source_slice + fall * (y * cosine - x * sine)
    depth = 1 + to_source * (y * cosine - x * sine)
    major = np.maximum(np.abs(to_source * x - sine), np.abs(to_source * y + cosine))
    width = to_bins * major / depth**2
    zoom = to_rows / depth
    height = zoom
    weight = depth / major
    if filtered:
        width = np.maximum(width, 1)
        height = np.maximum(height, 1)
        weight = 1 / (depth**2 * width * height)
    left = axis + to_bins * (x * cosine + y * sine) / depth - width / 2
    bin = np.clip(left, 0, bins).astype(int) + np.arange(min(int(width.max()) + 2, bins))
    shares = weight * (np.minimum(left + width, bin + 1) - np.maximum(left, bin)).clip(0) * (bin < bins)
    entries = (np.minimum(bin, bins - 1).ravel(), np.arange(x.size).repeat(bin.shape[1]))
    matrix = scipy.sparse.csr_array((shares.ravel(), entries), shape=(bins, x.size))
    return _View(matrix, source_row + (0.5 - level) * zoom - height / 2, zoom, height)


def _integrals(lines: Array, low: Array, length: Array) -> Array:
    """Integrate each line's step function over intervals, as differences of its cumulative sum."""
    sums = np.cumsum(lines, axis=1, dtype=np.float64) - lines

    def up_to(place: Array) -> Array:
        place = place.clip(0, lines.shape[1])
        step = np.minimum(place.astype(int), lines.shape[1] - 1)
        return np.take_along_axis(sums, step, 1) + (place - step) * np.take_along_axis(lines, step, 1)

    return up_to(low + length) - up_to(low)


def _lengths(pose: Array, length: float, filtered: int, rows: int, bins: int) -> Array | float:
    """Return each detector pixel's path length through a voxel, which the footprints do not include."""
    to_source, to_bins, to_rows, axis, source_row, _, _, fall = pose[2:].astype(np.float64)
    across = (np.arange(bins) + 0.5 - axis) * to_source / to_bins
    down = fall + (np.arange(rows) + 0.5 - source_row) * to_source / to_rows
    return 1.0 if filtered else length * np.hypot(1, np.hypot(down[:, None], across))


def _upright(volume: Array, slices: int, rows: int, columns: int, along_y: int) -> Array:
    return volume.reshape(rows, slices, columns).swapaxes(0, 1) if along_y else volume.reshape(slices, rows, columns)


def _overlapping(voxel_columns: Array, view: _View, rows: int) -> Array:
    """Sum the footprints of all slices. Each starts in one detector row, and may cover a few more."""
    tops = view.top + np.arange(voxel_columns.shape[1]) * view.zoom
    sums = np.zeros(len(voxel_columns) * rows)
    starts = rows * np.arange(len(voxel_columns))[:, None]
    for step in range(min(int(view.height.max()) + 2, rows)):
        row = np.floor(tops).clip(0).astype(int) + step
        shares = (np.minimum(tops + view.height, row + 1) - np.maximum(tops, row)).clip(0) * (row < rows)
        sums += np.bincount((starts + np.minimum(row, rows - 1)).ravel(), (shares * voxel_columns).ravel(), sums.size)
    return sums.reshape(-1, rows)


def to_voxel_columns(out: Array, x: Array, batches: int, slices: int, n: int) -> None:
    voxel_columns = x.reshape(batches, slices, -1).swapaxes(1, 2).reshape(-1, slices)
    out[: voxel_columns_size(slices, len(voxel_columns))] = np.append(
        np.zeros(PADDING), np.pad(voxel_columns, ((0, 0), (0, PADDING)))
    )


def pad_views(
    out: Array,
    filtered: int,
    y: Array,
    poses: Array,
    length: float,
    chosen: Array,
    count: int,
    rows: int,
    bins: int,
    n: int,
) -> None:
    padded = out[:n].reshape(count, *padded_shape(rows, bins))
    padded[...] = 0
    for place in np.flatnonzero(chosen >= 0):
        k = chosen[place]
        padded[place, PADDING:-PADDING, :bins] = y.reshape(-1, rows, bins)[k] * _lengths(
            poses[k], length, filtered, rows, bins
        )


def cone_forward(
    out: Array,
    filtered: int,
    x: Array,
    voxel_columns: Array,
    poses: Array,
    length: float,
    chosen: Array,
    count: int,
    slices: int,
    rows: int,
    columns: int,
    detector_rows: int,
    bins: int,
    along_y: int,
    n: int,
) -> None:
    voxel_columns = _upright(x, slices, rows, columns, along_y).reshape(slices, -1).T
    for k in chosen[chosen >= 0]:
        view = _view(poses[k], rows, columns, bins, bool(filtered))
        if filtered:
            footprints = _overlapping(voxel_columns, view, detector_rows)
        else:
            footprints = view.zoom * _integrals(
                voxel_columns, (np.arange(detector_rows) - view.top) / view.zoom, 1 / view.zoom
            )
        lengths = _lengths(poses[k], length, filtered, detector_rows, bins)
        out.reshape(-1, detector_rows, bins)[k] = (view.to_bins @ footprints).T * lengths


def cone_back(
    out: Array,
    total: Array,
    gain: float,
    running: int,
    filtered: int,
    y: Array,
    work: Array,
    poses: Array,
    length: float,
    chosen: Array,
    count: int,
    slices: int,
    rows: int,
    columns: int,
    detector_rows: int,
    bins: int,
    along_y: int,
    n: int,
) -> None:
    voxel_columns = np.zeros((rows * columns, slices))
    sums = np.empty(out.shape)
    for k in chosen[chosen >= 0]:
        view = _view(poses[k], rows, columns, bins, bool(filtered))
        lengths = _lengths(poses[k], length, filtered, detector_rows, bins)
        blends = view.to_bins.T @ (y.reshape(-1, detector_rows, bins)[k] * lengths).T
        voxel_columns += _integrals(blends, view.top + np.arange(slices) * view.zoom, view.height)
    _upright(sums, slices, rows, columns, along_y)[...] = voxel_columns.T.reshape(slices, rows, columns)
    if not running:
        out[...] = sums
        return
    leading = (out if running == 2 else total) + (1 + gain) * sums
    total += sums
    out[...] = leading
