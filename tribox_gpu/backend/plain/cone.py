"""The twins of cone.cu."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray as A

RIM, BINS_AT_ONCE = 3, 3


def pillars_size(slices: int, pillars: int) -> int:
    return RIM + pillars * (slices + RIM)


def rimmed_shape(rows: int, bins: int) -> tuple[int, int]:
    return rows + 2 * RIM, bins + BINS_AT_ONCE - 1


@dataclass(frozen=True)
class _View:
    """A matrix takes pillars to bins. Along a pillar, slice k covers `height` rows from top + k zoom."""

    to_bins: Any
    top: A
    zoom: A
    height: A


def _view(beam: A, turn: A, rows: int, columns: int, bins: int, filtered: bool) -> _View:
    import scipy.sparse

    to_source, to_bins, to_rows, axis, source_row, source_slice = beam.astype(np.float64)
    (cosine, sine), (row, column) = turn.astype(np.float64), np.indices((rows, columns)).reshape(2, -1, 1)
    x, y = column - (columns - 1) / 2, (rows - 1) / 2 - row
    depth = 1 + to_source * (y * cosine - x * sine)
    major = np.maximum(np.abs(to_source * x - sine), np.abs(to_source * y + cosine))
    width, zoom = to_bins * major / depth**2, to_rows / depth
    height, weight = zoom, depth / major
    if filtered:
        width, height = np.maximum(width, 1), np.maximum(height, 1)
        weight = 1 / (depth**2 * width * height)
    left = axis + to_bins * (x * cosine + y * sine) / depth - width / 2
    bin = np.clip(left, 0, bins).astype(int) + np.arange(min(int(width.max()) + 2, bins))
    shares = weight * (np.minimum(left + width, bin + 1) - np.maximum(left, bin)).clip(0) * (bin < bins)
    entries = (np.minimum(bin, bins - 1).ravel(), np.arange(x.size).repeat(bin.shape[1]))
    matrix = scipy.sparse.csr_array((shares.ravel(), entries), shape=(bins, x.size))
    return _View(matrix, source_row + (0.5 - source_slice) * zoom - height / 2, zoom, height)


def _integrals(lines: A, low: A, length: A) -> A:
    """Of each line's step function, as differences of its running sum."""
    sums = np.cumsum(lines, axis=1, dtype=np.float64) - lines

    def up_to(place: A) -> A:
        place = place.clip(0, lines.shape[1])
        step = np.minimum(place.astype(int), lines.shape[1] - 1)
        return np.take_along_axis(sums, step, 1) + (place - step) * np.take_along_axis(lines, step, 1)

    return up_to(low + length) - up_to(low)


def stand_pillars(out: A, x: A, slices: int, n: int) -> None:
    out[:RIM] = 0
    out[RIM:].reshape(-1, slices + RIM)[...] = np.pad(x.reshape(slices, -1).T, ((0, 0), (0, RIM)))


def rim_views(out: A, y: A, lengths: A, chosen: A, count: int, rows: int, bins: int, n: int) -> None:
    rimmed = out[:n].reshape(count, *rimmed_shape(rows, bins))
    rimmed[...] = 0
    rimmed[chosen >= 0, RIM:-RIM, :bins] = y.reshape(-1, rows, bins)[chosen[chosen >= 0]] * lengths


def cone_forward(
    out: A, x: A, pillars: A, beam: A, turns: A, lengths: A, chosen: A, count: int, slices: int, rows: int,
    columns: int, detector_rows: int, bins: int, n: int,
) -> None:  # fmt: skip
    for k in chosen[chosen >= 0]:
        view = _view(beam, turns[k], rows, columns, bins, False)
        low = (np.arange(detector_rows) - view.top) / view.zoom
        shadows = view.zoom * _integrals(x.reshape(slices, -1).T, low, 1 / view.zoom)
        out.reshape(-1, detector_rows, bins)[k] = (view.to_bins @ shadows).T * lengths


def cone_back(
    out: A, total: A, gain: float, running: int, filtered: int, y: A, work: A, beam: A, turns: A, lengths: A, chosen: A,
    count: int, slices: int, rows: int, columns: int, detector_rows: int, bins: int, n: int,
) -> None:  # fmt: skip
    pillars = np.zeros((rows * columns, slices))
    for k in chosen[chosen >= 0]:
        view = _view(beam, turns[k], rows, columns, bins, bool(filtered))
        blends = view.to_bins.T @ (y.reshape(-1, detector_rows, bins)[k] * lengths).T
        pillars += _integrals(blends, view.top + np.arange(slices) * view.zoom, view.height)
    sums = pillars.T.reshape(out.shape)
    if running:
        total += sums
    out[...] = total + gain * sums if running else sums
