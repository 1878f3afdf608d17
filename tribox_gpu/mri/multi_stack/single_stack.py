"""One stack on a grid of any voxel size, by the scanner model."""

from collections.abc import Sequence

import numpy as np

from ...backend import backend_for
from ...solvers.driver import Options
from ...solvers.result import Result
from ..low_rank_tv import LowRankTv
from ..scanner import SAME_SIZE, Acquisition, on_result_grid, super_resolve_scan
from .grids import Grid, common_grid


def _without_gaps(known: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the mask, closed over gaps that are at most two slices wide."""
    from scipy.ndimage import maximum_filter, minimum_filter

    sizes = 2 * np.rint(grid.spacing.max() / grid.spacing).astype(int) + 1
    return minimum_filter(maximum_filter(known, sizes), sizes)


def refine_stack(
    values: np.ndarray,
    grid: Grid,
    voxel_size: Sequence[float],
    slice_axis: int,
    thickness: float | None,
    gaussian: bool,
    regularizer: LowRankTv,
    result_device: str,
    options: Options,
) -> Result:
    """Refine one stack. NaN marks a missing value. Small gaps are filled, and large ones are zero in the result."""
    is_same = np.isclose(voxel_size, grid.spacing, rtol=SAME_SIZE, atol=0)
    volume = common_grid([grid], np.where(is_same, grid.spacing, voxel_size).tolist(), grid.corners())
    to_stack = np.linalg.solve(grid.affine, volume.affine)
    steps = np.diag(to_stack)[:3].tolist()
    origins = to_stack[:3, 3].tolist()
    acquisition = Acquisition(volume.shape, steps, origins, grid.spacing.tolist(), slice_axis, thickness, gaussian)
    known = np.isfinite(values)
    weights = known.astype(values.dtype)
    result = super_resolve_scan(np.where(known, values, 0), weights, acquisition, regularizer, result_device, options)
    if not known.all():
        with backend_for(result.x) as backend:
            result.x *= backend.array(on_result_grid(_without_gaps(known, grid), acquisition))
    result.affine = volume.affine
    return result
