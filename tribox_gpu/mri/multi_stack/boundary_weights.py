"""Data weights for pixels where the stacks cannot agree: at their boundaries, and where the anatomy differs.

Without them the solve would settle the disagreement by stripes and checkerboards.
"""

from dataclasses import replace

import numpy as np

from .grids import Grid
from .reference import Reference, Region
from .stack import MrStack, blend, smoothed_within

_TAPER = 1.5  # slices, over which a stack's weight falls to zero at its boundary
_MOSTLY_SHARED = 0.3  # of a pixel, that other scans cover too
_WELL_COVERED = 0.7  # likewise. It allows for gaps between their slices
_MIN_SLICES = 5  # in a stack that can spare its end slices
_HALF_WEIGHT_MISFIT = 3.0  # times the median squared misfit
_FULL_WEIGHT = 0.99  # a pixel with this weight lies well inside the other stacks


def within_mask(scans: list[MrStack], volume: Grid, mask: MrStack) -> list[MrStack]:
    """Return the stacks, with only the first one weighted outside the mask. The tissue there has moved differently."""
    inside = blend([mask], volume)[0]
    near = np.minimum(4 * smoothed_within(inside, np.ones(inside.shape), scans[0].thickness / volume.spacing)[0], 1)
    return [scans[0], *(replace(scan, weights=scan.weights * scan.simulate(volume, near)[0]) for scan in scans[1:])]


def _with_robust_weights(scan: MrStack, earlier: Reference, focus: Grid) -> MrStack:
    """Lower a stack's weights where it differs from the stacks before it.

    That happens where an organ has moved, or in a saturation band.
    """
    weights, predicted = earlier.predict(scan, anywhere=True)
    is_typical = (weights > _FULL_WEIGHT) & (scan.simulate(focus, np.ones(focus.shape, weights.dtype))[0] > 0)
    if not is_typical.any():
        return scan
    smooth = smoothed_within(scan.values, scan.weights > 0, earlier.size / scan.grid.spacing * [0, 1, 1])[0]
    misfits = smoothed_within((smooth - predicted) ** 2, weights > 0, scan.thickness / scan.grid.spacing)[0]
    scale = _HALF_WEIGHT_MISFIT * np.median(misfits[is_typical]) or np.inf
    return replace(scan, weights=scan.weights / (1 + np.minimum(weights * misfits / scale, 100) ** 4))


def _with_tapered_boundary(scan: MrStack, others: list[MrStack], volume: Grid) -> MrStack:
    """Taper a stack's weights towards its boundary, where other stacks continue."""
    taper = np.ones(scan.grid.shape, scan.values.dtype)
    for axis, (side, step) in enumerate(zip(taper.shape, scan.grid.spacing, strict=True)):
        depths = (np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5) * step
        np.moveaxis(taper, axis, -1)[...] *= np.minimum(depths / (_TAPER * scan.grid.spacing[0]), 1)
    coarse = volume.coarsened(scan.grid.spacing[0])
    coverage = blend([other.binned(scan.grid.spacing[0]) for other in others], coarse)[1]
    return replace(scan, weights=scan.weights * (1 - np.minimum(scan.simulate(coarse, coverage)[0], 1) * (1 - taper)))


def without_bright_ends(scans: list[MrStack], volume: Grid) -> list[MrStack]:
    """Leave out the pixels of end slices that other stacks cover and show darker.

    An end slice has one neighbour less to saturate it, so fluid is brighter in it than in the other slices.
    """
    trimmed = []
    for k, scan in enumerate(scans):
        others = scans[:k] + scans[k + 1 :]
        coarse = volume.coarsened(scan.grid.spacing[0])
        image, coverage = blend([other.binned(scan.grid.spacing[0]) for other in others], coarse)
        predicted, covered = scan.simulate(coarse, image, coverage)
        smooth = smoothed_within(scan.values, scan.weights > 0, scan.thickness / scan.grid.spacing * [0, 1, 1])[0]
        is_bright = (covered > _WELL_COVERED) & (smooth > predicted)
        weights = scan.weights.copy()
        if len(weights) >= _MIN_SLICES:
            weights[[0, -1]] *= ~is_bright[[0, -1]]
        trimmed.append(replace(scan, weights=weights))
    return trimmed


def underdetermined_voxels(scans: list[MrStack], volume: Grid) -> np.ndarray:
    """Find the voxels that only one stack sees, through a pixel that other stacks cover in good part.

    All of that pixel's disagreement with the other stacks would go into these few voxels, and so be amplified.
    """
    found = np.zeros(volume.shape, bool)
    gapless = [replace(scan, thickness=max(scan.thickness, scan.grid.spacing[0])) for scan in scans]
    coverages = [blend([scan], volume)[1] > 0.5 for scan in gapless]
    counts = np.sum(coverages, axis=0, dtype=np.uint8)
    for scan, coverage in zip(gapless, coverages, strict=True):
        is_alone = coverage & (counts == 1)
        if is_alone.any():
            shared_fraction = scan.simulate(volume, (counts > 1).astype(scan.values.dtype))[0]
            found |= is_alone & (blend([replace(scan, values=shared_fraction)], volume)[0] > _MOSTLY_SHARED)
    return found


def with_boundary_weights(scans: list[MrStack], volume: Grid, focus: Grid) -> list[MrStack]:
    """Return the stacks with robust and tapered weights. `focus` is the region in which they agree best."""
    region = Region.of(volume, scans, None)
    weighted = scans[:1]
    for scan in scans[1:]:
        weighted.append(_with_robust_weights(scan, Reference(weighted, region, region.sizes[-1]), focus))
    return [_with_tapered_boundary(scan, scans[:k] + scans[k + 1 :], volume) for k, scan in enumerate(weighted)]
