"""Detector calibration: the flat and dark fields, the defect map and the noise, found before the views are corrected.

A few whole views give most of that, and a band of *guide rows* from every view gives the rest. So each value is
corrected in the same way, whichever rows and views are processed later.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TypeAlias

import numpy as np

from ...backend import Array
from ...backend.arrays import to_host
from ...backend.reference.counts import MASKED
from ...diagnostics import collect_diagnostics, emit, format_indices, warn
from ...threads import map_in_threads
from ..sinogram import LARGEST_INTEGRAL
from .binning import view_indices
from .blank_frames import blank_frames, views_without_beam, views_without_sample
from .defect_map import CalibrationFrames, DefectMap, find_defects, with_open_beam
from .defects import stuck_pixels
from .zingers import beam_flicker, subsampled_bins, without_frame_zingers, zinger_limits

_SAMPLE_VALUES = 2**22  # pixels in the whole views that are read for the calibration: 16 MB as float32
_MIN_VIEWS = 16  # that are read, however large the detector is
_VIEWS_FOR_NOISE = 64  # the most that the tests of noise and defects use
_GUIDE_ROWS = 16  # the most in the band that is read from every view
_GUIDE_PIXELS = 1024  # of that band, that tell whether a view had a beam and a sample
_NOISE_GROUPS = 64  # groups of rows, each with a noise level of its own
_BAND_VALUES = 2**19  # values of a flat or dark field that are processed at once

# given some rows, it returns the frames as [frame, row, bin]. A constant has sides of one
Field: TypeAlias = Callable[[range], np.ndarray]


@dataclass(frozen=True)
class Frames:
    """The raw projections of a scan, with its flat and dark frames."""

    shape: tuple[int, int, int]  # views, rows and bins
    read: Callable[[np.ndarray, range], Array]  # it returns those views and rows
    flat: Field | None
    dark: Field | None
    are_counts: bool  # otherwise they are line integrals
    in_file: bool = False  # then they are read in threads, ahead of their use
    turns: bool = True  # whether the sample rotates by about a quarter turn or more, as far as is known


def frames_in_memory(values: Array, flat: np.ndarray | None, dark: np.ndarray | None, are_counts: bool) -> Frames:
    """Return the Frames of arrays that are ``[frame, row, bin]``."""

    def read(views: np.ndarray, rows: range) -> Array:
        if views[-1] - views[0] == views.size - 1:
            return values[views[0] : views[-1] + 1, rows.start : rows.stop]
        return values[views.tolist(), rows.start : rows.stop]

    def field(frames: np.ndarray | None) -> Field | None:
        if frames is None:
            return None
        return lambda rows: frames if frames.shape[1] == 1 else frames[:, rows.start : rows.stop]

    views, rows, bins = values.shape
    return Frames((views, rows, bins), read, field(flat), field(dark), are_counts)


@dataclass(frozen=True)
class CorrectionOptions:
    """Which artifact corrections are made."""

    repair: bool  # whether artifacts are corrected at all
    maps_defects: bool  # whether defects are also looked for on the whole detector
    takes_air_bins: bool = False  # whether the user says which bins see air
    defect_map: DefectMap | None = None  # the defect map of a larger detector, of which this is a part


@dataclass(frozen=True)
class DetectorCalibration:
    """All that the correction of a view needs to know about the detector."""

    dark: np.ndarray  # [row, bin]
    beam: np.ndarray  # [row, bin]: the flat field less the dark field. It is zero at a defect
    mean_signal: np.ndarray  # [row]: the mean counts above the dark field
    beam_off: np.ndarray  # [view]: whether it was taken with the beam off
    zinger_limits: np.ndarray | None  # [row, limit], unless none are looked for
    check: int  # the CRC-32 of the views that were read for the calibration
    defect_map: DefectMap | None
    flicker: np.ndarray | None  # [view]: about the line integral of air, if that jumps from view to view


def air_level_of_lines(lines: Array, xp: ModuleType = np) -> Array:
    """Return about the line integral of air in each line, for a scan with no flat field.

    It is the 5% quantile, which zingers hardly move.
    """
    some = xp.sort(subsampled_bins(lines), axis=-1)
    level = some[..., -(-(some.shape[-1] - 1) // 20)]
    return level * (level < MASKED / 2)


def _guide_rows(frames: Frames) -> range:
    """Return the band in the middle of the detector that is read from every view."""
    views, rows, bins = frames.shape
    height = min(max(2 * _SAMPLE_VALUES // (views * bins), _GUIDE_ROWS // 4), _GUIDE_ROWS)
    first = max(rows // 2 - height // 2, 0)
    return range(first, min(first + height, rows))


def _mean_frame(
    field: Field, sample: np.ndarray, kept: np.ndarray | slice, removes_zingers: bool
) -> tuple[np.ndarray, int]:
    """Return the mean of the `kept` frames of a field, and the number of zingers that were removed from them."""
    _, rows, bins = sample.shape
    height = max(_BAND_VALUES // (len(field(range(1))) * bins), _GUIDE_ROWS)
    views = sample[:: len(sample) // _VIEWS_FOR_NOISE + 1]

    def of_band(first: int) -> tuple[np.ndarray, int]:
        band = range(first, min(first + height, rows))
        frames = field(band)[kept].astype(sample.dtype)
        zingers = 0
        if removes_zingers:
            frames = np.broadcast_to(frames, (len(frames), len(band), frames.shape[2]))
            frames, zingers = without_frame_zingers(frames, views[:, band.start : band.stop])
        return np.broadcast_to(frames.mean(axis=0), (len(band), bins)), zingers

    means, zingers = zip(*(map_in_threads if rows > height else map)(of_band, range(0, rows, height)), strict=True)
    return np.concatenate(means), sum(zingers)


def _dark_field(frames: Frames, sample: np.ndarray, repair: bool) -> np.ndarray:
    """Return the mean dark field, or zeros."""
    if frames.dark is None:
        return np.zeros_like(sample[0])
    dark, zingers = _mean_frame(frames.dark, sample, slice(None), repair and len(frames.dark(range(1))) > 1)
    if zingers:
        warn("dark_field_zingers", f"{zingers} zinger(s) in the dark field are removed", count=zingers)
    return dark


def _open_beam(frames: Frames, sample: np.ndarray, dark: np.ndarray, repair: bool) -> np.ndarray:
    """Return the flat field less the dark field.

    With no flat field any constant will do, since each line is then divided by its own level of air.
    """
    if frames.flat is None:
        signal = subsampled_bins(sample) - subsampled_bins(dark)
        return np.full_like(dark, signal.max(where=np.isfinite(signal), initial=0))
    guide = _guide_rows(frames)
    blank = blank_frames(frames.flat(guide) - dark[guide]) & repair
    if blank.any():
        warn(
            "blank_flat_frames",
            f"flat frame(s) {format_indices(np.flatnonzero(blank))} of {blank.size} are blank, and are left out",
            frames=np.flatnonzero(blank).tolist(),
        )
    flat, zingers = _mean_frame(frames.flat, sample, ~blank, repair)
    if zingers:
        warn("flat_field_zingers", f"{zingers} zinger(s) in the flat field are removed", count=zingers)
    return flat - dark


def _transmission(values: np.ndarray, dark: np.ndarray, beam: np.ndarray) -> np.ndarray:
    return np.divide(values - dark, beam, out=np.zeros(values.shape, dark.dtype), where=beam > 0)


def _guide_transmission(
    frames: Frames, guide_values: np.ndarray, dark: np.ndarray, beam: np.ndarray
) -> np.ndarray | None:
    """Return the transmission of some pixels in every view, as ``[view, pixel]``, if the data's unit is known."""
    views, _, bins = frames.shape
    guide = _guide_rows(frames)
    some = np.s_[..., :: -(-len(guide) * bins // _GUIDE_PIXELS)]
    values = np.nan_to_num(guide_values[some].astype(dark.dtype), posinf=0, neginf=0)
    if frames.are_counts:
        return np.nan_to_num(_transmission(values, dark[guide][some], beam[guide][some])).reshape(views, -1)
    if np.median(values.max(axis=(1, 2))) < LARGEST_INTEGRAL:
        return np.exp(-values.clip(-1, None)).reshape(views, -1)
    return None


def _unusable_views(signal: np.ndarray, corrections: CorrectionOptions) -> np.ndarray:
    """Tell which views had no beam or no sample, and warn of them."""
    beam_off = views_without_beam(signal)
    if beam_off.any():
        warn(
            "beam_off_views",
            f"view(s) {format_indices(np.flatnonzero(beam_off))} were taken with the beam off, and are masked",
            views=np.flatnonzero(beam_off).tolist(),
        )
    if not corrections.maps_defects:
        return beam_off
    empty = views_without_sample(signal, beam_off)
    if empty.any():
        warn(
            "views_without_sample",
            f"view(s) {format_indices(np.flatnonzero(empty))} show no sample, as a flat frame does, and are masked",
            views=np.flatnonzero(empty).tolist(),
        )
    return beam_off | empty


def _zinger_limits(frames: Frames, sample: np.ndarray, dark: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """Return the zinger thresholds of each row. Within a group of rows, each view contributes another row."""
    sample = sample[:: len(sample) // _VIEWS_FOR_NOISE + 1]
    rows = len(dark)
    height = -(-rows // _NOISE_GROUPS)
    views = np.arange(len(sample))
    limits = []
    for first in range(0, rows, height):
        own = first + views % min(height, rows - first)
        values = sample[views, own]
        if frames.are_counts:
            with np.errstate(divide="ignore", invalid="ignore"):
                values = -np.log(_transmission(values, dark[own], beam[own]))
        values = np.where(np.isfinite(values) & (beam[own] > 0), values, MASKED)
        if frames.are_counts and frames.flat is None:
            values -= air_level_of_lines(values)[:, None]
        limits.append(zinger_limits(values))
    return np.repeat(limits, height, axis=0)[:rows]


def _mean_signal(sample: np.ndarray, dark: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """Return the mean counts above the dark field in each row."""
    sums = np.zeros(len(dark))
    counts = np.zeros(len(dark))
    for views in np.array_split(sample, min(len(sample), _MIN_VIEWS)):
        signal = views - dark
        good = (signal > 0) & (signal < np.inf) & (beam > 0)
        sums += np.where(good, signal, 0).sum(axis=(0, 2))
        counts += np.count_nonzero(good, axis=(0, 2))
    if not counts.any():
        raise ValueError("no count is above the dark level: are these counts, and are flat and dark swapped?")
    return np.where(counts > 0, sums / counts.clip(1), 1)


def _find_defect_map(
    frames: Frames,
    corrections: CorrectionOptions,
    calibration_frames: CalibrationFrames,
    guide_values: np.ndarray,
    beam_off: np.ndarray,
) -> DefectMap | None:
    """Return the defect map, or None for line integrals in an unknown unit."""
    if not frames.are_counts:
        if not np.nanquantile(subsampled_bins(calibration_frames.sample[::4]), 0.99) < LARGEST_INTEGRAL:
            return None
        return find_defects(
            replace(calibration_frames, sample=np.exp(-calibration_frames.sample.clip(-1, None))), are_counts=False
        )
    defect_map = find_defects(calibration_frames, are_counts=True)
    guide = _guide_rows(frames)
    if frames.flat is not None or corrections.takes_air_bins:
        return defect_map

    def read(rows: range) -> np.ndarray:
        return guide_values if rows == guide else to_host(frames.read(np.arange(beam_off.size), rows))

    return with_open_beam(defect_map, calibration_frames, read, guide, beam_off)


def _fields_and_defects(
    frames: Frames, corrections: CorrectionOptions, dtype: np.dtype, wanted: int
) -> tuple[DetectorCalibration, np.ndarray]:
    """Calibrate all but the noise, from at least `wanted` whole views. Also return those of them that had a beam."""
    views, rows, _ = frames.shape
    sampled = view_indices(min(max(wanted, _MIN_VIEWS), views), views)
    sample = to_host(frames.read(sampled, range(rows)))
    bad = sample.size - np.count_nonzero(np.isfinite(sample)) if sample.dtype.kind == "f" else 0
    if 2 * bad > sample.size:
        raise ValueError(f"the scan holds NaN or infinity in {bad} of {sample.size} values")
    check = zlib.crc32(np.ascontiguousarray(sample).data)
    sample = sample.astype(dtype, copy=False)
    dark = np.zeros_like(sample[0])
    beam = np.ones_like(sample[0])
    if frames.are_counts:
        dark = _dark_field(frames, sample, corrections.repair)
        beam = _open_beam(frames, sample, dark, corrections.repair)
        beam[~np.isfinite(beam)] = 0
        if not corrections.maps_defects:
            beam[stuck_pixels(sample, sampled.size == views)] = 0
    beam_off = np.zeros(views, bool)
    defect_map = corrections.defect_map
    flicker = None
    if corrections.repair:
        guide_values = to_host(frames.read(np.arange(views), _guide_rows(frames)))
        if (signal := _guide_transmission(frames, guide_values, dark, beam)) is not None:
            beam_off = _unusable_views(signal, corrections)
            flicker = beam_flicker(signal, beam_off) if corrections.maps_defects else None
    if 0 < beam_off[sampled].sum() < sampled.size:
        sample = sample[~beam_off[sampled]]
        sampled = sampled[~beam_off[sampled]]
    if corrections.maps_defects and defect_map is None:
        has_flat_images = frames.flat is not None and frames.flat(range(1)).shape[2] > 1
        some = np.s_[:: len(sample) // _VIEWS_FOR_NOISE + 1]
        calibration_frames = CalibrationFrames(sample[some], sampled[some], dark, beam, has_flat_images, frames.turns)
        with collect_diagnostics(propagate=True) as diagnostics:
            defect_map = _find_defect_map(frames, corrections, calibration_frames, guide_values, beam_off)
        defect_map = defect_map and replace(defect_map, diagnostics=tuple(diagnostics))
    if defect_map:
        beam[defect_map.bad] = 0
    return DetectorCalibration(dark, beam, np.ones(rows), beam_off, None, check, defect_map, flicker), sample


def calibrate_detector(frames: Frames, corrections: CorrectionOptions, dtype: np.dtype) -> DetectorCalibration:
    """Calibrate the detector, and warn of what is corrected. `dtype` is that of the line integrals."""
    views, rows, bins = frames.shape
    detector, sample = _fields_and_defects(frames, corrections, dtype, _SAMPLE_VALUES // (rows * bins))
    if frames.are_counts:
        detector = replace(detector, mean_signal=_mean_signal(sample, detector.dark, detector.beam))
    if corrections.repair and views >= 3 and bins >= 8:
        detector = replace(detector, zinger_limits=_zinger_limits(frames, sample, detector.dark, detector.beam))
    return detector


def defect_map_for_rows(frames: Frames, corrections: CorrectionOptions) -> DefectMap | None:
    """Return the defect map alone, for rows that are then corrected one by one and report their own artifacts."""
    with collect_diagnostics():
        defect_map = _fields_and_defects(frames, corrections, np.dtype(np.float32), _MIN_VIEWS)[0].defect_map
    for diagnostic in defect_map.diagnostics if defect_map else ():
        emit(diagnostic)
    return defect_map
