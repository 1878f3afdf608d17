"""From detector counts to line integrals, a few views at a time, by kernels/counts.cu."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ...backend import Array, Backend, Shape, backend_for
from ...backend.arrays import count, real_array, to_host
from ...backend.reference.counts import BEAM_OFF, DEAD, MASKED, NOT_FINITE, ZINGER, mark
from ...backend.tensors import takes_tensors
from ...diagnostics import warn
from ...threads import map_in_threads
from ..sinogram import Sinogram
from .binning import averaged, batch_size
from .calibration import Care, Detector, Frames, calibrate_detector, frames_in_hand, level_of_lines
from .zingers import NO_ZINGERS

Field: TypeAlias = Array | float | None


class Marks:
    """How many values of each row were prepared, and how many were masked for each cause."""

    def __init__(self, rows: int) -> None:
        self._totals = np.zeros(rows, np.int64)
        self._masked = np.zeros((rows, BEAM_OFF), np.int64)

    def forget(self, rows: range) -> None:
        self._totals[rows] = self._masked[rows] = 0

    def add(self, rows: range, batch: "Batch", bins: int) -> None:
        self._totals[rows.start : rows.stop] += batch.views.size * bins
        self._masked[rows.start : rows.stop] += batch.masked

    @property
    def shares(self) -> np.ndarray:
        """Of each row's values, those that were masked."""
        return self._masked.sum(axis=1) / self._totals.clip(1)

    def announce(self) -> None:
        total = int(self._totals.sum())
        seen = self._totals > 0
        empty = seen & (self._masked.sum(axis=1) == self._totals)
        if empty.sum() == self._totals.size:
            raise ValueError("no count is above the dark level at the detector's edges, which should see air")
        masked = dict(enumerate(self._masked[~empty].sum(axis=0).tolist(), DEAD))
        if masked[NOT_FINITE]:
            warn(
                "missing_values",
                f"{masked[NOT_FINITE]} of {total} values are NaN or infinite, and are masked",
                count=masked[NOT_FINITE],
            )
        if masked[ZINGER]:
            warn(
                "zingers",
                f"{masked[ZINGER]} of {total} values are zingers, lone bright pixels, and are masked",
                count=masked[ZINGER],
            )
        if masked[DEAD]:
            warn(
                "non_positive_counts",
                f"{masked[DEAD]} of {total} counts are not positive or come from dead pixels, and are masked",
                count=masked[DEAD],
            )
        if empty.any():
            warn(
                "empty_rows",
                f"{empty.sum()} of {seen.sum()} detector rows have no usable value, such as row {empty.argmax()}, "
                "and are masked",
                rows=np.flatnonzero(empty).tolist(),
            )


class Batch(NamedTuple):
    views: np.ndarray
    data: Sinogram  # on the device. It has no weights if they would all be one
    masked: np.ndarray  # [row, cause]: how many values


