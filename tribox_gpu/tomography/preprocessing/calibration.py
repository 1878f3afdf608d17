"""What is settled for a detector before its views go by: its fields, its faults and its noise.

A few whole views tell most of that, and a few rows of every view the rest. So each value's fate is the same, whichever
rows and views are prepared later.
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
from .binning import chosen_views
from .blank_frames import blank_frames, views_without_beam, views_without_sample
from .defect_map import Evidence, PanelFaults, find_bad_pixels, with_open_beam
from .defects import stuck_pixels
from .zingers import beam_flicker, some_bins, without_frame_zingers, zinger_limits

_SAMPLE_VALUES = 2**22
_FEWEST_VIEWS = 16
_VIEWS_FOR_NOISE = 64
_GUIDE_ROWS = 16
_GUIDE_PIXELS = 1024
_NOISE_GROUPS = 64  # of rows, each with a noise of its own
_BAND_VALUES = 2**19  # of a field that is worked on at once

Field: TypeAlias = Callable[[range], np.ndarray]  # rows of its frames, as [frame, row, bin]; a number has sides of one


@dataclass(frozen=True)
class Frames:
    """A scan's values as they are stored."""

    shape: tuple[int, int, int]  # views, rows and bins
    read: Callable[[np.ndarray, range], Array]  # those views and rows
    flat: Field | None
    dark: Field | None
    are_counts: bool  # or line integrals
    in_file: bool = False  # then it is read in threads, ahead of its use
    turns: bool = True  # by a quarter turn or so, as far as is known


def frames_in_hand(values: Array, flat: np.ndarray | None, dark: np.ndarray | None, are_counts: bool) -> Frames:
    """All three have three axes."""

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
class Care:
    """How far a scan is repaired."""

    repair: bool
    on_panel: bool  # faults are looked for on the whole detector too
    takes_air_bins: bool = False  # the user says which bins see air
    faults: PanelFaults | None = None  # as they were found on a larger detector, of which this is a part


@dataclass(frozen=True)
class Detector:
    dark: np.ndarray  # [row, bin]
    beam: np.ndarray  # above that level, and zero at a dead pixel
    mean_signal: np.ndarray  # [row]
    unlit: np.ndarray  # [view]: whether it was taken with the beam off
    zinger_limits: np.ndarray | None  # [row, limit], unless none are looked for
    check: int  # the CRC-32 of the views that told all that
    faults: PanelFaults | None
    flicker: np.ndarray | None  # [view]: about the line integral of air, if that jumps from view to view


