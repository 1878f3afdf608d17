"""fuse_scans."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ...backend import Array, Shape, backend_for, device_of, open_backend
from ...backend.arrays import as_numbers, move, number, per_axis, real_array, require_shape, to_host
from ...backend.tensors import takes_tensors
from ...functions.constraints import Box
from ...functions.least_squares import LeastSquares
from ...operators.resample import Blur
from ...solvers.checkpoint import began_before_0_4, is_from_a_release, stored_shape
from ...solvers.driver import Options, require_options, solve
from ...solvers.result import Result
from ..missing import is_magnitude
from ..priors import Priors
from ..scanner import THICK, checked_slice_axis, require_profile
from ..weights import Default
from .agreement import Agreement, require_near
from .grids import Grid, common_grid
from .reference import Region
from .scan import Scan, extended_blend, joined, sampling
from .seams import within_mask, without_seams
from .single_stack import refine_stack
from .weights import Sample

REGISTRATIONS = ("auto", "none", "scans", "slices")
_VOLUMES, _WITH_LOW_RANK = 14, 24  # that a solve holds
_MARGIN, _ROOM_TO_MOVE = 0.12, 0.4  # about a mask, as shares of its size
_TOL_IF_THEY_DISAGREE = 2e-3  # which is still far finer than they tell the image
_FOREGROUND = 0.25  # of the mean brightness
_LEEWAY = 0.9  # of the objective of a checkpoint: release 0.2.0 had another model of the scans

Blurs = float | Sequence[float]


class _Unsaid(str):
    """A choice that the caller left as it was."""


USUAL_PROFILE = _Unsaid("box")
NO_BLUR = Default(0.0)


def _grid(values: np.ndarray, affine: ArrayLike, name: str) -> Grid:
    if values.ndim != 3:
        raise ValueError(f"{name} must have three axes, but has shape {values.shape}")
    matrix = to_host(real_array(affine, f"the affine of {name}")).astype(np.float64)
    if matrix.shape != (4, 4) or matrix[3].tolist() != [0, 0, 0, 1] or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise ValueError(f"the affine of {name} must be an invertible 4 x 4 matrix that ends in 0, 0, 0, 1")
    return Grid(values.shape, matrix)


def _for_each(value: object, scans: int, name: str) -> list[Any]:
    value = as_numbers(value)
    values = list(value) if np.ndim(value) else [value] * scans
    if len(values) != scans:
        raise ValueError(f"{name} has {len(values)} entries, but there are {scans} scans")
    return values


def _slice_axis(grid: Grid, given: int | None) -> int:
    if given is not None:
        return checked_slice_axis(given)
    if 1 in grid.shape:
        return 2 - grid.shape[::-1].index(1)
    *_, second, first = np.argsort(grid.spacing)
    return int(first) if grid.spacing[first] > THICK * grid.spacing[second] else 2


def _scan(name: str, values: np.ndarray, grid: Grid, axis: int, thickness: float | None, gaussian: bool) -> Scan:
    order = [axis, *(k for k in range(3) if k != axis)]
    values, grid = values.transpose(order), Grid(tuple(grid.shape[k] for k in order), grid.affine[:, [*order, 3]])
    usable = np.isfinite(values)
    if not usable.any():
        raise ValueError(f"{name} holds nothing but NaN or infinity")
    thickness = grid.spacing[0] if thickness is None else number(thickness, "thickness", above=0)
    values, weights = (np.ascontiguousarray(part, values.dtype) for part in (np.where(usable, values, 0), usable))
    return Scan.still(name, values, weights, grid, thickness, gaussian)


def _mask(mask: Array, grid: Grid, axis: int, dtype: np.dtype) -> Scan:
    """Cut down to its box."""
    inside = to_host(real_array(mask, "the mask")) != 0
    require_shape(inside.shape, grid.shape, "the mask, which lies on the first scan,")
    if not inside.any():
        raise ValueError("the mask is empty: it must be true or nonzero on the part that matters")
    scan = _scan("the mask", inside.astype(dtype), grid, axis, None, False)
    return scan[tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(scan.values))]


def _volume(grids: list[Grid], scans: list[Scan], mask: Scan | None, voxel_size: list[float]) -> Grid:
    volume = common_grid(grids, voxel_size, np.hstack([scan.corners() for scan in scans]))
    return volume if mask is None else volume[volume.window_about(mask.corners(), _MARGIN * mask.grid.lengths.max())]


def _as_stored(volume: Grid, shape: Shape) -> Grid:
    """An earlier release may have kept other motions, and so have made a slightly different grid to hold the stacks."""
    is_near = len(shape) == 3 and np.allclose(shape, volume.shape, rtol=0.25, atol=2)
    return volume.resized(shape) if is_near else volume


def _near(scans: list[Scan], volume: Grid, margin: float) -> list[Scan]:
    scans = [scan.near(volume, margin) for scan in scans]
    for scan in scans:
        if not scan.values.size:
            raise ValueError(f"{scan.name} and the mask do not overlap: check that their affines share one space")
    return scans


def _data_term(scans: Sequence[Scan], volume: Grid, blur: Blurs, device: str = "cpu") -> LeastSquares:
    A, (values, weights) = sampling(scans, volume), joined(scans)
    weights = weights * (A(np.ones(volume.shape, values.dtype)) > 0.5)
    blurred = A.after(Blur(volume.shape, blur)) if np.any(blur) else A
    return LeastSquares(blurred, move(values, device), None if (weights == 1).all() else move(weights, device))


def _bounds(lowest: float, start: np.ndarray, is_free: np.ndarray) -> Box:
    """Elsewhere the image is held at its start. A zero outside the scans would draw their edge down."""
    if is_free.all():
        return Box(lowest)
    held = np.maximum(start, lowest)
    return Box(np.where(is_free, lowest, held), np.where(is_free, np.inf, held))


def _solve(
    scans: list[Scan],
    volume: Grid,
    focus: Grid,
    priors: Priors,
    profile: str,
    blur: Blurs,
    device: str,
    options: Options,
) -> Result:
    """`device` is that of the result."""
    start, inside, coverage = extended_blend(scans, volume)
    lowest = 0.0 if all(is_magnitude(scan.values) for scan in scans) else -np.inf
    scans = [scan.as_blurred_as_read(volume) for scan in scans]
    is_foreground = np.abs(start) > _FOREGROUND * np.abs(start).mean()
    sample = Sample(scans, volume, coverage**4 * is_foreground, partial(_data_term, blur=blur), lowest)
    del coverage, is_foreground
    weights = priors.settled(options) or sample.weights(priors, options | {"device": options.get("device") or device})
    if sample.disagrees:
        scans = without_seams(scans, volume, focus)
    if sample.disagrees and profile is USUAL_PROFILE:  # a real slice has soft edges
        scans = [replace(scan, gaussian=True) for scan in scans]
    if sample.disagrees and options.get("tol") is None and options.get("stop", "optimality") == "optimality":
        options["tol"] = _TOL_IF_THEY_DISAGREE
    if options.get("x0") is None:
        options["x0"] = start
    problem = priors.problem(_data_term(scans, volume, blur, device), *weights, _bounds(lowest, start, inside))
    problem.leeway, problem.wants_gap = _LEEWAY, False
    result = solve(problem, **options)
    if not inside.all():
        with backend_for(result.x) as be:
            result.x *= be.array(inside)
    result.weight, result.rank_weight = weights
    return result


@takes_tensors
def fuse_scans(
    images: Sequence[Array],
    affines: Sequence[Array],
    voxel_size: float | Sequence[float] | None = None,
    rank_weight: float | str = "auto",
    tv_weight: float | str = "auto",
    *,
    profile: str = USUAL_PROFILE,
    thickness: float | Sequence[float | None] | None = None,
    blur: float | Sequence[float] = NO_BLUR,
    names: Sequence[str] | None = None,
    register: str = "auto",
    mask: Array | None = None,
    slice_axis: int | Sequence[int | None] | None = None,
    **options: Unpack[Options],
) -> Result:
    """The volume that best explains one or several scans, under the priors of `super_resolve`.

    `result.x` holds all the scans, in the place and at the brightness of the first, and is zero where none reaches.
    `result.affine` places it. For each scan, `result.motion` has the 4 x 4 matrix that takes a place by its header to
    the true one, and `result.fitted` says what was done to it. Takes the options of `solve`.

    Args:
        images: 3D arrays, in any orientation. NaN marks a missing value.
        affines: For each, the 4 x 4 matrix from its indices to a space that all share, as in NIfTI.
        voxel_size: Of the result, in that space's unit. The default is the finest that a scan has.
        profile: Across a slice: "box", or "gaussian" with the slice's thickness as its width at half height.
            If it is left out, scans that disagree as real ones do get the second.
        thickness: Of the slices, for all scans or for each. The default is their spacing.
        blur: A further Gaussian blur, in voxels of the result.
        names: What to call the scans in messages.
        register: "scans" undoes rigid motion between them, and "slices" that of each slice too. "auto" does the second
            where it helps. "none" only warns.
        mask: On the first scan, the part that matters and moves as one. The result is then cut down to about its box.
        slice_axis: For all scans or for each. The default is an axis whose spacing is clearly the largest, or the last.
    """
    started = time.perf_counter()
    require_options(options)
    if not len(images) or len(images) != len(affines):
        raise ValueError(f"there are {len(images)} images and {len(affines)} affines, but each image needs its own")
    require_profile(profile)
    if register not in REGISTRATIONS:
        raise ValueError(f"register must be {' or '.join(REGISTRATIONS)}, not {register!r}")
    names = names or [f"scan {k}" for k in range(len(images))]
    arrays = [to_host(real_array(image, name, finite=False)) for image, name in zip(images, names, strict=True)]
    arrays = [array.astype(arrays[0].dtype, copy=False) for array in arrays]
    grids = list(map(_grid, arrays, affines, names))
    finest = min(grid.spacing.min() for grid in grids) if voxel_size is None else voxel_size
    sizes = [number(size, "voxel_size", above=0) for size in per_axis(finest, 3, "voxel_size")]
    axes = list(map(_slice_axis, grids, _for_each(slice_axis, len(grids), "slice_axis")))
    thicknesses = _for_each(thickness, len(grids), "thickness")
    scans = list(map(partial(_scan, gaussian=profile == "gaussian"), names, arrays, grids, axes, thicknesses))
    part = None if mask is None else _mask(mask, grids[0], axes[0], arrays[0].dtype)
    require_near(scans)
    if len(scans) == 1 and blur is NO_BLUR and not began_before_0_4(options.get("checkpoint")):
        window = tuple(slice(0, side) for side in grids[0].shape)
        if part is not None:
            window = grids[0].window_about(part.corners(), _MARGIN * part.grid.lengths.max())
        priors = Priors(rank_weight, tv_weight, sizes, isotropic=True)
        stack = (arrays[0][window], grids[0][window], sizes, axes[0], scans[0].thickness, scans[0].gaussian)
        return refine_stack(*stack, priors, device_of(*images), options)

    volume = _volume(grids, scans, part, sizes)
    priors = Priors(rank_weight, tv_weight, volume.spacing.tolist(), isotropic=True)
    needed = (_WITH_LOW_RANK if priors.rank else _VOLUMES) * volume.size * arrays[0].itemsize
    open_backend("cpu", arrays[0].dtype).require_memory(needed, f"a volume of shape {volume.shape}")
    if part is not None:
        scans = _near(scans, volume, _ROOM_TO_MOVE * part.grid.lengths.max())
    scans = [scan.binned(min(sizes)) for scan in scans]
    if is_from_a_release(options.get("checkpoint")):  # which must keep its grid
        register = "none"
    agreement = Agreement(scans, Region.of(volume, scans, part), register)
    scans, volume = agreement.scans, _volume(grids, agreement.scans, part, sizes)
    if (checkpoint := options.get("checkpoint")) and began_before_0_4(checkpoint):
        volume = _as_stored(volume, stored_shape(checkpoint))
    if part is not None:
        scans = within_mask(_near(scans, volume, scans[0].thickness), volume, part)
    result = _solve(scans, volume, agreement.focus.grid, priors, profile, blur, device_of(*images), options)
    result.affine, result.motion, result.seconds = volume.affine, agreement.wholes, time.perf_counter() - started
    result.fitted = {name: ", ".join(notes) for name, notes in zip(names, agreement.notes, strict=True) if notes}
    return result
