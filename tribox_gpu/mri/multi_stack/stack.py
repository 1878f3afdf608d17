"""A stack of thick slices, and a first volume from several of them by scattered-data interpolation.

All runs on the host.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...operators.resample import Blur, Separable, profile_matrix
from ...operators.slices import SliceStack, ThickSlices, slice_stack
from .grids import Grid

_WORTH_BINNING = 0.8  # an axis is binned if its pixels are below this fraction of the size that is wanted
_MIN_COVERAGE = 0.25  # from which a voxel counts as seen


@dataclass(frozen=True)
class MrStack:
    """One MR series: its slices, their weights, and their place in space."""

    name: str
    values: np.ndarray  # [slice, row, column]
    weights: np.ndarray  # zero where a value is not to be used
    grid: Grid  # as its header has it
    thickness: float
    gaussian: bool
    motion: np.ndarray  # for each slice, the 4 x 4 matrix from its place by the header to its true place
    numbers: range  # of its slices, as the user counts them

    @classmethod
    def still(
        cls, name: str, values: np.ndarray, weights: np.ndarray, grid: Grid, thickness: float, gaussian: bool
    ) -> "MrStack":
        """Return a stack without motion."""
        return cls(
            name,
            values,
            weights,
            grid,
            thickness,
            gaussian,
            np.tile(np.eye(4), (len(values), 1, 1)),
            range(len(values)),
        )

    def stack(self, volume: Grid) -> SliceStack:
        """Return its acquisition model for a volume."""
        to_volume = np.linalg.solve(volume.affine, self.motion @ self.grid.affine)
        return slice_stack(
            volume.shape, self.grid.shape, to_volume, self.thickness / self.grid.spacing[0], self.gaussian
        )

    def simulate(self, volume: Grid, *images: np.ndarray) -> list[np.ndarray]:
        """Return what this stack would measure of each image on that grid."""
        A = sampling([self], volume)
        return [A(image).reshape(self.grid.shape) for image in images]

    def with_interpolation_blur(self, volume: Grid) -> "MrStack":
        """Return the stack, blurred as interpolating between voxels blurs.

        Otherwise a solve would sharpen the volume to make up for that.
        """
        values = self.values
        for axis, variance in enumerate(self.stack(volume).blur.clip(max=1 / 3), 1):
            ends = [(0, 0)] * 3
            ends[axis] = (1, 1)
            differences = np.diff(np.pad(values, ends, mode="edge"), axis=axis)
            differences *= np.diff(np.pad(self.weights > 0, ends, mode="edge"), axis=axis) == 0
            values = values + float(variance / 2) * np.diff(differences, axis=axis)
        return replace(self, values=values)

    def corners(self) -> np.ndarray:
        """Return its eight corners, after the motion of its middle slice."""
        return self.motion[len(self.motion) // 2] @ self.grid.corners()

    def moved(self, by: np.ndarray) -> "MrStack":
        """Return the stack after a further motion, of all slices or of each."""
        return replace(self, motion=by @ self.motion)

    def __getitem__(self, window: tuple[slice, ...]) -> "MrStack":
        own = {"values": self.values[window], "weights": self.weights[window], "grid": self.grid[window]}
        return replace(self, motion=self.motion[window[0]], numbers=self.numbers[window[0]], **own)  # type: ignore[arg-type]

    def window_about(self, volume: Grid, margin: float) -> tuple[slice, ...]:
        """Return the index ranges of the stack that lie in the volume, or within that length of it."""
        corners = np.linalg.solve(self.motion[len(self.motion) // 2], volume.corners())
        return self.grid.window_about(corners, margin)

    def near(self, volume: Grid, margin: float) -> "MrStack":
        """Return the stack, cropped to those ranges. It may be empty."""
        return self[self.window_about(volume, margin)]

    def binned(self, size: float, across_slices: bool = False) -> "MrStack":
        """Return the stack with pixels of about that size. Their weights are the sums of those of their parts."""
        axes = [axis for axis in range(not across_slices, 3) if self.grid.spacing[axis] < _WORTH_BINNING * size]
        if not axes:
            return self
        grid = self.grid.coarsened(size, axes)
        steps = np.divide(self.grid.shape, grid.shape)
        centres = ((np.arange(side) + 0.5) * step - 0.5 for side, step in zip(grid.shape, steps, strict=True))
        means = Separable(list(map(profile_matrix, centres, self.grid.shape, steps)))
        weights = means(self.weights)
        values = means(self.values * self.weights) / np.where(weights > 0, weights, 1)
        thickness = max(self.thickness, grid.spacing[0]) if 0 in axes else self.thickness
        motion = self.motion[(np.arange(grid.shape[0]) * steps[0]).astype(int)]
        weights *= float(steps.prod())
        return replace(self, values=values, weights=weights, grid=grid, thickness=thickness, motion=motion)


def sampling(scans: Sequence[MrStack], volume: Grid) -> ThickSlices:
    """Return the operator from the volume to the pixels of all the stacks."""
    return ThickSlices(volume.shape, [scan.stack(volume) for scan in scans])


def joined(scans: Sequence[MrStack]) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the weights of the stacks, in the order of that operator's output."""
    values = [scan.values for scan in scans]
    weights = [scan.weights for scan in scans]
    return np.concatenate(values, axis=None), np.concatenate(weights, axis=None)


def blend(scans: Sequence[MrStack], volume: Grid, corrections: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return each voxel's mean over the pixels that it lies in, and its coverage.

    The coverage is about one for each stack that sees the voxel.

    Each of the `corrections` adds the same mean of the residual, as in iterative back projection.
    """
    A = sampling(scans, volume)
    values, weights = joined(scans)
    totals = A.adjoint(weights)
    scale = (totals > 0) / np.maximum(totals, 1e-6 * totals.max(initial=1e-20))
    image = A.adjoint(weights * values) * scale
    for _ in range(corrections):
        image += A.adjoint(weights * (values - A(image))) * scale
    sizes = [scan.grid.spacing[1:].prod() * min(scan.thickness, scan.grid.spacing[0]) for scan in scans]
    coverages = [(scan.weights > 0) * (size / volume.spacing.prod()) for scan, size in zip(scans, sizes, strict=True)]
    return image, A.adjoint(np.concatenate(coverages, axis=None).astype(values.dtype))


def smoothed_within(image: np.ndarray, known: np.ndarray, sigma: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Blur only the known values, by normalised convolution with a Gaussian.

    It also returns the known fraction of each voxel's neighbourhood.
    """
    blur = Blur(image.shape, np.broadcast_to(sigma, 3).tolist())
    known = known.astype(image.dtype)
    known_fraction = blur(known)
    return blur(image * known) / np.maximum(known_fraction, 1e-6), known_fraction


def extended_blend(scans: Sequence[MrStack], volume: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a first volume that continues smoothly beyond the stacks, the mask of where they reach, and the coverage.

    What lies between slices that are thinner than their spacing is left to the regularizer.
    """
    from scipy.ndimage import maximum_filter, minimum_filter

    image, coverage = blend(scans, volume)
    seen = coverage > _MIN_COVERAGE
    if seen.all():
        return image, seen, coverage
    size = 2 * int(np.ceil(max(scan.grid.spacing[0] for scan in scans) / volume.spacing.min() / 2)) + 1
    inside = minimum_filter(maximum_filter(seen, size), size)
    return np.where(seen, image, smoothed_within(image, seen, size / 3)[0]), inside, coverage
