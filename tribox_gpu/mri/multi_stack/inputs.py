"""Validation of the caller's arrays, and their conversion to stacks."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...backend.arrays import as_numbers, real_array, to_host
from ...diagnostics import warn
from ..missing_data import masked_zeros, unmeasured_zeros
from ..scanner import THICK, checked_slice_axis, checked_thickness
from .grids import Grid
from .stack import MrStack

_TISSUE = 0.5  # of the median brightness
_MAX_HIDDEN_FRACTION = 0.01  # of the tissue in one stack: if another has zeros on more, they are no background


def checked_grid(values: np.ndarray, affine: ArrayLike, name: str) -> Grid:
    """Return the grid of a volume. Its affine must be invertible."""
    if values.ndim != 3:
        raise ValueError(f"{name} must have three axes, but has shape {values.shape}")
    matrix = to_host(real_array(affine, f"the affine of {name}")).astype(np.float64)
    if matrix.shape != (4, 4) or matrix[3].tolist() != [0, 0, 0, 1] or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise ValueError(f"the affine of {name} must be an invertible 4 x 4 matrix that ends in 0, 0, 0, 1")
    return Grid(values.shape, matrix)


def for_each(value: object, scans: int, name: str) -> list[Any]:
    """Return one value for each stack, given either that or a single value for all."""
    value = as_numbers(value)
    values = list(value) if np.ndim(value) else [value] * scans
    if len(values) != scans:
        raise ValueError(f"{name} has {len(values)} entries, but there are {scans} scans")
    return values


def slice_axis_of(grid: Grid, given: int | None) -> int:
    """Return the given axis, or one whose spacing is clearly the largest, or else the last."""
    if given is not None:
        return checked_slice_axis(given)
    if 1 in grid.shape:
        return 2 - grid.shape[::-1].index(1)
    *_, second, first = np.argsort(grid.spacing)
    return int(first) if grid.spacing[first] > THICK * grid.spacing[second] else 2


def as_stack(name: str, values: np.ndarray, grid: Grid, axis: int, thickness: float | None, gaussian: bool) -> MrStack:
    """Return the volume as a stack: with the slice axis first, and zero weight where a value is not finite."""
    order = [axis, *(k for k in range(3) if k != axis)]
    values = values.transpose(order)
    grid = Grid(tuple(grid.shape[k] for k in order), grid.affine[:, [*order, 3]])
    usable = np.isfinite(values)
    if not usable.any():
        raise ValueError(f"{name} holds nothing but NaN or infinity")
    thickness = grid.spacing[0] if thickness is None else checked_thickness(thickness, grid.spacing.tolist())
    weights = np.ascontiguousarray(usable, values.dtype)
    values = np.ascontiguousarray(np.where(usable, values, 0), values.dtype)
    return MrStack.still(name, values, weights, grid, thickness, gaussian)


def _level_count(scan: MrStack) -> int:
    """Count its different values, up to three."""
    values = scan.values[scan.weights > 0]
    lowest = values.min()
    highest = values.max()
    if lowest == highest:
        return 1
    return 3 if ((values > lowest) & (values < highest)).any() else 2


def usable_stacks(scans: Sequence[MrStack]) -> list[int]:
    """Return the indices of the stacks that show something.

    Those that are blank, or are masks, are named in a warning.
    """
    if len(scans) > 1 and not any(scan.values.any() for scan in scans):
        raise ValueError(f"{' and '.join(scan.name for scan in scans)} are all blank, with nothing but zeros")
    counts = [_level_count(scan) for scan in scans]
    kept = []
    for index, (scan, count) in enumerate(zip(scans, counts, strict=True)):
        if count == max(counts):
            kept.append(index)
        elif count == 1:
            warn("blank_stack", f"{scan.name} is blank, with one value everywhere, so it is left out", stack=scan.name)
        else:
            warn(
                "mask_among_stacks",
                f"{scan.name} has only two values, as a mask does, so it is left out. A mask is given with --mask",
                stack=scan.name,
            )
    return kept


def _hides_tissue(scan: MrStack, zeros: np.ndarray, other: MrStack) -> bool:
    """Return whether the stack's zeros lie, by the headers, well inside tissue that the other shows."""
    from scipy.ndimage import map_coordinates, minimum_filter

    if not zeros.any() or not other.values.any():
        return False
    brightness = np.median(np.abs(other.values[other.values != 0]))
    tissue = np.argwhere(minimum_filter(other.values, 3) > _TISSUE * brightness)
    to_scan = np.linalg.solve(scan.grid.affine, other.grid.affine)
    hidden = map_coordinates(zeros, to_scan[:3, :3] @ tissue.T + to_scan[:3, 3:], order=0)
    return bool(hidden.sum() > _MAX_HIDDEN_FRACTION * len(tissue))


def without_masked_zeros(scans: list[MrStack]) -> list[MrStack]:
    """If any stack was masked, give the regions of zeros in all of them no weight.

    A stack without any is not copied.
    """
    images = [np.where(scan.weights > 0, scan.values, np.nan) for scan in scans]
    zeros = list(map(unmeasured_zeros, images))
    pairs = itertools.permutations(range(len(scans)), 2)
    cuts_tissue = any(masked_zeros(image, slice_axis=0).any() for image in images)
    if not cuts_tissue and not any(_hides_tissue(scans[i], zeros[i], scans[j]) for i, j in pairs):
        return scans
    return [
        replace(scan, weights=scan.weights * ~own) if own.any() else scan
        for scan, own in zip(scans, zeros, strict=True)
    ]
