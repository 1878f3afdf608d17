"""Multi-stack super-resolution, with slice-to-volume registration (after Kuklisova-Murgasova and others, 2012)."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from ... import compat
from ...backend import Array, Shape, backend_for, device_of, open_backend
from ...backend.arrays import move, number, per_axis, real_array, to_host
from ...backend.tensors import takes_tensors
from ...diagnostics import records_diagnostics
from ...functions.constraints import Box
from ...functions.least_squares import LeastSquares
from ...models.parameter_selection import Default
from ...operators.resample import Blur
from ...solvers.checkpoint import behaviour_of, stored_shape
from ...solvers.driver import Options, require_options, solve_with_hints
from ...solvers.hints import SolveHints
from ...solvers.result import Result
from ..low_rank_tv import LowRankTv
from ..missing_data import is_magnitude
from ..scanner import require_profile
from .boundary_weights import underdetermined_voxels, with_boundary_weights, within_mask, without_bright_ends
from .cross_validation import ValidationCube
from .grids import Grid, common_grid
from .inputs import as_stack, checked_grid, for_each, slice_axis_of, usable_stacks, without_masked_zeros
from .masks import binary_mask, large_enough_to_register
from .reference import Region
from .registration import StackRegistration, require_near
from .single_stack import refine_stack
from .stack import MrStack, extended_blend, joined, sampling

REGISTRATIONS = ("auto", "none", "scans", "slices")
_VOLUMES = 14  # that a solve holds
_VOLUMES_WITH_LOW_RANK = 24  # the same, with the nuclear norm
_MARGIN = 0.12  # of the result about a mask, as a fraction of the mask's size
_MOTION_MARGIN = 0.4  # of the stacks that are kept about a mask, since they may have moved; likewise
_TOL_IF_THEY_DISAGREE = 2e-3  # which is still far finer than such stacks determine the image
_FOREGROUND = 0.25  # of the mean brightness
_SHARED_COVERAGE = 1.5  # at least two stacks see a voxel

Blurs = float | Sequence[float]


class _DefaultString(str):
    """A default argument. Its type tells it from the same string given by the caller."""


USUAL_PROFILE = _DefaultString("box")
NO_BLUR = Default(0.0)


def _mask_as_stack(inside: np.ndarray, grid: Grid, axis: int, dtype: np.dtype) -> MrStack:
    """Return the mask as a stack, cropped to its bounding box."""
    scan = as_stack("the mask", inside.astype(dtype), grid, axis, None, False)
    return scan[tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(scan.values))]


def _volume(grids: list[Grid], scans: list[MrStack], mask: MrStack | None, voxel_size: list[float]) -> Grid:
    """Return the grid of the result. It holds all the stacks, or only the surroundings of the mask."""
    volume = common_grid(grids, voxel_size, np.hstack([scan.corners() for scan in scans]))
    return volume if mask is None else volume[volume.window_about(mask.corners(), _MARGIN * mask.grid.lengths.max())]


def _as_stored(volume: Grid, shape: Shape) -> Grid:
    """Return the grid with a checkpoint's shape, if that is near its own."""
    is_near = len(shape) == 3 and np.allclose(shape, volume.shape, rtol=0.25, atol=2)
    return volume.resized(shape) if is_near else volume


def _near(scans: list[MrStack], volume: Grid, margin: float) -> list[MrStack]:
    """Return the stacks, cropped to the volume and that margin about it."""
    scans = [scan.near(volume, margin) for scan in scans]
    for scan in scans:
        if not scan.values.size:
            raise ValueError(f"{scan.name} and the mask do not overlap: check that their affines share one space")
    return scans


def _data_term(scans: Sequence[MrStack], volume: Grid, blur: Blurs, device: str = "cpu") -> LeastSquares:
    """Return the least-squares term of the slice acquisition model."""
    A = sampling(scans, volume)
    values, weights = joined(scans)
    weights = weights * (A(np.ones(volume.shape, values.dtype)) > 0.5)
    blurred = A.after(Blur(volume.shape, blur)) if np.any(blur) else A
    return LeastSquares(blurred, move(values, device), None if (weights == 1).all() else move(weights, device))


def _bounds(lowest: float, start: np.ndarray, is_free: np.ndarray) -> Box:
    """Return the constraint.

    Where it is not free, the image is held at its start: a zero outside the stacks would darken their edge.
    """
    if is_free.all():
        return Box(lowest)
    held = np.maximum(start, lowest)
    return Box(np.where(is_free, lowest, held), np.where(is_free, np.inf, held))


