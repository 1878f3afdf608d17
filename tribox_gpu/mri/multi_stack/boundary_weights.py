"""Weights for pixels where scans cannot agree. Otherwise the solve would settle that by stripes and checkerboards."""

from dataclasses import replace

import numpy as np

from .grids import Grid
from .reference import Reference, Region
from .stack import Scan, blend, smoothed_within

_TAPER = 1.5  # slices, over which a scan fades out
_MOSTLY_SHARED = 0.3  # of a pixel, that other scans cover too
_WELL_COVERED = 0.7  # likewise. It allows for gaps between their slices
_FEWEST_SLICES = 5  # in a stack that can spare its end slices
_FAR_OFF = 3.0  # times the usual squared misfit: there a pixel counts half


def within_mask(scans: list[Scan], volume: Grid, mask: Scan) -> list[Scan]:
    """What lies around the mask has moved otherwise, so only the first scan shows it."""
    inside = blend([mask], volume)[0]
    near = np.minimum(4 * smoothed_within(inside, np.ones(inside.shape), scans[0].thickness / volume.spacing)[0], 1)
    return [scans[0], *(replace(scan, weights=scan.weights * scan.read(volume, near)[0]) for scan in scans[1:])]


def _yielding(scan: Scan, earlier: Reference, focus: Grid) -> Scan:
    """Where it shows something else than the scans before it, as where an organ has moved or a band is saturated."""
    weights, predicted = earlier.predict(scan, anywhere=True)
    is_typical = (weights > 0.99) & (scan.read(focus, np.ones(focus.shape, weights.dtype))[0] > 0)
    if not is_typical.any():
        return scan
    smooth = smoothed_within(scan.values, scan.weights > 0, earlier.size / scan.grid.spacing * [0, 1, 1])[0]
    misfits = smoothed_within((smooth - predicted) ** 2, weights > 0, scan.thickness / scan.grid.spacing)[0]
    far_off = _FAR_OFF * np.median(misfits[is_typical]) or np.inf
    return replace(scan, weights=scan.weights / (1 + np.minimum(weights * misfits / far_off, 100) ** 4))


def _fading(scan: Scan, others: list[Scan], volume: Grid) -> Scan:
    """Towards its ends, where others go on."""
    kept = np.ones(scan.grid.shape, scan.values.dtype)
    for axis, (side, step) in enumerate(zip(kept.shape, scan.grid.spacing, strict=True)):
        depths = (np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5) * step
        np.moveaxis(kept, axis, -1)[...] *= np.minimum(depths / (_TAPER * scan.grid.spacing[0]), 1)
    coarse = volume.coarsened(scan.grid.spacing[0])
    coverage = blend([other.binned(scan.grid.spacing[0]) for other in others], coarse)[1]
    return replace(scan, weights=scan.weights * (1 - np.minimum(scan.read(coarse, coverage)[0], 1) * (1 - kept)))


def without_bright_ends(scans: list[Scan], volume: Grid) -> list[Scan]:
    """An end slice has one neighbour less to saturate it, so fluid is brighter in it than in the other slices.

    Its pixels are left out where other scans cover them, and show them darker.
    """
    trimmed = []
    for k, scan in enumerate(scans):
        others = scans[:k] + scans[k + 1 :]
        coarse = volume.coarsened(scan.grid.spacing[0])
        image, coverage = blend([other.binned(scan.grid.spacing[0]) for other in others], coarse)
        predicted, covered = scan.read(coarse, image, coverage)
        smooth = smoothed_within(scan.values, scan.weights > 0, scan.thickness / scan.grid.spacing * [0, 1, 1])[0]
        is_bright = (covered > _WELL_COVERED) & (smooth > predicted)
        weights = scan.weights.copy()
        if len(weights) >= _FEWEST_SLICES:
            weights[[0, -1]] *= ~is_bright[[0, -1]]
        trimmed.append(replace(scan, weights=weights))
    return trimmed


def slivers(scans: list[Scan], volume: Grid) -> np.ndarray:
    """The voxels that only one scan sees, through a pixel that other scans cover in good part.

    The whole of that pixel's disagreement with them would go into these few voxels, and so be amplified.
    """
    found = np.zeros(volume.shape, bool)
    gapless = [replace(scan, thickness=max(scan.thickness, scan.grid.spacing[0])) for scan in scans]
    coverages = [blend([scan], volume)[1] > 0.5 for scan in gapless]
    counts = np.sum(coverages, axis=0, dtype=np.uint8)
    for scan, coverage in zip(gapless, coverages, strict=True):
        is_alone = coverage & (counts == 1)
        if is_alone.any():
            shares = scan.read(volume, (counts > 1).astype(scan.values.dtype))[0]
            found |= is_alone & (blend([replace(scan, values=shares)], volume)[0] > _MOSTLY_SHARED)
    return found


def without_seams(scans: list[Scan], volume: Grid, focus: Grid) -> list[Scan]:
    """`focus` is where they agree best."""
    region = Region.of(volume, scans, None)
    yielded = scans[:1]
    for scan in scans[1:]:
        yielded.append(_yielding(scan, Reference(yielded, region, region.sizes[-1]), focus))
    return [_fading(scan, scans[:k] + scans[k + 1 :], volume) for k, scan in enumerate(yielded)]
