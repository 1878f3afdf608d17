"""What is worked out once for all slices of a scan: its angles, offset, grid and weight, and whether it is sound."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..backend import open_backend
from ..backend.arrays import number
from ..errors import findings, warn
from ..tomography import Geometry, Sinogram
from ..tomography.alignment import (
    UNCERTAIN,
    Consistency,
    UndeterminedOffset,
    assess,
    better_angles,
    coarsened,
    estimate_offset,
    report_scan,
)
from ..tomography.preparation import straightened
from ..tomography.survey import WIDER, Survey, measure_extent
from .angles import FIXES, possible_fixes, warn_of_radians
from .knowledge import plan_by, with_fits
from .recipe import Recipe, integrals, reduce
from .settings import Settings
from .source import Scan

_LEANING = 1.0  # binned bins by which the offset may differ from row to row


@dataclass(frozen=True)
class Aligned:
    """One row, prepared, and the settings with its angles and offset settled."""

    row: int
    settings: Settings
    data: Sinogram
    geometry: Geometry
    consistency: Consistency


def _sound_row(scan: Scan, rows: list[int]) -> tuple[int, Sinogram]:
    failures = []
    for row in rows:
        try:
            data = integrals(scan.read(row), scan.settings)
            if len(rows) > 1 and not np.ptp(data.values):
                raise ValueError(f"row {row} of {scan.label} is blank")
            return row, data
        except ValueError as error:
            failures.append(error)
    raise failures[0]


@dataclass(frozen=True)
class _Estimate:
    offset: float = 0.0
    certain: bool = False
    failure: UndeterminedOffset | None = None


def _estimate(data: Sinogram, geometry: Geometry) -> _Estimate:
    try:
        return _Estimate(*estimate_offset(data, geometry))
    except UndeterminedOffset as error:
        return _Estimate(failure=error)


def _settled(found: _Estimate, s: Settings) -> float:
    if found.failure and s.offset == "auto":
        raise found.failure
    if found.failure:
        warn(f"{found.failure}. Using --offset 0")
    elif not found.certain:
        warn(UNCERTAIN.format(found.offset))
    return round(found.offset, 3)


def is_taken(s: Settings, finding: str, flag: str) -> bool:
    """Says what the data show. `flag` acts on it, and so does this run if it makes repairs."""
    if s.repairs:
        warn(f"the data show that {finding}, and that is used ({flag})")
    else:
        warn(f"the data show that {finding}: try {flag}")
    return s.repairs


def _angle_fix(scan: Scan, data: Sinogram, offset: float) -> str:
    s = scan.settings
    if s.angle_fix != "auto":
        return s.angle_fix
    fixes = possible_fixes(scan.degrees, s.beam != "parallel", scan.numbered) if scan.degrees.size > 2 else []
    others = {fix: scan.geometry_with(fix).angles for fix in fixes}
    geometry = scan.geometry.replace(offset=offset)
    fix = better_angles(Survey(data, geometry), others, likely="numbered")
    if fix is None:
        warn_of_radians(scan.degrees)
    elif is_taken(s, FIXES[fix], f"--angle-fix {fix}"):
        return fix
    return "none"


def settle(scan: Scan, data: Sinogram) -> tuple[Settings, float | None]:
    """The angles and the offset, from one row. Also returns the offset that it tells, if another was given."""
    given = None if scan.settings.offset in (None, "auto") else number(scan.settings.offset, "offset")
    found = _estimate(data, scan.geometry)
    fix = _angle_fix(scan, data, found.offset if found.certain or given is None else given)
    if fix != "none":
        found = _estimate(data, scan.geometry_with(fix))
    s = scan.settings.replace(angle_fix=fix, offset=_settled(found, scan.settings) if given is None else given)
    return s, found.offset if given is not None and found.certain and abs(found.offset - given) > s.bin else None


def align(scan: Scan, rows: list[int]) -> Aligned:
    """On the first of the rows that is sound."""
    row, data = _sound_row(scan, rows)
    s, better_offset = settle(scan, data)
    data, geometry = reduce(data, scan.geometry_with(s.angle_fix), s)
    survey = Survey(data, geometry)
    fit = assess(coarsened(survey), survey.extent)
    report_scan(survey, fit, s.bin, better_offset)
    return Aligned(row, s, data, geometry, fit)


def _outer_rows(scan: Scan) -> Iterator[tuple[int, Sinogram]]:
    """Near the top and the bottom. What is wrong with them is said when they are reconstructed."""
    for row in {scan.rows[len(scan.rows) // 8], scan.rows[-1 - len(scan.rows) // 8]} if len(scan.rows) > 1 else ():
        with suppress(ValueError):
            with findings():
                data = integrals(scan.read(row), scan.settings)
            yield row, data


def _warn_of_leaning(outer: dict[int, Sinogram], geometry: Geometry, binning: int) -> None:
    estimates = {row: _estimate(data, geometry) for row, data in sorted(outer.items())}
    offsets = {row: found.offset for row, found in estimates.items() if found.certain}
    if offsets and np.ptp([*offsets.values(), geometry.offset]) > 2 * _LEANING * binning:
        found = " and ".join(f"{offset:.1f} in row {row}" for row, offset in offsets.items())
        warn(
            f"the offset is {found}, but {geometry.offset:.1f} is used for all rows. If the axis leans, "
            "reconstruct a few --rows at a time"
        )


def calibrate(
    scan: Scan, device: str, say: Callable[[str], None], checkpoint: str | os.PathLike | None = None
) -> tuple[Recipe, int]:
    """On the middle row, or on the next one tried that is sound. Returns that row."""
    aligned, outer = align(scan, scan.middle_out()), dict(_outer_rows(scan))
    s, data = aligned.settings, aligned.data
    whole = scan.geometry_with(s.angle_fix).replace(offset=s.offset)
    _warn_of_leaning(outer, whole, s.bin)
    extents = [measure_extent(data, aligned.geometry), *(measure_extent(other, whole) for other in outer.values())]
    shape, pixel_size = aligned.geometry.grid(s.shape, s.pixel_size, s.repairs and any(e.one_sided for e in extents))
    say(f"scan: {s.data}, {len(scan.rows)} row(s), {aligned.geometry}")
    say(f"image: {shape[0]} x {shape[1]}, pixel size {pixel_size:.7g} {s.unit}")
    say(f"offset: {s.offset:g} unbinned bins")
    others = (reduce(other, whole, aligned.settings)[0] for other in outer.values())
    s = with_fits(s, Survey(data, aligned.geometry), others, say).replace(shape=shape, pixel_size=pixel_size)
    survey = Survey(straightened(data, s.curve), aligned.geometry)
    recipe = Recipe(s, whole, plan_by(s, survey))
    recipe.settings = s.replace(engine=recipe.projector.engine_on(open_backend(device, np.float32)))
    recipe.consistency = aligned.consistency
    if not s.repairs and extents[0].truncated:
        warn(f"{WIDER}, and nothing is done about it: expect values that are too high")
    if not s.fbp:
        if s.weight == "auto":
            weight = recipe.plan.choose_weight(survey, {"device": device, "checkpoint": checkpoint})
            recipe.settings = recipe.settings.replace(weight=weight)
        say(f"weight: {recipe.weight:.6g}")
    return recipe, aligned.row
