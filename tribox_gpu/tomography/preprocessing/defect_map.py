"""What only a whole detector tells: which of its pixels cannot be used, and where it sees air."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...diagnostics import Diagnostic, warn
from . import defects
from .open_beam import OpenBeam, find_open_beam

_UNCORRECTABLE = {"open_beam_unknown": "the unknown open beam", "saturation": "the clipping"}  # by diagnostic code


def doubts_among(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """Name the faults among these diagnostics that cannot be corrected, and would explain a poor fit."""
    return [_UNCORRECTABLE[diagnostic.code] for diagnostic in diagnostics if diagnostic.code in _UNCORRECTABLE]


@dataclass(frozen=True)
class PanelFaults:
    bad: np.ndarray  # [row, bin]
    lit_bins: slice  # those between the shaded borders
    open_beam: OpenBeam | None = None  # for a scan with no flat field, unless each line's edges tell it
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def doubts(self) -> list[str]:
        return doubts_among(self.diagnostics)

    def of_row(self, row: int) -> "PanelFaults":
        own = slice(row, row + 1)
        open_beam = self.open_beam and self.open_beam._replace(by_row=self.open_beam.by_row[own])
        return PanelFaults(self.bad[own], self.lit_bins, open_beam)


@dataclass(frozen=True)
class Evidence:
    """Line integrals are given as counts with a beam of one."""

    sample: np.ndarray  # [view, row, bin], as stored
    sampled: np.ndarray  # which views those are
    dark: np.ndarray
    beam: np.ndarray
    has_flat_images: bool
    turns: bool  # far enough that all of the sample moves, but for what is symmetric about the axis


def _with_borders(bad: np.ndarray, brightness: np.ndarray) -> PanelFaults:
    top, bottom, left, right = widths = defects.shaded_borders(brightness)
    rows, bins = bad.shape
    lit = np.zeros_like(bad)
    lit[top : rows - bottom, left : bins - right] = True
    if any(widths):
        warn(
            "shaded_borders",
            f"the borders of the detector get almost no beam, as behind a collimator, and are masked: {top}, "
            f"{bottom}, {left} and {right} pixels at the top, bottom, left and right. --crop removes them",
            widths=widths,
        )
    defects.warn_of_bad(bad & lit)
    return PanelFaults(bad | ~lit, slice(left, bins - right))


def find_bad_pixels(seen: Evidence, are_counts: bool) -> PanelFaults:
    """It warns of what it finds. Pixels that never count above the dark level are masked anyway, and said later."""
    sample = seen.sample
    dark = seen.dark
    beam = seen.beam
    is_silent = ~(sample.max(axis=0) > dark) | ~(beam > 0)
    bad = defects.stuck_areas(sample, dark, beam)
    if seen.has_flat_images:
        dead = defects.dead_in_flat(beam)
        bad |= dead & (dead & ~is_silent).any()  # noise about the dark level makes half of them silent
    if seen.turns:
        bad |= defects.odd_gains(sample, dark, beam, bad | is_silent)
    faults = _with_borders(bad, beam if seen.has_flat_images else sample.mean(axis=0) - dark)
    if are_counts:
        defects.warn_of_clipping(sample, ~(faults.bad | is_silent))
    return faults


def with_open_beam(
    faults: PanelFaults, seen: Evidence, read: Callable[[range], np.ndarray], near: range, unlit: np.ndarray
) -> PanelFaults:
    """`read` gives those rows of all views."""

    def signal(values: np.ndarray, rows: range) -> np.ndarray:
        own = np.s_[rows.start : rows.stop, faults.lit_bins]
        return values[..., faults.lit_bins] - np.where(faults.bad[own], np.nan, seen.dark[own])

    def of_all_views(rows: range) -> np.ndarray:
        values = signal(read(rows), rows)
        values[unlit] = np.nan
        return values

    sample = (signal(view, range(len(view))) for view in seen.sample)
    return PanelFaults(faults.bad, faults.lit_bins, find_open_beam(sample, seen.sampled, of_all_views, near))
