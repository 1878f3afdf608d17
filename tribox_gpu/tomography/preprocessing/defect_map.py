"""The defect map of a whole detector: which pixels cannot be used, and where the open beam can be measured."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...diagnostics import Diagnostic, warn
from . import defects
from .open_beam import OpenBeam, find_open_beam

_UNCORRECTABLE = {"open_beam_unknown": "the unknown open beam", "saturation": "the clipping"}  # by diagnostic code


def unresolved_faults_among(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """Name the faults among these diagnostics that cannot be corrected, and would explain a poor fit."""
    return [_UNCORRECTABLE[diagnostic.code] for diagnostic in diagnostics if diagnostic.code in _UNCORRECTABLE]


@dataclass(frozen=True)
class DefectMap:
    """What the calibration found on the whole detector."""

    bad: np.ndarray  # [row, bin]: whether the pixel is masked
    illuminated_bins: slice  # those between the shaded borders
    open_beam: OpenBeam | None = None  # for a scan with no flat field, unless the edges of each line see air
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def unresolved_faults(self) -> list[str]:
        """The faults that were found and cannot be corrected."""
        return unresolved_faults_among(self.diagnostics)

    def of_row(self, row: int) -> "DefectMap":
        """Return the part of the map for one detector row."""
        own = slice(row, row + 1)
        open_beam = self.open_beam and self.open_beam._replace(by_row=self.open_beam.by_row[own])
        return DefectMap(self.bad[own], self.illuminated_bins, open_beam)


@dataclass(frozen=True)
class CalibrationFrames:
    """The frames from which defects are found. Line integrals are given as counts with an open beam of one."""

    sample: np.ndarray  # [view, row, bin], as stored
    sampled: np.ndarray  # the indices of those views
    dark: np.ndarray
    beam: np.ndarray
    has_flat_images: bool
    turns: bool  # whether the sample rotates so far that all of it moves, except what is symmetric about the axis


def _with_borders(bad: np.ndarray, brightness: np.ndarray) -> DefectMap:
    """Return the defect map with any shaded borders added, and warn of both."""
    top, bottom, left, right = widths = defects.shaded_borders(brightness)
    rows, bins = bad.shape
    is_illuminated = np.zeros_like(bad)
    is_illuminated[top : rows - bottom, left : bins - right] = True
    if any(widths):
        warn(
            "shaded_borders",
            f"the borders of the detector get almost no beam, as behind a collimator, and are masked: {top}, "
            f"{bottom}, {left} and {right} pixels at the top, bottom, left and right. --crop removes them",
            widths=widths,
        )
    defects.warn_of_defects(bad & is_illuminated)
    return DefectMap(bad | ~is_illuminated, slice(left, bins - right))


def find_defects(frames: CalibrationFrames, are_counts: bool) -> DefectMap:
    """Return the defect map, and warn of what is in it.

    Pixels that never count above the dark level are left out here: they are masked and reported with the views.
    """
    sample = frames.sample
    dark = frames.dark
    beam = frames.beam
    has_no_signal = ~(sample.max(axis=0) > dark) | ~(beam > 0)
    bad = defects.stuck_areas(sample, dark, beam)
    if frames.has_flat_images:
        dead = defects.dead_in_flat(beam)
        bad |= dead & (dead & ~has_no_signal).any()  # noise about the dark level makes half of them silent
    if frames.turns:
        bad |= defects.gain_defects(sample, dark, beam, bad | has_no_signal)
    defect_map = _with_borders(bad, beam if frames.has_flat_images else sample.mean(axis=0) - dark)
    if are_counts:
        defects.warn_of_saturation(sample, ~(defect_map.bad | has_no_signal))
    return defect_map


def with_open_beam(
    defect_map: DefectMap,
    frames: CalibrationFrames,
    read: Callable[[range], np.ndarray],
    near: range,
    beam_off: np.ndarray,
) -> DefectMap:
    """Return the map with an estimate of the open beam, for a scan with no flat field.

    `read` returns some rows of all the views, and is cheap for the rows `near`.
    """

    def signal(values: np.ndarray, rows: range) -> np.ndarray:
        own = np.s_[rows.start : rows.stop, defect_map.illuminated_bins]
        return values[..., defect_map.illuminated_bins] - np.where(defect_map.bad[own], np.nan, frames.dark[own])

    def of_all_views(rows: range) -> np.ndarray:
        values = signal(read(rows), rows)
        values[beam_off] = np.nan
        return values

    sample = (signal(view, range(len(view))) for view in frames.sample)
    return DefectMap(
        defect_map.bad, defect_map.illuminated_bins, find_open_beam(sample, frames.sampled, of_all_views, near)
    )
