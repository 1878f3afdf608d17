"""Settling a scan's angles and offsets, and saying whether it is sound."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..diagnostics import warn
from ..tomography import CircularGeometry, Sinogram, as_circular
from ..tomography.alignment import (
    UNCERTAIN_OFFSET_MESSAGE,
    CoarseScan,
    Consistency,
    UndeterminedOffset,
    better_angles,
    check_consistency,
    coarsened,
    estimate_offset,
    report_scan,
    report_trajectory,
)
from ..tomography.analysis import SinogramStatistics
from .angles import FIXES, possible_fixes, warn_of_radians
from .cone_alignment import align_all_rows, is_taken, settle_shifts
from .projections import Alignment, Views
from .source import Scan
from .volume import Volume

_LEANING = 1.0  # binned bins by which the offset may differ from row to row


class _Estimate(NamedTuple):
    offset: float = 0.0
    certain: bool = False
    failure: UndeterminedOffset | None = None


def _estimate(scan: Scan, data: Sinogram, geometry: CircularGeometry) -> _Estimate:
    try:
        offset, certain = estimate_offset(data, geometry)
    except UndeterminedOffset as error:
        return _Estimate(scan.calibrated.offset or 0.0, failure=error)
    return _Estimate(offset - scan.window.offset, certain)


def _angle_fix(scan: Scan, row: Sinogram, offset: float) -> str:
    s = scan.settings
    if s.angle_fix != "auto":
        return s.angle_fix
    fixes = possible_fixes(scan.degrees, s.beam != "parallel", scan.numbered) if scan.degrees.size > 2 else []
    others = {fix: scan.geometry_with(fix).angles for fix in fixes}
    fix = better_angles(SinogramStatistics(row, scan.geometry_with("none", offset)), others, likely="numbered")
    if fix is None:
        warn_of_radians(scan.degrees)
    elif is_taken(s, FIXES[fix], f"--angle-fix {fix}"):
        return fix
    return "none"


def _from_one_row(scan: Scan, row: Sinogram) -> tuple[Alignment, float | None]:
    """Also returns the offset that the row tells, if another was given."""
    s = scan.settings
    given = Alignment.given_by(s)
    is_given = isinstance(s.offset, float)
    found = _estimate(scan, row, scan.geometry)
    fix = _angle_fix(scan, row, given.offset if is_given and not found.certain else found.offset)
    if fix != "none":
        found = _estimate(scan, row, scan.geometry_with(fix))
    if is_given:
        is_doubted = found.certain and abs(found.offset - given.offset) > s.bin
        is_mirrored = is_doubted and scan.flips_unasked and abs(found.offset + given.offset) <= s.bin
        if is_mirrored and is_taken(s, "the offset is for the images before they were mirrored", "or give --no-flip"):
            return replace(given, angle_fix=fix, offset=-given.offset, tilt=0 - (given.tilt or 0.0)), None
        return replace(given, angle_fix=fix), found.offset if is_doubted else None
    if found.failure and s.offset == "auto":
        raise found.failure
    if not found.certain and scan.calibrated.offset is not None:
        warn(
            "offset_from_scanner",
            "the centre-of-rotation offset cannot be estimated from the data, so the scanner's own value is used "
            f"(--offset {scan.calibrated.offset:g})",
            offset=scan.calibrated.offset,
        )
        found = _Estimate(scan.calibrated.offset)
    elif found.failure:
        warn("offset_not_found", f"{found.failure}. Using --offset 0")
    elif not found.certain:
        warn("offset_uncertain", UNCERTAIN_OFFSET_MESSAGE.format(found.offset), offset=found.offset)
    return replace(given, angle_fix=fix, offset=round(found.offset, 3)), None


def _warn_of_leaning(scan: Scan, rows: dict[int, SinogramStatistics], used: float, binning: int) -> None:
    estimates = {
        row: _estimate(scan, statistics.data, as_circular(statistics.geometry)) for row, statistics in rows.items()
    }
    offsets = {row: found.offset for row, found in estimates.items() if found.certain}
    if np.ptp([*offsets.values(), used]) > 2 * _LEANING * binning:
        found = " and ".join(f"{offset:.1f} in row {row}" for row, offset in offsets.items())
        warn(
            "offset_varies_by_row",
            f"the centre-of-rotation offset is {found}, but {used:.1f} is used for all rows. If the rotation axis "
            "is tilted, reconstruct a few --rows at a time",
            offsets=offsets,
            used=used,
        )


def align(views: Views) -> Consistency:
    """Leaves the views aligned. Returns how well any image can fit them."""
    if isinstance(views, Volume) and views.scan.trajectory:
        fit = CoarseScan(views.statistics).check_consistency(views.geometry)
        report_trajectory(fit, views.scan.unresolved_faults)
        return fit
    if isinstance(views, Volume) and views.scan.settings.shifts == "auto":
        settle_shifts(views)
    row = views.whole_row()
    binning = views.preparation.binning
    alignment, better_offset = _from_one_row(views.scan, row)
    views.align(replace(alignment, shifts=views.alignment.shifts) if isinstance(views, Volume) else alignment)
    if isinstance(views, Volume):
        fit = align_all_rows(views, row)
    else:
        fit = check_consistency(coarsened(views.statistics), views.statistics.extent)
    report_scan(
        views.statistics.row,
        fit,
        binning,
        None if views.alignment.tilt else better_offset,
        views.scan.unresolved_faults,
    )
    _warn_of_leaning(views.scan, views.other_rows, alignment.offset, binning)
    return fit