def _solve(
    scans: list[MrStack],
    volume: Grid,
    focus: Grid,
    regularizer: LowRankTv,
    profile: str,
    blur: Blurs,
    device: str,
    options: Options,
) -> Result:
    """Choose the weights, and reconstruct the volume from registered stacks. `device` is that of the result."""
    start, inside, coverage = extended_blend(scans, volume)
    lowest = 0.0 if all(is_magnitude(scan.values) for scan in scans) else -np.inf
    scans = [scan.with_interpolation_blur(volume) for scan in scans]
    is_foreground = np.abs(start) > _FOREGROUND * np.abs(start).mean()
    sample = ValidationCube(scans, volume, coverage**4 * is_foreground, partial(_data_term, blur=blur), lowest)
    is_all_shared = coverage.min() > _SHARED_COVERAGE  # as where the scans have one field of view
    del coverage, is_foreground
    search_options = options | {"device": options.get("device") or device}
    weights = regularizer.known_weights(options) or sample.weights(regularizer, search_options)
    if sample.disagrees:
        scans = without_bright_ends(scans, volume)
        start = extended_blend(scans, volume)[0]
        scans = with_boundary_weights(scans, volume, focus)
        is_free = inside
    elif is_all_shared:
        is_free = inside
    else:
        is_free = inside & ~underdetermined_voxels(scans, volume)
    if sample.disagrees and profile is USUAL_PROFILE:  # a real slice has soft edges
        width = sample.profile_width(regularizer, weights[0], search_options)
        scans = [replace(scan, gaussian=True, thickness=width * scan.thickness) for scan in scans]
    if sample.disagrees and options.get("tol") is None and options.get("stop", "optimality") == "optimality":
        options["tol"] = _TOL_IF_THEY_DISAGREE
    if options.get("x0") is None:
        options["x0"] = start
    problem = regularizer.problem(_data_term(scans, volume, blur, device), *weights, _bounds(lowest, start, is_free))
    hints = SolveHints(computes_gap=False, resume_tolerance=compat.FUSION_RESUME_TOLERANCE)
    result = solve_with_hints(problem, hints, **options)
    if not inside.all():
        with backend_for(result.x) as backend:
            result.x *= backend.array(inside)
    result.weight, result.rank_weight = weights
    return result


def _fuse(
    scans: list[MrStack],
    grids: list[Grid],
    mask: MrStack | None,
    voxel_size: list[float],
    regularizer: LowRankTv,
    register: str,
    profile: str,
    blur: Blurs,
    device: str,
    options: Options,
) -> Result:
    """Register the stacks, and solve. `grids` are theirs, with the axes in the caller's order."""
    require_near(scans)
    volume = _volume(grids, scans, mask, voxel_size)
    regularizer.spacing = volume.spacing.tolist()
    dtype = scans[0].values.dtype
    needed = (_VOLUMES_WITH_LOW_RANK if regularizer.rank else _VOLUMES) * volume.size * dtype.itemsize
    open_backend("cpu", dtype).require_memory(needed, f"a volume of shape {volume.shape}")
    checkpoint = options.get("checkpoint")
    behaviour = behaviour_of(checkpoint)
    unmasked = without_masked_zeros(scans) if behaviour.screens_stacks else scans
    notes = [
        [] if after is before else ["zeros taken for a mask"] for before, after in zip(scans, unmasked, strict=True)
    ]
    scans = unmasked
    if mask is not None:
        scans = _near(scans, volume, _MOTION_MARGIN * mask.grid.lengths.max())
    scans = [scan.binned(min(voxel_size)) for scan in scans]
    if not behaviour.registers_stacks:
        register = "none"

    registration = StackRegistration(scans, Region.of(volume, scans, mask), register)
    scans = registration.scans
    volume = _volume(grids, scans, mask, voxel_size)
    if checkpoint is not None and not behaviour.recomputes_fusion_grid:
        volume = _as_stored(volume, stored_shape(checkpoint))
    if mask is not None:
        scans = within_mask(_near(scans, volume, scans[0].thickness), volume, mask)
    result = _solve(scans, volume, registration.focus.grid, regularizer, profile, blur, device, options)
    result.affine = volume.affine
    result.motion = registration.stack_motions
    for scan, earlier, later in zip(scans, notes, registration.notes, strict=True):
        if earlier or later:
            result.fitted[scan.name] = ", ".join(earlier + later)
    return result


