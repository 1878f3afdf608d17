"""Weights for pixels where scans cannot agree. Otherwise the solve would settle that by stripes and checkerboards."""

from dataclasses import replace

import numpy as np

from .grids import Grid
from .reference import Reference, Region
from .scan import Scan, blend, smoothed_within

_TAPER = 1.5  # slices, over which a scan fades out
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


def without_seams(scans: list[Scan], volume: Grid, focus: Grid) -> list[Scan]:
    """`focus` is where they agree best."""
    region, yielded = Region.of(volume, scans, None), scans[:1]
    for scan in scans[1:]:
        yielded.append(_yielding(scan, Reference(yielded, region, region.sizes[-1]), focus))
    return [_fading(scan, scans[:k] + scans[k + 1 :], volume) for k, scan in enumerate(yielded)]
