"""Projection angles as users write them, in degrees, and the corrections for common mistakes in them."""

import math
import re
from pathlib import Path

import numpy as np

from ..backend.arrays import real_array, to_host
from ..diagnostics import warn
from ..io.guards import InputError, suffix
from ..io.images import read_image
from ..io.tables import AmbiguousDecimalMark, listed, read_table

_ROUND_STEP_TOLERANCE = 1e-4  # degrees, within which a step has only two decimals
_MAX_RADIANS_SPAN = 13  # two turns, in radians
_MAX_VIEWS = 10**7


def without_decimal_flag(error: AmbiguousDecimalMark) -> InputError:
    """Return the error with advice that suits `tribox ct`, which has no --decimal flag."""
    return InputError(f"{error.finding}. Use decimal points")


def read_angles(path: Path) -> np.ndarray:
    """Read angles from a table: its one column, its one row, or the column called angle, theta or degrees."""
    try:
        table = read_table(path, only_numbers=True)
        columns = table.numeric_columns()
        if len(table.rows) > 1 and len(columns) > 1:
            columns = [i for i in columns if re.search("angle|theta|deg", table.names[i], re.IGNORECASE)]
            if len(columns) != 1:
                raise InputError(f"{path} has the columns {listed(table.names)}: call one of them 'angle'")
        angles = np.concatenate([table.numbers(i) for i in columns])
    except AmbiguousDecimalMark as error:
        raise without_decimal_flag(error) from error
    if np.isnan(angles).any():
        raise InputError(
            f"{path}, line {table.rows[np.isnan(angles).argmax() % len(table.rows)].line}, lacks its angle"
        )
    return angles


def parse_angles(given: object, views: int | None = None) -> np.ndarray | None:
    """Return the angles that a setting stands for. A range without a step gives None until `views` is known."""
    if not isinstance(given, str):
        return to_host(real_array(np.asarray(given, np.float64), "angles")).ravel()
    if (path := Path(given[:4000])).name and len(path.name) < 250 and path.is_file():
        return parse_angles(read_image(path).values) if suffix(path) == ".npy" else read_angles(path)
    separator = next((mark for mark in (":", "..") if mark in given), ",")
    try:
        parts = [float(part) for part in given.split(separator)]
    except ValueError:
        parts = []
    if separator == "," and len(parts) > 1:
        return parse_angles(parts)
    if len(parts) == 2 and parts[0] != parts[1] and all(map(math.isfinite, parts)):
        return None if views is None else np.linspace(parts[0], parts[1], views, endpoint=separator == "..")
    if len(parts) == 3 and separator == ":" and parts[2] and 0 < (steps := (parts[1] - parts[0]) / parts[2]) < math.inf:
        if steps > _MAX_VIEWS:
            raise InputError(
                f"--angles {given} are {steps:.3g} angles, which is more than any scan has: check the step"
            )
        return parts[0] + parts[2] * np.arange(math.ceil(steps - 1e-6))
    raise InputError(f"--angles {given} is not a file, START:STOP, START:STOP:STEP, START..STOP or a list of degrees")


def require_distinct_angles(angles: np.ndarray) -> None:
    """Raise InputError if all the angles are equal."""
    if angles.size > 1 and not np.ptp(angles):
        raise InputError(f"all {angles.size} angles are {angles[0]:g} degrees: give the scan's angles with --angles")


def warn_of_radians(degrees: np.ndarray) -> None:
    """Warn if angles in degrees look like radians."""
    if degrees.size > 2 and np.ptp(degrees) <= math.tau + 1e-3:
        warn(
            "angles_may_be_radians",
            f"the angles span only {np.ptp(degrees):.3g} degrees: if they are radians, convert them to degrees",
            span=float(np.ptp(degrees)),
        )


ANGLE_FIX_FINDINGS = {
    "reversed": "the scan turns the other way",
    "sorted": "the views are in the order of their angles, not in that of the list",
    "radians": "the angles are radians, not degrees",
    "numbered": "the angles follow the files' numbers, gaps included",
    "doubled": "the angles span twice what was given",
    "halved": "the angles span half of what was given",
}


def angle_finding(fix: str, is_vendor_convention: bool) -> str:
    """Return what a correction of the angles says about the scan."""
    if fix == "reversed" and is_vendor_convention:
        return (
            "the scan turns the other way than this vendor's do. If its images are mirrored instead (--flip or "
            "--no-flip), then so is the volume"
        )
    return ANGLE_FIX_FINDINGS[fix]


def corrected_angles(degrees: np.ndarray, fix: str, numbered: np.ndarray | None) -> np.ndarray:
    """Return the angles after a correction. `numbered` are those that the files' numbers imply."""
    if fix == "numbered":
        if numbered is None:
            raise InputError("--angle-fix numbered needs evenly spaced angles, and a folder whose numbering has gaps")
        return numbered
    if fix == "sorted":
        return degrees[np.argsort(degrees % 360, kind="stable")]
    return degrees * {"reversed": -1, "radians": 180 / math.pi, "doubled": 2, "halved": 0.5}.get(fix, 1)


def possible_fixes(degrees: np.ndarray, fan: bool, numbered: np.ndarray | None) -> list[str]:
    """Return the corrections that are worth testing on these angles.

    Parallel rays that turn the other way give the mirror image, which no data can tell from the true one.
    """
    steps = np.diff(degrees)
    span = np.ptp(degrees)
    in_order = (steps >= 0).all() or (steps <= 0).all()
    is_round = np.allclose(steps, steps.round(2), rtol=0, atol=_ROUND_STEP_TOLERANCE) or any(
        np.isclose(np.abs(np.median(steps)) * count, turn, rtol=1e-3)
        for count in (steps.size, degrees.size)
        for turn in (180, 360)
    )
    applies = {
        "reversed": fan,
        "sorted": not in_order or span > 360,
        "radians": not is_round or span < _MAX_RADIANS_SPAN,
        "numbered": numbered is not None,
        "doubled": 150 < span <= 181,  # about half a turn
        "halved": 300 < span <= 361,  # about a whole turn
    }
    return [fix for fix in ANGLE_FIX_FINDINGS if applies[fix]]
