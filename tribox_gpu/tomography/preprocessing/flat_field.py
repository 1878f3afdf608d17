"""Flat-field correction and minus log: from counts to line integrals, a few views at a time, by kernels/counts.cu."""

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
from .binning import batch_size, block_means
from .calibration import (
    CorrectionOptions,
    DetectorCalibration,
    Frames,
    air_level_of_lines,
    calibrate_detector,
    frames_in_memory,
)
from .zingers import NO_ZINGERS

Field: TypeAlias = Array | float | None

_EDGE_FRACTION = 40  # one in so many bins, at each edge of the detector, is taken to see air
_SAME_AIR = 0.9  # of the brighter edge. If the other has less, something is in front of it
_BINS_PER_VIEW_IF_DENSE = 3  # with this many views, neighbouring ones are so alike that a gap shows in both


class MaskedCounts:
    """How many values of each row were processed, and how many of them were masked for each cause."""

    def __init__(self, rows: int) -> None:
        self._totals = np.zeros(rows, np.int64)
        self._masked = np.zeros((rows, BEAM_OFF), np.int64)

    def forget(self, rows: range) -> None:
        """Reset the counts of rows that are processed again."""
        self._totals[rows] = self._masked[rows] = 0

    def add(self, rows: range, batch: "Batch", bins: int) -> None:
        """Count a batch of those rows."""
        self._totals[rows.start : rows.stop] += batch.views.size * bins
        self._masked[rows.start : rows.stop] += batch.masked

    @property
    def masked_fractions(self) -> np.ndarray:
        """For each row, the fraction of its values that were masked."""
        return self._masked.sum(axis=1) / self._totals.clip(1)

    def announce(self) -> None:
        """Warn of what was masked."""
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
    """The line integrals of a few views."""

    views: np.ndarray
    data: Sinogram  # on the device. It has no weights if they would all be one
    masked: np.ndarray  # [row, cause]: how many values


