"""The reference volume for registration: a coarse reconstruction from some stacks, which another is compared with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .grids import Grid
from .stack import MrStack, blend, smoothed_within

_MAX_VOXELS = 700_000  # on which stacks are compared
_COARSEST_SIDE = 10  # voxels across the thinnest side of what is compared
_SMOOTHING = 0.7  # voxels
_CORRECTIONS = 2  # steps of iterative back projection after the first average
_MOTION_MARGIN = 0.25  # about the region that is compared, as a fraction of its size
_MAX_CENTRAL_FRACTION = 0.15  # of the first stack's volume, for the overlap to count as a small central part
_PIXELS_FOR_SHARPNESS = 20_000  # plenty to fit four numbers
_MAX_HALVINGS = 4  # levels of the multiresolution pyramid, after the finest
_CENTRAL_COVERAGE = 0.4  # from which a coarse voxel counts as seen by a stack
_CENTRAL_MARGIN = 1.2  # radii of the central ball, to the faces of its grid
_MIN_COVERAGE = 0.3  # from which a voxel of the reference has a value
_CONFIDENCE_START = 0.6  # fraction of a voxel's neighbourhood that must have values, for it to count at all
_CONFIDENCE_RISE = 0.3  # with so much more, it counts fully


@dataclass(frozen=True)
class Region:
    """Where the stacks are compared, and the voxel sizes of the multiresolution pyramid."""

    grid: Grid
    mask: MrStack | None
    sizes: list[float]  # coarse to fine

    @classmethod
    def of(cls, grid: Grid, scans: Sequence[MrStack], mask: MrStack | None) -> "Region":
        """Return the region of that grid, with a pyramid that suits the stacks and the mask."""
        pixel = min(scan.grid.spacing[1:].max() for scan in scans)
        finest = max(grid.spacing.min(), pixel, (grid.lengths.prod() / _MAX_VOXELS) ** (1 / 3))
        coarsest = min((mask or scans[0]).grid.lengths.min(), grid.lengths.min()) / _COARSEST_SIDE
        halvings = int(np.clip(np.round(np.log2(coarsest / finest)), 0, _MAX_HALVINGS))
        return cls(grid, mask, [finest * 2**k for k in range(halvings, -1, -1)])

    def middle(self, scans: Sequence[MrStack]) -> "Region | None":
        """Return the ball that all the stacks share, if there is no mask and the ball is a small part of the first."""
        if self.mask is not None:
            return None
        coarse = self.grid.coarsened(self.sizes[0])
        seen = [blend([scan.binned(self.sizes[0])], coarse)[1] > _CENTRAL_COVERAGE for scan in scans]
        places = np.argwhere(np.logical_and.reduce(seen)) @ coarse.affine[:3, :3].T + coarse.affine[:3, 3]
        if len(places) < _COARSEST_SIDE**2:
            return None
        sides = np.sqrt(12 * np.linalg.eigvalsh(np.cov(places.T)).clip(0))
        centre = np.append(places.mean(axis=0), 1)[:, None]
        radius = sides[:2].mean() / 2
        if (
            not sides[0] > coarse.spacing.max()
            or 4 * radius**3 > _MAX_CENTRAL_FRACTION * seen[0].sum() * coarse.spacing.prod()
        ):
            return None
        cube = self.grid[self.grid.window_about(centre, radius)]
        offsets = cube.affine[:3, :3] @ np.indices(cube.shape).reshape(3, -1) + cube.affine[:3, 3:] - centre[:3]
        ball = (np.linalg.norm(offsets, axis=0) < radius).reshape(cube.shape).astype(scans[0].values.dtype)
        mask = MrStack.still("the middle", ball, np.ones_like(ball), cube, cube.spacing[0], False)
        return Region.of(self.grid[self.grid.window_about(centre, _CENTRAL_MARGIN * radius)], scans, mask)

    @cached_property
    def ball(self) -> tuple[np.ndarray, float]:
        """The centre of the mask or the grid, and a typical distance from it."""
        grid = self.grid if self.mask is None else self.mask.grid
        return grid.corners().mean(axis=1)[:3], float(grid.lengths.mean()) / 3


def _as_sharp_as(measured: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sharpen the prediction by the multiples of its second differences that fit the measurement best.

    The prediction also has the blur of the other stacks' slices, which would otherwise pass for a bias field or for
    motion.
    """
    second_differences = np.zeros((3, *predicted.shape), predicted.dtype)
    for axis, along_axis in enumerate(second_differences):
        values = np.moveaxis(predicted, axis, 0)
        is_used = np.moveaxis(weights > 0, axis, 0)
        np.moveaxis(along_axis, axis, 0)[1:-1] = np.diff(values, 2, axis=0) * (is_used[2:] & is_used[:-2])
    used = np.flatnonzero(weights)
    used = used[:: used.size // _PIXELS_FOR_SHARPNESS + 1]
    columns = np.stack([part.ravel()[used] for part in (predicted, *second_differences)], axis=1).astype(np.float64)
    gain, *coefficients = np.linalg.lstsq(columns, measured.ravel()[used])[0]
    if not gain > 0:
        return predicted
    return predicted + np.tensordot(
        np.clip(np.divide(coefficients, gain), -1, 0).astype(second_differences.dtype), second_differences, 1
    )


class Reference:
    """A smooth volume from some stacks, at one level of the pyramid."""

    def __init__(self, scans: Sequence[MrStack], region: Region, size: float) -> None:
        self.region = region
        self.size = size
        self.grid = region.grid.coarsened(size)
        image, coverage = blend([scan.binned(size) for scan in scans], self.grid, _CORRECTIONS)

        self.image, known_fraction = smoothed_within(image, coverage > _MIN_COVERAGE, _SMOOTHING)
        fill_factor = min(min(scan.thickness / scan.grid.spacing[0], 1) for scan in scans)
        self._seen = np.minimum(3 * known_fraction, 1)
        self.confidence = np.clip(
            (known_fraction - _CONFIDENCE_START * fill_factor) / (_CONFIDENCE_RISE * fill_factor), 0, 1
        )
        if region.mask is not None:
            inside = blend([region.mask], self.grid)[0]
            self.confidence *= np.minimum(3 * smoothed_within(inside, np.ones(inside.shape), 1.0)[0], 1)

    @cached_property
    def slopes(self) -> list[np.ndarray]:
        """The image's gradient along the grid's axes."""
        image = self.image
        return [np.gradient(image, axis=axis) if side > 1 else 0 * image for axis, side in enumerate(image.shape)]

    def at_same_resolution(self, scan: MrStack, across_slices: bool = False) -> MrStack:
        """Return the stack as coarse and about as smooth as this volume, cropped to what may come near it."""
        _, *in_plane = scan.window_about(self.grid, _MOTION_MARGIN * self.grid.lengths.max())
        if all(part.stop > part.start for part in in_plane):
            scan = scan[(slice(0, len(scan.values)), *in_plane)]
        scan = scan.binned(self.size, across_slices)
        sigmas = np.minimum(self.size / scan.grid.spacing, 1) * [_SMOOTHING * across_slices, 1, 1]
        return replace(scan, values=smoothed_within(scan.values, scan.weights > 0, sigmas)[0])

    def predict(self, scan: MrStack, with_slopes: bool = False, anywhere: bool = False) -> list[np.ndarray]:
        """Simulate a stack. Return each pixel's weight, its predicted value, and perhaps the gradient there.

        Pixels at the boundary of the other stacks have weight only with `anywhere`.
        """
        confidence, image, *slopes = scan.simulate(
            self.grid, self._seen if anywhere else self.confidence, self.image, *(self.slopes if with_slopes else ())
        )
        weights = np.clip(2 * confidence - 1, 0, 1) * (scan.weights > 0)
        return [weights, _as_sharp_as(scan.values, image, weights), *slopes]