@takes_tensors
@records_diagnostics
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
    """Multi-stack super-resolution: one fine volume from one or several MR scans with thick slices.

    Several stacks are registered and matched in intensity. The volume then minimises their misfit under the priors of
    `super_resolve`. One stack is refined by that function's scanner model, unless `blur` is given.

    Parameters
    ----------
    images : sequence of array
        3D arrays, in any orientation. NaN marks a missing value, and so do the zeros outside a mask that was applied.
        A scan that is blank, or is itself a mask, is left out with a warning.
    affines : sequence of array
        For each, the 4 x 4 matrix from its indices to a space that all share, as in NIfTI.
    voxel_size : float or sequence of float, optional
        Of the result, in that space's unit. The default is the finest that a scan has.
    rank_weight, tv_weight : float or "auto"
        As in `super_resolve`.
    profile : {"box", "gaussian"}
        Of a slice. A Gaussian has the slice's thickness as its full width at half maximum. If this is left out, several
        scans that disagree as real ones do get the Gaussian.
    thickness : float or sequence of float, optional
        Of the slices, for all scans or for each. The default is their spacing.
    blur : float or sequence of float
        The standard deviation of a further Gaussian blur, in voxels of the result.
    names : sequence of str, optional
        What to call the scans in messages.
    register : {"auto", "none", "scans", "slices"}
        "scans" undoes rigid motion between the scans, and "slices" that of each slice too. "auto" does the second where
        it predicts held-out pixels better. "none" only warns.
    mask : array, optional
        On the first scan, the part that matters and moves as one. The result is then cut down to about its box.
    slice_axis : int or sequence of int, optional
        For all scans or for each. The default is an axis whose spacing is clearly the largest, or the last.
    **options
        Those of `solve`.

    Returns
    -------
    Result
        `x` holds all the scans, in the place and at the brightness of the first, and is zero where none reaches.
        `affine` places it. For each scan, `motion` has the 4 x 4 matrix that takes a place by its header to the true
        one, and `fitted` says what was done to it.

    Examples
    --------
    Two stacks of 4 mm slices through a 1 mm volume, at right angles:

    >>> volume = tb.shepp_logan(32)[None] * np.hanning(32)[:, None, None]
    >>> images = [tb.Downsample(volume.shape, factor)(volume) for factor in [(4, 1, 1), (1, 4, 1)]]
    >>> affines = [np.diag([4.0, 1, 1, 1]), np.diag([1.0, 4, 1, 1])]
    >>> affines[0][0, 3] = affines[1][1, 3] = 1.5
    >>> tb.fuse_scans(images, affines, voxel_size=1.0).x.shape
    (32, 32, 32)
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
    grids = list(map(checked_grid, arrays, affines, names))
    axes = list(map(slice_axis_of, grids, for_each(slice_axis, len(grids), "slice_axis")))
    thicknesses = for_each(thickness, len(grids), "thickness")
    scans = list(map(partial(as_stack, gaussian=profile == "gaussian"), names, arrays, grids, axes, thicknesses))
    behaviour = behaviour_of(options.get("checkpoint"))
    kept = usable_stacks(scans) if behaviour.screens_stacks else list(range(len(scans)))
    scans = [scans[k] for k in kept]
    finest = min(grids[k].spacing.min() for k in kept) if voxel_size is None else voxel_size
    sizes = [number(size, "voxel_size", above=0) for size in per_axis(finest, 3, "voxel_size")]
    regularizer = LowRankTv(rank_weight, tv_weight, sizes, isotropic=True)

    mask_stack = None
    if mask is not None:
        inside = binary_mask(mask, grids[0])
        if len(scans) > 1 and register != "none" and behaviour.screens_stacks:
            inside = large_enough_to_register(inside, grids[0], scans[0].thickness)
        mask_stack = _mask_as_stack(inside, grids[0], axes[0], arrays[0].dtype)
    if len(scans) == 1 and blur is NO_BLUR and behaviour.models_mr_scanner:
        (k,) = kept
        window = tuple(slice(0, side) for side in grids[k].shape)
        if mask_stack is not None:
            window = grids[k].window_about(mask_stack.corners(), _MARGIN * mask_stack.grid.lengths.max())
        stack = (arrays[k][window], grids[k][window], sizes, axes[k], scans[0].thickness, scans[0].gaussian)
        result = refine_stack(*stack, regularizer, device_of(*images), options)
    else:
        kept_grids = [grids[k] for k in kept]
        result = _fuse(
            scans, kept_grids, mask_stack, sizes, regularizer, register, profile, blur, device_of(*images), options
        )
    motions = dict(zip(kept, result.motion or [], strict=False))
    result.motion = [motions.get(k, np.eye(4)) for k in range(len(images))]
    result.seconds = time.perf_counter() - started
    return result
