"""Voxel grids in space, and the operator by which a scan on one grid samples a volume on another."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backend import Shape
from ..operators.algebra import Composable
from ..operators.resample import Separable, profile_matrix
from ..operators.warp import Warp

_NEGLIGIBLE = 0.02  # voxels
_THICK = 0.8  # of the largest spacing: such an axis runs across the slices


@dataclass(frozen=True)
class Grid:
    shape: Shape
    affine: np.ndarray  # from indices to space

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def obliqueness(self) -> float:
        return round(3 - float(np.abs(self.affine[:3, :3] / self.spacing).max(axis=0).sum()), 5)

    def corners(self) -> np.ndarray:
        return (
            self.affine
            @ np.array([[*corner, 1] for corner in itertools.product(*((-0.5, n - 0.5) for n in self.shape))]).T
        )

    def transposed(self, order: Sequence[int]) -> "Grid":
        return Grid(tuple(self.shape[k] for k in order), self.affine[:, [*order, 3]])


def common_grid(grids: Sequence[Grid], voxel_size: Sequence[float]) -> Grid:
    """It holds them all, and has the axes of the first among the least oblique. A lone slice stays one slice."""
    model = min(grids, key=lambda grid: grid.obliqueness)
    steps = np.where((np.array(model.shape) == 1) & (len(grids) == 1), 1.0, voxel_size / model.spacing)
    places = np.linalg.solve(model.affine, np.hstack([grid.corners() for grid in grids]))[:3]
    low, high = ((edge + 0.5) / steps for edge in (places.min(axis=1), places.max(axis=1)))  # from the model's corner
    first, shape = np.floor(low + _NEGLIGIBLE), np.ceil(high - _NEGLIGIBLE) - np.floor(low + _NEGLIGIBLE)
    if len(grids) == 1:
        first -= (shape - high) / 2
    finer = np.diag([*steps, 1.0])
    finer[:3, 3] = (first + 0.5) * steps - 0.5
    return Grid(tuple(max(int(side), 1) for side in shape), model.affine @ finer)


def matching_order(scan: Grid, volume: Grid) -> tuple[int, ...]:
    """Of the scan's axes, such that each runs most nearly along the volume's."""
    cosines = np.abs(np.linalg.solve(volume.affine, scan.affine)[:3, :3]) * volume.spacing[:, None]
    return max(itertools.permutations(range(3)), key=lambda order: np.prod(cosines[range(3), order]))


def sampling(scan: Grid, volume: Grid, gaussian: bool, thickness: float | None) -> Composable:
    """The scan's axes must be in matching order. Within a slice its pixels are plain means."""
    to_volume, across = np.linalg.solve(volume.affine, scan.affine), scan.spacing >= _THICK * scan.spacing.max()
    lengths, leaning = np.linalg.norm(to_volume[:3, :3], axis=0), np.abs(to_volume[:3, :3]) * (1 - np.eye(3))
    widths = np.where(across, (thickness or scan.spacing) / scan.spacing, 1.0)  # in the scan's own voxels

    def means(steps: np.ndarray, firsts: np.ndarray, sides: Shape) -> Separable:
        rows = (first + step * np.arange(n) for first, step, n in zip(firsts, steps, scan.shape, strict=True))
        spans = np.maximum(widths * np.abs(steps), 1)  # a box of one voxel interpolates
        return Separable(list(map(profile_matrix, rows, sides, spans, gaussian & across)))

    if (leaning @ scan.shape).max() < _NEGLIGIBLE:
        return means(np.diag(to_volume)[:3], to_volume[:3, 3], volume.shape)
    parts = np.array([max(math.ceil(length - 0.05), 1) for length in lengths])  # into which each voxel is cut
    finer, sides = np.diag([*1 / parts, 1.0]), tuple((parts * scan.shape).tolist())
    finer[:3, 3] = (1 / parts - 1) / 2
    return means(parts, (parts - 1) / 2, sides).after(Warp(volume.shape, sides, to_volume @ finer))
