"""What is worked out once for a volume: its alignment, whether it is sound, its grid, weight and slabs."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...errors import findings, warn
from ...tomography import Panel, Sinogram
from ...tomography.alignment import CoarseScan, Consistency, Lean, UndeterminedOffset, estimate_offset, report_scan
from ...tomography.preparation import straighten, straightened
from ...tomography.survey import WIDER, Survey
from ..angles import FIXES
from ..calibration import is_taken, settle
from ..knowledge import plan_by, with_fits
from ..recipe import integrals
from ..settings import Settings
from ..source import Scan
from .recipe import VolumeRecipe
from .views import panel

# The share of the misfit that a change must leave, at most, to be made unasked.
_CLEARLY_BETTER, _BETTER = 0.8, 0.97
_NOTICEABLE = 0.3  # pixels by which a tilt moves the detector's top or bottom


@dataclass(frozen=True)
class AlignedVolume:
    settings: Settings
    geometry: Panel
    consistency: Consistency


def _whole_row(scan: Scan, binned_row: int) -> Sinogram:
    """With all its views and bins. What is wrong with it has been said."""
    with findings():
        return integrals(
            scan.read(scan.read_rows[binned_row * scan.settings.bin + scan.settings.bin // 2]), scan.settings
        )


def _is_long_enough(scan: Scan, s: Settings) -> bool:
    """Over less than half a turn, a wrong alignment can fit as well as the right one."""
    return bool(np.ptp(panel(scan, s).angles) > 0.9 * math.pi)


def _reversed(scan: Scan, s: Settings, row: Sinogram) -> Settings:
    other = s.replace(angle_fix="reversed")
    if scan.settings.offset in (None, "auto"):
        with suppress(UndeterminedOffset):
            other = other.replace(offset=round(estimate_offset(row, scan.geometry_with(other.angle_fix))[0], 3))
    return other


def _with_signs(scan: Scan, coarse: CoarseScan, s: Settings, row: Sinogram) -> tuple[Settings, Consistency]:
    """The rows far from the plane of the source tell the direction of rotation where a narrow fan cannot."""
    tilt = s.tilt if isinstance(s.tilt, float) else 0.0
    fit = coarse.assess(panel(scan, s), tilt)
    if s.beam != "cone" or not _is_long_enough(scan, s):
        return s, fit
    may_turn = scan.settings.angle_fix == "auto" and s.angle_fix == "none"
    if may_turn and (fit.is_suspect or scan.unsigned_angles):
        other = _reversed(scan, s, row)
        other_fit = coarse.assess(panel(scan, other), tilt)
        enough = _BETTER if scan.unsigned_angles else _CLEARLY_BETTER
        if other_fit.misfit < enough * fit.misfit and is_taken(s, FIXES["reversed"], "--angle-fix reversed"):
            s, fit = other, other_fit
    if scan.unsigned_row_offset and s.row_offset:
        other = s.replace(row_offset=-s.row_offset)
        other_fit = coarse.assess(panel(scan, other), tilt)
        finding, flag = "the file's row offset has the other sign", f"--row-offset {other.row_offset:g}"
        if other_fit.misfit < _BETTER * fit.misfit and is_taken(s, finding, flag):
            s, fit = other, other_fit
    return s, fit


def _with_tilt(scan: Scan, coarse: CoarseScan, s: Settings, fit: Consistency) -> tuple[Settings, Consistency]:
    """One row gave the offset at its own height, so that is fitted again along with the tilt."""
    geometry, given = panel(scan, s), s.tilt if isinstance(s.tilt, float) else None
    free = (given is None, scan.settings.offset in (None, "auto"))
    if given == 0 or not any(free):
        return s, fit
    if not _is_long_enough(scan, s):
        if s.tilt != "auto":
            return s.replace(tilt=given or 0.0), fit
        warn("from less than half a turn the tilt is uncertain, and so is an offset that is fitted with it")
    found = coarse.align(geometry, Lean(given or 0.0, geometry.offset, fit), free)
    moved = abs(math.radians(found.tilt)) * geometry.rows / 2 * geometry.row_height / geometry.bin_width
    if s.tilt is None:
        if moved < _NOTICEABLE or found.fit.misfit > _BETTER * fit.misfit:
            return s.replace(tilt=0.0), fit
        what = "and the views are straightened" if s.repairs else "and nothing is done about it"
        warn(f"the axis leans by {found.tilt:.2f} degrees, {what} (--tilt {found.tilt:.2f})")
        if not s.repairs:
            return s.replace(tilt=0.0), fit
    assert isinstance(s.offset, float)
    offset = round(s.offset + (found.offset - geometry.offset) * s.bin, 3) if free[1] else s.offset
    return s.replace(tilt=round(found.tilt, 3) if given is None else given, offset=offset), found.fit


def align_volume(scan: Scan, data: Sinogram) -> AlignedVolume:
    """It straightens `data` in place."""
    shown = Survey(data, panel(scan, scan.settings)).telling_row
    s, better_offset = settle(scan, row := _whole_row(scan, shown))
    coarse = CoarseScan(Survey(data, panel(scan, s)))
    s, fit = _with_tilt(scan, coarse, *_with_signs(scan, coarse, s, row))
    geometry = straighten_by(scan, data, s)
    report_scan(Survey(data, geometry).band(shown, 1), fit, s.bin, None if s.tilt else better_offset)
    return AlignedVolume(s, geometry, fit)


def straighten_by(scan: Scan, data: Sinogram, s: Settings) -> Panel:
    assert isinstance(s.tilt, float)
    straighten(data.values, data.weights, geometry := panel(scan, s), s.tilt)
    return geometry


def straighten_values(data: Sinogram, hardening: float) -> None:
    """In place, a view at a time."""
    for view in data.values if hardening else ():
        view[...] = straightened(Sinogram(view), hardening).values


def _recipe(scan: Scan, data: Sinogram, s: Settings, geometry: Panel) -> VolumeRecipe:
    straighten_values(data, s.curve)
    survey = Survey(data, geometry)
    extent = survey.extent
    if extent.truncated and not s.repairs:
        warn(f"{WIDER}, and nothing is done about it: expect values that are too high")
    plan = plan_by(s, survey)
    shape, pixel_size = plan.projector.image_shape, plan.projector.pixel_size
    rows = None if scan.rows == scan.read_rows else np.array([scan.rows.start, scan.rows.stop]) / s.bin
    return VolumeRecipe(s.replace(shape=shape, pixel_size=pixel_size), geometry, plan, rows, survey.telling_row)


def resume_volume(scan: Scan, data: Sinogram, s: Settings) -> VolumeRecipe:
    return _recipe(scan, data, s, straighten_by(scan, data, s))


def plan_volume(scan: Scan, data: Sinogram, capacity: tuple[int, int], say: Callable[[str], None]) -> VolumeRecipe:
    """All but the weight. `capacity` is the number of workers and the memory of each."""
    aligned = align_volume(scan, data)
    s = with_fits(aligned.settings, Survey(data, aligned.geometry), (), say)
    recipe = _recipe(scan, data, s, aligned.geometry)
    recipe.consistency, s = aligned.consistency, recipe.settings
    slices, rows, columns = recipe.shape
    say(f"scan: {s.data}, {aligned.geometry}")
    say(f"volume: {slices} x {rows} x {columns}, voxel size {s.pixel_size:.7g} {s.unit}")
    say(f"offset: {s.offset:g} unbinned bins, tilt: {s.tilt:g} degrees")
    recipe.settings = s.replace(slabs=min(s.slabs or recipe.plan.fewest_slabs(recipe.wanted, *capacity), slices))
    count, needed = len(recipe.slabs), max(map(recipe.plan.bytes_for, recipe.slabs))
    how = "whole" if count == 1 else f"in {count} slabs"
    say(f"plan: {how}, which takes about {needed / 1e9:.2g} GB of the {capacity[1] / 1e9:.2g} GB that are free")
    return recipe


def settle_weight(
    recipe: VolumeRecipe,
    data: Sinogram,
    device: str,
    say: Callable[[str], None],
    checkpoint: str | os.PathLike | None = None,
) -> None:
    s = recipe.settings
    if s.fbp:
        return
    if s.weight == "auto":
        weight = recipe.plan.choose_weight(Survey(data, recipe.geometry), {"device": device, "checkpoint": checkpoint})
        recipe.settings = s.replace(weight=weight)
    say(f"weight: {recipe.settings.weight:.6g}")