def level_of_lines(lines: Array, xp: ModuleType = np) -> Array:
    """About the line integral of air in each, if there is no flat field to tell it. Zingers hardly move this."""
    some = xp.sort(some_bins(lines), axis=-1)
    level = some[..., -(-(some.shape[-1] - 1) // 20)]
    return level * (level < MASKED / 2)


def _guide_rows(frames: Frames) -> range:
    views, rows, bins = frames.shape
    height = min(max(2 * _SAMPLE_VALUES // (views * bins), _GUIDE_ROWS // 4), _GUIDE_ROWS)
    first = max(rows // 2 - height // 2, 0)
    return range(first, min(first + height, rows))


def _mean_frame(field: Field, sample: np.ndarray, kept: np.ndarray | slice, mends: bool) -> tuple[np.ndarray, int]:
    """Of the frames that are kept, and the number of zingers that were removed."""
    _, rows, bins = sample.shape
    height = max(_BAND_VALUES // (len(field(range(1))) * bins), _GUIDE_ROWS)
    views = sample[:: len(sample) // _VIEWS_FOR_NOISE + 1]

    def of_band(first: int) -> tuple[np.ndarray, int]:
        band = range(first, min(first + height, rows))
        frames = field(band)[kept].astype(sample.dtype)
        zingers = 0
        if mends:
            frames = np.broadcast_to(frames, (len(frames), len(band), frames.shape[2]))
            frames, zingers = without_frame_zingers(frames, views[:, band.start : band.stop])
        return np.broadcast_to(frames.mean(axis=0), (len(band), bins)), zingers

    means, zingers = zip(*(map_in_threads if rows > height else map)(of_band, range(0, rows, height)), strict=True)
    return np.concatenate(means), sum(zingers)


def _dark_level(frames: Frames, sample: np.ndarray, repair: bool) -> np.ndarray:
    if frames.dark is None:
        return np.zeros_like(sample[0])
    dark, zingers = _mean_frame(frames.dark, sample, slice(None), repair and len(frames.dark(range(1))) > 1)
    if zingers:
        warn("dark_field_zingers", f"{zingers} zinger(s) in the dark field are removed", count=zingers)
    return dark


def _open_beam(frames: Frames, sample: np.ndarray, dark: np.ndarray, repair: bool) -> np.ndarray:
    """With no flat field any level will do, since each line is then divided by its own."""
    if frames.flat is None:
        signal = some_bins(sample) - some_bins(dark)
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


def _guide_signal(frames: Frames, guide_values: np.ndarray, dark: np.ndarray, beam: np.ndarray) -> np.ndarray | None:
    """The transmission of some pixels in every view, as [view, pixel], unless the values are in unknown units."""
    views, _, bins = frames.shape
    guide = _guide_rows(frames)
    some = np.s_[..., :: -(-len(guide) * bins // _GUIDE_PIXELS)]
    values = np.nan_to_num(guide_values[some].astype(dark.dtype), posinf=0, neginf=0)
    if frames.are_counts:
        return np.nan_to_num(_transmission(values, dark[guide][some], beam[guide][some])).reshape(views, -1)
    if np.median(values.max(axis=(1, 2))) < LARGEST_INTEGRAL:
        return np.exp(-values.clip(-1, None)).reshape(views, -1)
    return None


def _unlit_views(signal: np.ndarray, care: Care) -> np.ndarray:
    unlit = views_without_beam(signal)
    if unlit.any():
        warn(
            "beam_off_views",
            f"view(s) {format_indices(np.flatnonzero(unlit))} were taken with the beam off, and are masked",
            views=np.flatnonzero(unlit).tolist(),
        )
    if not care.on_panel:
        return unlit
    empty = views_without_sample(signal, unlit)
    if empty.any():
        warn(
            "views_without_sample",
            f"view(s) {format_indices(np.flatnonzero(empty))} show no sample, as a flat frame does, and are masked",
            views=np.flatnonzero(empty).tolist(),
        )
    return unlit | empty


def _zinger_limits(frames: Frames, sample: np.ndarray, dark: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """The rows of a group take turns to give a view's line."""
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
            values -= level_of_lines(values)[:, None]
        limits.append(zinger_limits(values))
    return np.repeat(limits, height, axis=0)[:rows]


def _mean_signal(sample: np.ndarray, dark: np.ndarray, beam: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(dark))
    counts = np.zeros(len(dark))
    for views in np.array_split(sample, min(len(sample), _FEWEST_VIEWS)):
        signal = views - dark
        good = (signal > 0) & (signal < np.inf) & (beam > 0)
        sums += np.where(good, signal, 0).sum(axis=(0, 2))
        counts += np.count_nonzero(good, axis=(0, 2))
    if not counts.any():
        raise ValueError("no count is above the dark level: are these counts, and are flat and dark swapped?")
    return np.where(counts > 0, sums / counts.clip(1), 1)


def _panel_faults(
    frames: Frames, care: Care, seen: Evidence, guide_values: np.ndarray, unlit: np.ndarray
) -> PanelFaults | None:
    if not frames.are_counts:
        if not np.nanquantile(some_bins(seen.sample[::4]), 0.99) < LARGEST_INTEGRAL:
            return None
        return find_bad_pixels(replace(seen, sample=np.exp(-seen.sample.clip(-1, None))), are_counts=False)
    faults = find_bad_pixels(seen, are_counts=True)
    guide = _guide_rows(frames)
    if frames.flat is not None or care.takes_air_bins:
        return faults

    def read(rows: range) -> np.ndarray:
        return guide_values if rows == guide else to_host(frames.read(np.arange(unlit.size), rows))

    return with_open_beam(faults, seen, read, guide, unlit)


def _first_look(frames: Frames, care: Care, dtype: np.dtype, wanted: int) -> tuple[Detector, np.ndarray]:
    """All but the noise, from at least that many whole views. Also returns those of them that had a beam."""
    views, rows, _ = frames.shape
    sampled = chosen_views(min(max(wanted, _FEWEST_VIEWS), views), views)
    sample = to_host(frames.read(sampled, range(rows)))
    bad = sample.size - np.count_nonzero(np.isfinite(sample)) if sample.dtype.kind == "f" else 0
    if 2 * bad > sample.size:
        raise ValueError(f"the scan holds NaN or infinity in {bad} of {sample.size} values")
    check = zlib.crc32(np.ascontiguousarray(sample).data)
    sample = sample.astype(dtype, copy=False)
    dark = np.zeros_like(sample[0])
    beam = np.ones_like(sample[0])
    if frames.are_counts:
        dark = _dark_level(frames, sample, care.repair)
        beam = _open_beam(frames, sample, dark, care.repair)
        beam[~np.isfinite(beam)] = 0
        if not care.on_panel:
            beam[stuck_pixels(sample, sampled.size == views)] = 0
    unlit = np.zeros(views, bool)
    faults = care.faults
    flicker = None
    if care.repair:
        guide_values = to_host(frames.read(np.arange(views), _guide_rows(frames)))
        if (signal := _guide_signal(frames, guide_values, dark, beam)) is not None:
            unlit = _unlit_views(signal, care)
            flicker = beam_flicker(signal, unlit) if care.on_panel else None
    if 0 < unlit[sampled].sum() < sampled.size:
        sample = sample[~unlit[sampled]]
        sampled = sampled[~unlit[sampled]]
    if care.on_panel and faults is None:
        has_flat_images = frames.flat is not None and frames.flat(range(1)).shape[2] > 1
        some = np.s_[:: len(sample) // _VIEWS_FOR_NOISE + 1]
        seen = Evidence(sample[some], sampled[some], dark, beam, has_flat_images, frames.turns)
        with collect_diagnostics(propagate=True) as diagnostics:
            faults = _panel_faults(frames, care, seen, guide_values, unlit)
        faults = faults and replace(faults, diagnostics=tuple(diagnostics))
    if faults:
        beam[faults.bad] = 0
    return Detector(dark, beam, np.ones(rows), unlit, None, check, faults, flicker), sample


def calibrate_detector(frames: Frames, care: Care, dtype: np.dtype) -> Detector:
    """It warns of what it repairs. `dtype` is that of the line integrals."""
    views, rows, bins = frames.shape
    detector, sample = _first_look(frames, care, dtype, _SAMPLE_VALUES // (rows * bins))
    if frames.are_counts:
        detector = replace(detector, mean_signal=_mean_signal(sample, detector.dark, detector.beam))
    if care.repair and views >= 3 and bins >= 8:
        detector = replace(detector, zinger_limits=_zinger_limits(frames, sample, detector.dark, detector.beam))
    return detector


def panel_faults(frames: Frames, care: Care) -> PanelFaults | None:
    """For rows that are prepared one by one, each of which then says what else is repaired in it."""
    with collect_diagnostics():
        faults = _first_look(frames, care, np.dtype(np.float32), _FEWEST_VIEWS)[0].faults
    for diagnostic in faults.diagnostics if faults else ():
        emit(diagnostic)
    return faults