def edge_width(bins: int, air_bins: int | None = None) -> int:
    width = max(bins // 40, 1) if air_bins is None else count(air_bins, "air_bins")
    if 2 * width > bins:
        raise ValueError(f"air_bins is {width} on each side, but the detector has only {bins} bins")
    return width


def _air_levels(be: Backend, lines: Array, width: int) -> Array:
    """For each line, that of the edges that see air: one in shadow is left out. A line that has neither is masked."""
    xp = be.xp
    edges = xp.stack([lines[..., :width], lines[..., -width:]])
    lowest = edges.min(axis=(0, 3))  # so that the exponential neither overflows nor vanishes in air
    goods = (edges < MASKED).sum(axis=3).astype(be.dtype)
    left, right = xp.exp(lowest[..., None] - edges).sum(axis=3) / xp.maximum(goods, 1)
    brighter = xp.maximum(left, right)
    air = xp.where(xp.minimum(left, right) > 0.9 * brighter, (left + right) / 2, brighter)
    is_blind = lowest >= MASKED
    if is_blind.any():
        xp.copyto(lines, xp.maximum(lines, mark(DEAD, be.dtype)), where=is_blind[..., None])
    return xp.where(is_blind, 0, lowest - xp.log(air))


@dataclass(frozen=True)
class Integrator:
    frames: Frames
    detector: Detector
    air_bins: int | None
    statistical: bool

    def _neighbours(self, views: np.ndarray) -> np.ndarray:
        """[view, 3]: the views among which zingers are told. At the ends of the scan they are mirrored."""
        reach = int(self.detector.zinger_limits is not None)
        last = self.frames.shape[0] - 1
        return last - np.abs(last - np.abs(views[:, None] + [-reach, 0, reach]))

    def needed_for(self, views: np.ndarray) -> np.ndarray:
        return np.unique(self._neighbours(views))

    def batches(
        self, be: Backend, views: np.ndarray, rows: range, binning: int = 1, room: Array | None = None
    ) -> Iterator[Batch]:
        """`views` rise. Each that is needed is read and sent to the device once, as it is stored. Given `room` for
        them all, they are made there."""
        frames = self.frames
        needed = self.needed_for(views)
        triples = np.searchsorted(needed, self._neighbours(views))
        size = min(max(batch_size(be, len(rows) * frames.shape[2]), 2), needed.size)
        starts = range(0, needed.size, size)
        lines = _Lines(be, self, rows, min(2 * size, needed.size))
        fetch = map_in_threads if frames.in_file and len(starts) > 1 else map
        done = 0
        for start, raw in zip(starts, fetch(lambda k: frames.read(needed[k : k + size], rows), starts), strict=True):
            lines.load(raw, start, needed[start : start + size])
            ready = int(np.searchsorted(triples.max(axis=1), start + size))
            if ready > done:
                values = be.xp.empty((ready - done, *lines.shape), be.dtype) if room is None else room[done:ready]
                yield Batch(views[done:ready], *lines.finished(views[done:ready], triples[done:ready], binning, values))
            done = ready

    def whole(self, be: Backend, rows: range, marks: Marks, room: Array | None = None) -> Sinogram:
        """With all views and bins, on the device, and in `room` if that is given."""
        views, _, bins = self.frames.shape
        values = be.zeros((views, len(rows), bins)) if room is None else room
        weights = None
        for batch in self.batches(be, np.arange(views), rows, room=values):
            marks.add(rows, batch, bins)
            place = slice(batch.views[0], batch.views[-1] + 1)
            values[place] = batch.data.values
            if batch.data.weights is not None:
                weights = be.xp.ones_like(values) if weights is None else weights
                weights[place] = batch.data.weights
        return Sinogram(values, weights)


class _Lines:
    """The logarithms of the last views that were read, each in the place that its turn gives it."""

    def __init__(self, be: Backend, how: Integrator, rows: range, capacity: int) -> None:
        detector = how.detector
        own = slice(rows.start, rows.stop)
        self.be = be
        self.how = how
        self.shape = (len(rows), how.frames.shape[2])
        self.dark = be.array(detector.dark[own])
        self.beam = be.array(detector.beam[own])
        self.lines = be.zeros((capacity, len(rows), self.shape[1] + 2))
        self.levels = be.zeros((capacity, len(rows)))
        limits = detector.zinger_limits
        self.limits = be.array(np.tile(NO_ZINGERS, (len(rows), 1)) if limits is None else limits[own])
        self.has_no_flat = how.frames.are_counts and how.frames.flat is None
        self.lit_bins = slice(None)
        self.open_beam = None
        if detector.faults:
            self.lit_bins = detector.faults.lit_bins
            self.open_beam = detector.faults.open_beam
        self.rows = own
        if how.statistical:
            self.open_weights = be.array(detector.beam[own] / detector.mean_signal[own, None])

    def load(self, raw: Array, turn: int, views: np.ndarray) -> None:
        be = self.be
        first = turn % len(self.lines)
        lines = self.lines[first : first + views.size]
        is_narrow = raw.dtype.kind == "u" and raw.itemsize <= 2
        raw = be.array(raw, f"u{raw.itemsize}" if is_narrow else be.dtype)
        are_counts = self.how.frames.are_counts
        be.kernels.take_logarithms(
            lines, raw.view(np.uint8), raw.itemsize, are_counts, self.dark, self.beam, *self.shape, raw.size
        )
        for place in np.flatnonzero(self.how.detector.unlit[views]):
            lines[place].fill(mark(BEAM_OFF, be.dtype))
        if self.how.detector.zinger_limits is None:
            return
        lines[..., 0], lines[..., -1] = lines[..., 2], lines[..., -3]
        if self.open_beam:
            self.levels[first : first + views.size] = self._air(views, lines)
        elif self.has_no_flat:
            self.levels[first : first + views.size] = level_of_lines(lines[..., 1:-1], be.xp)
        elif self.how.detector.flicker is not None:
            self.levels[first : first + views.size] = be.array(self.how.detector.flicker[views, None])

    def _air(self, views: np.ndarray, values: Array) -> Array | None:
        """What it reads in each line, unless a flat field has made that zero."""
        how = self.how
        if self.open_beam:
            by_view, by_row = self.open_beam
            return self.be.array(by_view[views, None] + by_row[self.rows] + math.log(how.detector.beam.max()))
        if not self.has_no_flat and how.air_bins is None:
            return None
        lit = values[..., self.lit_bins]
        return _air_levels(self.be, lit, edge_width(lit.shape[2], how.air_bins))

    def finished(
        self, views: np.ndarray, turns: np.ndarray, binning: int, values: Array
    ) -> tuple[Sinogram, np.ndarray]:
        be = self.be
        how = self.how
        rows, bins = self.shape
        is_dense = 3 * how.frames.shape[0] >= bins
        triples = be.array(turns % len(self.lines), np.int32)
        be.kernels.mark_zingers(
            values, self.lines, triples, self.levels, self.limits, is_dense, rows, bins, values.size
        )
        air = self._air(views, values)
        counts = be.xp.empty((len(turns), rows, BEAM_OFF), np.int32)
        be.kernels.count_marks(counts, values, bins, values.size // bins)
        masked = to_host(counts).sum(axis=0)
        if binning == 1 and air is None and not (how.statistical or masked.any()):
            return Sinogram(values), masked
        weights = self.open_weights * be.xp.exp(-values) if how.statistical else None
        data = averaged(be, Sinogram(values, weights), binning, binning, air)
        return data if how.statistical or masked.any() else Sinogram(data.values), masked


def integrals_of(be: Backend, frames: Frames, air_bins: int | None, statistical: bool, care: Care) -> Sinogram:
    """All of them, on the device. It warns of what it masks."""
    _, rows, bins = frames.shape
    if air_bins is not None:
        edge_width(bins, air_bins)
    marks = Marks(rows)
    detector = calibrate_detector(frames, care, be.dtype)
    data = Integrator(frames, detector, air_bins, statistical).whole(be, range(rows), marks)
    marks.announce()
    if statistical:
        assert data.weights is not None
        totals = data.weights.sum(axis=(0, 2), dtype=np.float64)
        data.weights[...] *= ((data.weights > 0).sum(axis=(0, 2)) / (totals + (totals == 0)))[:, None]
    return data


def _as_frames(field: Field, shape: Shape, name: str) -> np.ndarray | None:
    """[frame, row, bin]. `shape` is that of one view."""
    if field is None:
        return None
    frames = to_host(real_array(field, f"the {name} field", finite=False))
    if frames.size == 1:
        return frames.reshape(1, 1, 1)
    if frames.ndim > len(shape) + 1 or frames.shape[-len(shape) :] != shape:
        raise ValueError(f"the {name} field has shape {frames.shape}, but {shape} or a stack of such is expected")
    return frames.reshape(-1, *(1, *shape)[-2:])


@takes_tensors
def line_integrals(
    counts: Array,
    flat: Field = None,
    dark: Field = None,
    *,
    air_bins: int | None = None,
    statistical: bool = False,
    repair: bool = True,
) -> Sinogram:
    """-log((counts - dark) / (flat - dark)) for `counts[view, bin]` or `counts[view, row, bin]`.

    `flat` and `dark` are numbers, views, or stacks of views. Without a flat field, or with `air_bins`, each row of a
    view is divided by its level in that many bins at the detector's edges (default: a fortieth of them). Counts that
    are not above the dark level, and dead pixels, are masked with a warning. `statistical` weights each value by its
    count, its inverse variance, scaled to a mean of one in each row. `repair` leaves out NaN, zingers, blank flat
    frames, views taken with the beam off, bad pixels and shaded borders, takes the open beam from elsewhere where the
    edges are not air, and says so.
    """
    counts = real_array(counts, "the scan", finite=not repair)
    if counts.ndim not in (2, 3):
        raise ValueError(f"the counts must be (views, bins) or (views, rows, bins), but have shape {counts.shape}")
    fields = _as_frames(flat, counts.shape[1:], "flat"), _as_frames(dark, counts.shape[1:], "dark")
    frames = frames_in_hand(counts.reshape(len(counts), -1, counts.shape[-1]), *fields, are_counts=True)
    with backend_for(counts) as be:
        care = Care(repair, repair, air_bins is not None)
        return integrals_of(be, frames, air_bins, statistical, care).reshaped(counts.shape)
