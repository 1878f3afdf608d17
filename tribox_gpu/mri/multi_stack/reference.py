"""What some scans show, for another to be compared with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .grids import Grid
from .stack import Scan, blend, smoothed_within

_MOST_VOXELS = 700_000  # on which scans are compared
_COARSEST_SIDE = 10  # voxels across the thinnest side of what is compared
_SMOOTHING = 0.7  # voxels
_SHARPENINGS = 2
_ROOM_TO_MOVE = 0.25  # around what is compared, as a share of its size
_SMALL_PART = 0.15
_PIXELS_FOR_SHARPNESS = 20_000


@dataclass(frozen=True)
class Region:
    """Where scans are compared, and at which voxel sizes."""

    grid: Grid
    mask: Scan | None
    sizes: list[float]  # coarse to fine

    @classmethod
    def of(cls, grid: Grid, scans: Sequence[Scan], mask: Scan | None) -> "Region":
        pixel = min(scan.grid.spacing[1:].max() for scan in scans)
        finest = max(grid.spacing.min(), pixel, (grid.lengths.prod() / _MOST_VOXELS) ** (1 / 3))
        coarsest = min((mask or scans[0]).grid.lengths.min(), grid.lengths.min()) / _COARSEST_SIDE
        halvings = int(np.clip(np.round(np.log2(coarsest / finest)), 0, 4))
        return cls(grid, mask, [finest * 2**k for k in range(halvings, -1, -1)])

    def middle(self, scans: Sequence[Scan]) -> "Region | None":
        """The ball that all the scans share, if that is a small part of the first, and there is no mask."""
        if self.mask is not None:
            return None
        coarse = self.grid.coarsened(self.sizes[0])
        seen = [blend([scan.binned(self.sizes[0])], coarse)[1] > 0.4 for scan in scans]
        places = np.argwhere(np.logical_and.reduce(seen)) @ coarse.affine[:3, :3].T + coarse.affine[:3, 3]
        if len(places) < _COARSEST_SIDE**2:
            return None
        sides = np.sqrt(12 * np.linalg.eigvalsh(np.cov(places.T)).clip(0))
        centre = np.append(places.mean(axis=0), 1)[:, None]
        radius = sides[:2].mean() / 2
        if not sides[0] > coarse.spacing.max() or 4 * radius**3 > _SMALL_PART * seen[0].sum() * coarse.spacing.prod():
            return None
        cube = self.grid[self.grid.window_about(centre, radius)]
        offsets = cube.affine[:3, :3] @ np.indices(cube.shape).reshape(3, -1) + cube.affine[:3, 3:] - centre[:3]
        ball = (np.linalg.norm(offsets, axis=0) < radius).reshape(cube.shape).astype(scans[0].values.dtype)
        mask = Scan.still("the middle", ball, np.ones_like(ball), cube, cube.spacing[0], False)
        return Region.of(self.grid[self.grid.window_about(centre, 1.2 * radius)], scans, mask)

    @cached_property
    def ball(self) -> tuple[np.ndarray, float]:
        """The middle of the mask or the grid, and a typical distance from that."""
        grid = self.grid if self.mask is None else self.mask.grid
        return grid.corners().mean(axis=1)[:3], float(grid.lengths.mean()) / 3


def _as_sharp_as(measured: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The prediction, less the multiples of its second differences that fit best. It has the blur of other scans'
    slices too, which would otherwise pass for shading or motion."""
    bends = np.zeros((3, *predicted.shape), predicted.dtype)
    for axis, bend in enumerate(bends):
        values = np.moveaxis(predicted, axis, 0)
        is_used = np.moveaxis(weights > 0, axis, 0)
        np.moveaxis(bend, axis, 0)[1:-1] = np.diff(values, 2, axis=0) * (is_used[2:] & is_used[:-2])
    used = np.flatnonzero(weights)
    used = used[:: used.size // _PIXELS_FOR_SHARPNESS + 1]
    columns = np.stack([part.ravel()[used] for part in (predicted, *bends)], axis=1).astype(np.float64)
    gain, *shares = np.linalg.lstsq(columns, measured.ravel()[used])[0]
    if not gain > 0:
        return predicted
    return predicted + np.tensordot(np.clip(np.divide(shares, gain), -1, 0).astype(bends.dtype), bends, 1)


class Reference:
    def __init__(self, scans: Sequence[Scan], region: Region, size: float) -> None:
        self.region = region
        self.size = size
        self.grid = region.grid.coarsened(size)
        image, coverage = blend([scan.binned(size) for scan in scans], self.grid, _SHARPENINGS)

        self.image, share = smoothed_within(image, coverage > 0.3, _SMOOTHING)
        gaps = min(min(scan.thickness / scan.grid.spacing[0], 1) for scan in scans)
        self._seen = np.minimum(3 * share, 1)
        self.trust = np.clip((share - 0.6 * gaps) / (0.3 * gaps), 0, 1)
        if region.mask is not None:
            inside = blend([region.mask], self.grid)[0]
            self.trust *= np.minimum(3 * smoothed_within(inside, np.ones(inside.shape), 1.0)[0], 1)

    @cached_property
    def slopes(self) -> list[np.ndarray]:
        """Along the grid's axes."""
        image = self.image
        return [np.gradient(image, axis=axis) if side > 1 else 0 * image for axis, side in enumerate(image.shape)]

    def alike(self, scan: Scan, across_slices: bool = False) -> Scan:
        """The scan, as coarse and about as smooth as this is. Its slices are cut down to what may come near."""
        _, *in_plane = scan.window_about(self.grid, _ROOM_TO_MOVE * self.grid.lengths.max())
        if all(part.stop > part.start for part in in_plane):
            scan = scan[(slice(0, len(scan.values)), *in_plane)]
        scan = scan.binned(self.size, across_slices)
        sigmas = np.minimum(self.size / scan.grid.spacing, 1) * [_SMOOTHING * across_slices, 1, 1]
        return replace(scan, values=smoothed_within(scan.values, scan.weights > 0, sigmas)[0])

    def predict(self, scan: Scan, with_slopes: bool = False, anywhere: bool = False) -> list[np.ndarray]:
        """How much each of its pixels counts, what it should show, and perhaps the slopes there.

        Pixels at the rim of the other scans count only if it is asked for `anywhere`.
        """
        trust, image, *slopes = scan.read(
            self.grid, self._seen if anywhere else self.trust, self.image, *(self.slopes if with_slopes else ())
        )
        weights = np.clip(2 * trust - 1, 0, 1) * (scan.weights > 0)
        return [weights, _as_sharp_as(scan.values, image, weights), *slopes]
