"""Voxel grids in space."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...backend import Shape
from ...backend.arrays import MAX_SIDE

_NEGLIGIBLE = 0.02  # voxels by which a stack may stick out without adding a layer to the grid
_MAX_COARSENING = 100  # times a scan's spacing, up to which a voxel may be larger than a tiny scan


def rescaling(steps: np.ndarray, first: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the matrix to a grid's indices from those of a rescaled grid.

    The voxels of that grid are `steps` times as long, and it starts `first` of them further on.
    """
    matrix = np.diag([*steps, 1.0])
    matrix[:3, 3] = (first + 0.5) * steps - 0.5
    return matrix


@dataclass(frozen=True)
class Grid:
    """A shape, and its place in space."""

    shape: Shape
    affine: np.ndarray  # from indices to space

    @property
    def spacing(self) -> np.ndarray:
        """The voxel size along each axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def lengths(self) -> np.ndarray:
        """The extent along each axis."""
        return self.spacing * self.shape

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def obliqueness(self) -> float:
        """Zero if its axes are those of space, and more the further they are rotated."""
        return round(3 - float(np.abs(self.affine[:3, :3] / self.spacing).max(axis=0).sum()), 5)

    def corners(self) -> np.ndarray:
        """Return its eight corners, as columns of homogeneous coordinates."""
        corners = itertools.product(*((-0.5, n - 0.5) for n in self.shape))
        return self.affine @ np.array([[*corner, 1] for corner in corners]).T

    def window_about(self, points: np.ndarray, margin: float) -> tuple[slice, ...]:
        """Return the index ranges that hold those points and a margin, which is a length. They may be empty."""
        places = np.linalg.solve(self.affine, points)[:3] + 0.5
        voxels = margin / self.spacing
        first = np.floor(places.min(axis=1) - voxels)
        stop = np.ceil(places.max(axis=1) + voxels)
        return tuple(map(slice, *np.clip([first, stop], 0, self.shape).astype(int).tolist()))

    def __getitem__(self, window: tuple[slice, ...]) -> "Grid":
        first = np.array([part.start for part in window])
        return Grid(tuple(part.stop - part.start for part in window), self.affine @ rescaling(np.ones(3), first))

    def resized(self, shape: Shape) -> "Grid":
        """Return the grid with voxels added or dropped, as evenly as possible at both ends of each axis."""
        firsts = [(side - wanted) // 2 for side, wanted in zip(self.shape, shape, strict=True)]
        return self[tuple(slice(first, first + side) for first, side in zip(firsts, shape, strict=True))]

    def coarsened(self, size: float, axes: Sequence[int] = (0, 1, 2)) -> "Grid":
        """Return the same box with voxels of about that size along those axes, unless they are larger already."""
        shape = tuple(
            min(max(round(self.lengths[axis] / size), 1), side) if axis in axes else side
            for axis, side in enumerate(self.shape)
        )
        return Grid(shape, self.affine @ rescaling(np.divide(self.shape, shape)))


def common_grid(grids: Sequence[Grid], voxel_size: Sequence[float], corners: np.ndarray) -> Grid:
    """Return a grid that holds those points, with the axes of the first of the least oblique grids.

    A lone slice stays one slice.
    """
    template = min(grids, key=lambda grid: grid.obliqueness)
    if min(voxel_size) * MAX_SIDE < template.lengths.max():
        raise ValueError(
            f"voxel_size {min(voxel_size):g} is too small: a side of the volume would exceed {MAX_SIDE} voxels"
        )
    if max(voxel_size) > max(template.lengths.max(), _MAX_COARSENING * template.spacing.max()):
        raise ValueError(
            f"voxel_size {max(voxel_size):g} is larger than the scan, which spans {template.lengths.max():g}"
        )
    steps = np.where((np.array(template.shape) == 1) & (len(grids) == 1), 1.0, voxel_size / template.spacing)
    places = np.linalg.solve(template.affine, corners)[:3]
    low = (places.min(axis=1) + 0.5) / steps
    high = (places.max(axis=1) + 0.5) / steps  # from the template's corner
    first = np.floor(low + _NEGLIGIBLE)
    shape = np.ceil(high - _NEGLIGIBLE) - np.floor(low + _NEGLIGIBLE)
    if len(grids) == 1:
        first -= (first + shape - high + first - low) / 2
    return Grid(tuple(max(int(side), 1) for side in shape), template.affine @ rescaling(steps, first))
