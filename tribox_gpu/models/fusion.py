"""One fine volume from one or several scans with thick slices."""

import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..backend import Array, Backend, device_of, open_backend
from ..backend.arrays import as_numbers, move, number, per_axis, real_array, to_host
from ..backend.tensors import takes_tensors
from ..functions.least_squares import LeastSquares
from ..operators.algebra import Stack
from ..operators.norms import flat_image_bound
from ..operators.resample import Blur
from ..solvers.driver import Options
from ..solvers.result import Result
from .agreement import Scan, compare, require_near
from .grids import Grid, common_grid, matching_order, sampling
from .priors import Priors
from .weights import image_noise

PROFILES = ("box", "gaussian")
_VOLUMES = 24  # that a solve holds, with the low-rank term


class _Scans(Stack):
    def _find_norm(self, be: Backend) -> float:
        return flat_image_bound(self, be)


def _grid(values: np.ndarray, affine: ArrayLike, name: str) -> Grid:
    if values.ndim != 3:
        raise ValueError(f"{name} must have three axes, but has shape {values.shape}")
    matrix = to_host(real_array(affine, f"the affine of {name}")).astype(np.float64)
    if matrix.shape != (4, 4) or matrix[3].tolist() != [0, 0, 0, 1] or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise ValueError(f"the affine of {name} must be an invertible 4 x 4 matrix that ends in 0, 0, 0, 1")
    return Grid(values.shape, matrix)


def _scan(
    values: np.ndarray, grid: Grid, volume: Grid, profile: str, thickness: float | None, blur: float | Sequence[float]
) -> Scan:
    order = matching_order(grid, volume)
    A = sampling(grid.transposed(order), volume, profile == "gaussian", thickness)
    if np.any(blur):
        A = A.after(Blur(volume.shape, blur))
    values = np.ascontiguousarray(values.transpose(order))
    usable = np.isfinite(values) & (A(np.ones(volume.shape, values.dtype)) > 0.999)
    return Scan(A, np.where(usable, values, 0), usable.astype(values.dtype))


def _without_gaps(seen: np.ndarray, widest: float) -> np.ndarray:
    """What lies between slices that are thinner than their spacing is left to the priors."""
    from scipy.ndimage import maximum_filter, minimum_filter

    size = 2 * math.ceil(widest / 2) + 1
    return seen if seen.all() else minimum_filter(maximum_filter(seen, size), size)


def _data_term(scans: list[Scan], device: str) -> LeastSquares:
    A = scans[0].A if len(scans) == 1 else _Scans([scan.A for scan in scans])
    values = np.concatenate([scan.values for scan in scans], axis=None).reshape(A.range_shape)
    weights = np.concatenate([scan.weights for scan in scans], axis=None).reshape(A.range_shape)
    return LeastSquares(A, move(values, device), None if weights.all() else move(weights, device))


@takes_tensors
def fuse_scans(
    images: Sequence[Array],
    affines: Sequence[Array],
    voxel_size: float | Sequence[float] | None = None,
    rank_weight: float | str = "auto",
    tv_weight: float | str = "auto",
    *,
    profile: str = "box",
    thickness: float | Sequence[float | None] | None = None,
    blur: float | Sequence[float] = 0.0,
    names: Sequence[str] | None = None,
    **options: Unpack[Options],
) -> Result:
    """The volume that best explains one or several scans, under the priors of `super_resolve`.

    `result.x` holds all the scans, at the brightness of the first, and is zero where none reaches. `result.affine`
    places it. Takes the options of `solve`.

    Args:
        images: 3D arrays, in any orientation. NaN marks a missing value.
        affines: For each, the 4 x 4 matrix from its indices to a space that all share, as in NIfTI.
        voxel_size: Of the result, in that space's unit. The default is the finest that a scan has.
        profile: Across a slice: "box", or "gaussian" with the slice's thickness as its width at half height.
        thickness: Of the slices, for all scans or for each. The default is their spacing.
        blur: A further Gaussian blur, in voxels of the result.
        names: What to call the scans in messages.
    """
    if not len(images) or len(images) != len(affines):
        raise ValueError(f"there are {len(images)} images and {len(affines)} affines, but each image needs its own")
    if profile not in PROFILES:
        raise ValueError(f"profile must be {' or '.join(PROFILES)}, not {profile!r}")
    names = names or [f"scan {k}" for k in range(len(images))]
    arrays = [to_host(real_array(image, name, finite=False)) for image, name in zip(images, names, strict=True)]
    grids = list(map(_grid, arrays, affines, names))
    finest = min(grid.spacing.min() for grid in grids) if voxel_size is None else voxel_size
    thicknesses = as_numbers(thickness)
    if not np.ndim(thicknesses):
        thicknesses = [thicknesses] * len(grids)
    if len(thicknesses) != len(grids):
        raise ValueError(f"thickness has {len(thicknesses)} entries, but there are {len(grids)} scans")
    require_near(grids, names)
    volume = common_grid(grids, [number(size, "voxel_size", above=0) for size in per_axis(finest, 3, "voxel_size")])
    dtype = arrays[0].dtype
    open_backend("cpu", dtype).require_memory(
        _VOLUMES * math.prod(volume.shape) * dtype.itemsize, f"a volume of shape {volume.shape}"
    )
    scans = []
    for values, grid, given, name in zip(arrays, grids, thicknesses, names, strict=True):
        width = None if given is None else number(given, "thickness", above=0)
        scans.append(_scan(values.astype(dtype, copy=False), grid, volume, profile, width, blur))
        if not scans[-1].weights.any():
            raise ValueError(f"{name} holds nothing but NaN or infinity")

    for scan, gain in zip(
        scans, compare(scans, names, volume.spacing, max(g.spacing.max() for g in grids)), strict=True
    ):
        scan.values /= gain
    coverage, inside = sum(scan.coverage for scan in scans), np.logical_or.reduce([scan.seen for scan in scans])
    start = sum(scan.A.adjoint(scan.values) for scan in scans) * inside / np.where(inside, coverage, 1)
    noise = math.sqrt(np.mean([image_noise(scan.values) ** 2 for scan in scans]))
    inside = _without_gaps(inside, max(grid.spacing.max() for grid in grids) / volume.spacing.min())
    f = _data_term(scans, device := device_of(*images))
    del scans, coverage
    priors = Priors(rank_weight, tv_weight, volume.spacing.tolist(), True, None if inside.all() else inside)
    result = priors.solve(f, move(start, device), lambda: noise, options)
    result.affine = volume.affine
    return result