def edge_width(bins: int, air_bins: int | None = None) -> int:
    """Return how many bins at each edge of the detector are taken to see air."""
    width = max(bins // _EDGE_FRACTION, 1) if air_bins is None else count(air_bins, "air_bins")
    if 2 * width > bins:
        raise ValueError(f"air_bins is {width} on each side, but the detector has only {bins} bins")
    return width


def _air_levels(backend: Backend, lines: Array, width: int) -> Array:
    """Return the line integral of air in each line, from its two edges.

    An edge that is clearly darker than the other is left out. A line with no usable value at either edge is masked.
    """
    xp = backend.xp
    edges = xp.stack([lines[..., :width], lines[..., -width:]])
    lowest = edges.min(axis=(0, 3))  # so that the exponential neither overflows nor vanishes in air
    usable = (edges < MASKED).sum(axis=3).astype(backend.dtype)
    left, right = xp.exp(lowest[..., None] - edges).sum(axis=3) / xp.maximum(usable, 1)
    brighter = xp.maximum(left, right)
    air = xp.where(xp.minimum(left, right) > _SAME_AIR * brighter, (left + right) / 2, brighter)
    has_no_edge = lowest >= MASKED
    if has_no_edge.any():
        xp.copyto(lines, xp.maximum(lines, mark(DEAD, backend.dtype)), where=has_no_edge[..., None])
    return xp.where(has_no_edge, 0, lowest - xp.log(air))


@dataclass(frozen=True)
class FlatFieldCorrector:
    """Turns raw frames into line integrals, and masks zingers and defects on the way."""

    frames: Frames
    detector: DetectorCalibration
    air_bins: int | None
    statistical: bool

    def _neighbours(self, views: np.ndarray) -> np.ndarray:
        """Return ``[view, 3]``: each view between the two that it is compared with, mirrored at the scan's ends."""
        reach = int(self.detector.zinger_limits is not None)
        last = self.frames.shape[0] - 1
        return last - np.abs(last - np.abs(views[:, None] + [-reach, 0, reach]))

    def needed_for(self, views: np.ndarray) -> np.ndarray:
        """Return all the views that must be read to correct these."""
        return np.unique(self._neighbours(views))

    def batches(
        self, backend: Backend, views: np.ndarray, rows: range, binning: int = 1, out: Array | None = None
    ) -> Iterator[Batch]:
        """Yield the line integrals of increasing `views`, in batches.

        Each view is read and sent to the device once, in its stored type. If `out` is given, the batches are written
        there.
        """
        frames = self.frames
        needed = self.needed_for(views)
        triples = np.searchsorted(needed, self._neighbours(views))
        size = min(max(batch_size(backend, len(rows) * frames.shape[2]), 2), needed.size)
        starts = range(0, needed.size, size)
        lines = _LogBuffer(backend, self, rows, min(2 * size, needed.size))
        fetch = map_in_threads if frames.in_file and len(starts) > 1 else map
        done = 0
        for start, raw in zip(starts, fetch(lambda k: frames.read(needed[k : k + size], rows), starts), strict=True):
            lines.load(raw, start, needed[start : start + size])
            ready = int(np.searchsorted(triples.max(axis=1), start + size))
            if ready > done:
                values = (
                    backend.xp.empty((ready - done, *lines.shape), backend.dtype) if out is None else out[done:ready]
                )
                yield Batch(views[done:ready], *lines.finished(views[done:ready], triples[done:ready], binning, values))
            done = ready

    def all_views(
        self, backend: Backend, rows: range, masked_counts: MaskedCounts, out: Array | None = None
    ) -> Sinogram:
        """Return the line integrals of all views of those rows, on the device, and in `out` if that is given."""
        views, _, bins = self.frames.shape
        values = backend.zeros((views, len(rows), bins)) if out is None else out
        weights = None
        for batch in self.batches(backend, np.arange(views), rows, out=values):
            masked_counts.add(rows, batch, bins)
            place = slice(batch.views[0], batch.views[-1] + 1)
            values[place] = batch.data.values
            if batch.data.weights is not None:
                weights = backend.xp.ones_like(values) if weights is None else weights
                weights[place] = batch.data.weights
        return Sinogram(values, weights)


class _LogBuffer:
    """A ring buffer with the minus logarithms of the views that were read last."""

    def __init__(self, backend: Backend, corrector: FlatFieldCorrector, rows: range, capacity: int) -> None:
        detector = corrector.detector
        row_slice = slice(rows.start, rows.stop)
        self.backend = backend
        self.corrector = corrector
        self.shape = (len(rows), corrector.frames.shape[2])
        self.dark = backend.array(detector.dark[row_slice])
        self.beam = backend.array(detector.beam[row_slice])
        self.lines = backend.zeros((capacity, len(rows), self.shape[1] + 2))
        self.levels = backend.zeros((capacity, len(rows)))
        limits = detector.zinger_limits
        self.limits = backend.array(np.tile(NO_ZINGERS, (len(rows), 1)) if limits is None else limits[row_slice])
        self.has_no_flat = corrector.frames.are_counts and corrector.frames.flat is None
        self.illuminated_bins = slice(None)
        self.open_beam = None
        if detector.defect_map:
            self.illuminated_bins = detector.defect_map.illuminated_bins
            self.open_beam = detector.defect_map.open_beam
        self.rows = row_slice
        if corrector.statistical:
            self.open_weights = backend.array(detector.beam[row_slice] / detector.mean_signal[row_slice, None])

    def load(self, raw: Array, turn: int, views: np.ndarray) -> None:
        """Take the logarithms of raw views, the first of which is number `turn` among those that are read."""
        backend = self.backend
        first = turn % len(self.lines)
        lines = self.lines[first : first + views.size]
        is_narrow = raw.dtype.kind == "u" and raw.itemsize <= 2
        raw = backend.array(raw, f"u{raw.itemsize}" if is_narrow else backend.dtype)
        are_counts = self.corrector.frames.are_counts
        backend.kernels.take_logarithms(
            lines, raw.view(np.uint8), raw.itemsize, are_counts, self.dark, self.beam, *self.shape, raw.size
        )
        for place in np.flatnonzero(self.corrector.detector.beam_off[views]):
            lines[place].fill(mark(BEAM_OFF, backend.dtype))
        if self.corrector.detector.zinger_limits is None:
            return
        lines[..., 0], lines[..., -1] = lines[..., 2], lines[..., -3]
        if self.open_beam:
            self.levels[first : first + views.size] = self._air(views, lines)
        elif self.has_no_flat:
            self.levels[first : first + views.size] = air_level_of_lines(lines[..., 1:-1], backend.xp)
        elif self.corrector.detector.flicker is not None:
            self.levels[first : first + views.size] = backend.array(self.corrector.detector.flicker[views, None])

    def _air(self, views: np.ndarray, values: Array) -> Array | None:
        """Return the line integral of air in each line, or None if a flat field has made it zero."""
        corrector = self.corrector
        if self.open_beam:
            by_view, by_row = self.open_beam
            return self.backend.array(
                by_view[views, None] + by_row[self.rows] + math.log(corrector.detector.beam.max())
            )
        if not self.has_no_flat and corrector.air_bins is None:
            return None
        illuminated = values[..., self.illuminated_bins]
        return _air_levels(self.backend, illuminated, edge_width(illuminated.shape[2], corrector.air_bins))

    def finished(
        self, views: np.ndarray, turns: np.ndarray, binning: int, values: Array
    ) -> tuple[Sinogram, np.ndarray]:
        """Mask zingers, subtract air and bin. Return the line integrals, and the masked counts as ``[row, cause]``."""
        backend = self.backend
        corrector = self.corrector
        rows, bins = self.shape
        is_dense = _BINS_PER_VIEW_IF_DENSE * corrector.frames.shape[0] >= bins
        triples = backend.array(turns % len(self.lines), np.int32)
        backend.kernels.mark_zingers(
            values, self.lines, triples, self.levels, self.limits, is_dense, rows, bins, values.size
        )
        air = self._air(views, values)
        counts = backend.xp.empty((len(turns), rows, BEAM_OFF), np.int32)
        backend.kernels.count_marks(counts, values, bins, values.size // bins)
        masked = to_host(counts).sum(axis=0)
        if binning == 1 and air is None and not (corrector.statistical or masked.any()):
            return Sinogram(values), masked
        weights = self.open_weights * backend.xp.exp(-values) if corrector.statistical else None
        data = block_means(backend, Sinogram(values, weights), binning, binning, air)
        return data if corrector.statistical or masked.any() else Sinogram(data.values), masked


def integrals_of(
    backend: Backend, frames: Frames, air_bins: int | None, statistical: bool, corrections: CorrectionOptions
) -> Sinogram:
    """Return the line integrals of all the frames, on the device, and warn of what is masked."""
    _, rows, bins = frames.shape
    if air_bins is not None:
        edge_width(bins, air_bins)
    masked_counts = MaskedCounts(rows)
    detector = calibrate_detector(frames, corrections, backend.dtype)
    data = FlatFieldCorrector(frames, detector, air_bins, statistical).all_views(backend, range(rows), masked_counts)
    masked_counts.announce()
    if statistical:
        assert data.weights is not None
        totals = data.weights.sum(axis=(0, 2), dtype=np.float64)
        data.weights[...] *= ((data.weights > 0).sum(axis=(0, 2)) / (totals + (totals == 0)))[:, None]
    return data


def _as_frames(field: Field, shape: Shape, name: str) -> np.ndarray | None:
    """Return a flat or dark field as ``[frame, row, bin]``. `shape` is that of one view."""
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
    """Turn detector counts into line integrals, ``-log((counts - dark) / (flat - dark))``.

    Counts that are not above the dark field, and dead pixels, are masked with a warning.

    Parameters
    ----------
    counts : array, shape (views, bins) or (views, rows, bins)
        The raw projections.
    flat, dark : float or array, optional
        The flat field and the dark field: a number, one view, or a stack of frames. With no flat field, each row of a
        view is divided by its level at the detector's edges.
    air_bins : int, optional
        How many bins at each edge see air. If it is given, rows are normalised by them even with a flat field. The
        default is a fortieth of the bins.
    statistical : bool
        Whether to give each value its count as its weight, for penalised weighted least squares (PWLS). The weights
        have a mean of one in each row.
    repair : bool
        Whether to correct artifacts: NaN, zingers, blank flat frames, views taken with the beam off, defective pixels,
        shaded borders, and edges that do not see air. Each gives a warning.

    Returns
    -------
    Sinogram
        The line integrals, of the shape of `counts`. Masked values have zero weight.

    Examples
    --------
    >>> sinogram = tb.line_integrals(np.array([[1100.0, 600.0, 1100.0]]), flat=1100, dark=100)
    >>> sinogram.values.round(3).tolist()
    [[0.0, 0.693, 0.0]]
    """
    counts = real_array(counts, "the scan", finite=not repair)
    if counts.ndim not in (2, 3):
        raise ValueError(f"the counts must be (views, bins) or (views, rows, bins), but have shape {counts.shape}")
    fields = _as_frames(flat, counts.shape[1:], "flat"), _as_frames(dark, counts.shape[1:], "dark")
    frames = frames_in_memory(counts.reshape(len(counts), -1, counts.shape[-1]), *fields, are_counts=True)
    with backend_for(counts) as backend:
        corrections = CorrectionOptions(repair, repair, air_bins is not None)
        return integrals_of(backend, frames, air_bins, statistical, corrections).reshaped(counts.shape)
