"""One scan, from its pixels to the result: bin, refine across the slices, and then refine in the plane."""

import math
import time

import numpy as np

from ...backend import Array, Backend, backend_for, open_backend
from ...backend.arrays import move
from ...functions.constraints import Box
from ...functions.least_squares import LeastSquares
from ...operators.interpolation import DenseSeparable, along_axis, cubic_matrix, voxel_mean_matrix
from ...operators.resample import profile_matrix
from ...solvers.driver import Options, require_options, solve_with_hints
from ...solvers.hints import SolveHints
from ...solvers.problem import Problem
from ...solvers.result import Result
from ..low_rank_tv import LowRankTv
from ..missing_data import filled, is_magnitude, masked_zeros
from .acquisition import Acquisition, on_result_grid
from .in_plane import band_limits, in_plane_problem, interpolated, zero_filling
from .through_plane import Slices, refine_across_slices

_VOLUMES_HELD = 8  # of the result's size, at the least
_MIN_FACTOR = 1.25  # in the plane: below it too little of k-space is missing for a prior to be worth a solve
_TOL = 3e-3  # of the solve in the plane. On measured slices a finer one changes the result by under 0.01 dB
_RESUME_TOLERANCE = 0.01  # of the objective in a checkpoint, since another device rounds the data differently


def _binned(image: np.ndarray, weights: np.ndarray, acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
    """Average the image over the result's voxels, along the axes where those are the larger."""
    for axis in acquisition.coarser_axes:
        means = voxel_mean_matrix(acquisition.centres(axis), image.shape[axis], acquisition.steps[axis])
        image = along_axis(means.astype(image.dtype), image, axis)
        overlaps = profile_matrix(acquisition.centres(axis), weights.shape[axis], acquisition.steps[axis])
        weights = along_axis(overlaps.toarray().astype(weights.dtype), weights, axis)
    return image, weights


def _across_slices(
    backend: Backend, image: np.ndarray, known: np.ndarray, acquisition: Acquisition
) -> tuple[Array, str]:
    """Return the image with thin slices, and a sentence on how they were made."""
    axis = acquisition.profile_axis
    assert axis is not None
    pixels = np.delete(np.maximum(acquisition.spacing, acquisition.voxel_size), axis)
    rows_apart, columns_apart = np.maximum(acquisition.spacing[axis] / pixels, 1).tolist()
    if math.isclose(max(rows_apart, columns_apart), 1, rel_tol=0.01):  # the plane is no finer: learn across scales
        rows_apart = columns_apart = 1 / acquisition.steps[axis]
    slices = Slices((rows_apart, columns_apart), acquisition.profile_width(axis), acquisition.gaussian)
    stack = np.ascontiguousarray(np.moveaxis(image, axis, 0))
    refined, agreement = refine_across_slices(
        backend, stack, np.moveaxis(known, axis, 0), slices, acquisition.centres(axis), acquisition.steps[axis]
    )
    done = f"cubic interpolation, and {agreement:.0%} of a correction learnt in the plane"
    if not agreement:
        done = "cubic interpolation alone, since the scan has too little to learn from"
    return backend.xp.ascontiguousarray(backend.xp.moveaxis(refined, 0, axis)), done


def _with_smooth_prior(
    backend: Backend, image: np.ndarray, known: np.ndarray, acquisition: Acquisition, lowest: float, options: Options
) -> Result:
    """Refine by the learnt correction across the slices, and by the Hessian prior in the plane."""
    fitted: dict[str, float | str] = {}
    if acquisition.profile_axis is None:
        refined = backend.array(image)
    else:
        refined, fitted["across slices"] = _across_slices(backend, image, known, acquisition)
    if any(acquisition.steps[axis] * _MIN_FACTOR < 1 for axis in acquisition.band_limited_axes):
        problem, start = in_plane_problem(backend, refined, acquisition, options)
        fitted["in the plane"] = "the measured band of k-space, and a Hessian prior"
        if options.get("tol") is None and options.get("stop", "optimality") == "optimality":
            options["tol"] = _TOL
    else:
        if acquisition.band_limited_axes:
            refined = interpolated(backend, refined, zero_filling(acquisition, refined.shape))
            fitted["in the plane"] = "zero filling"
        problem = Problem(LeastSquares(None, refined), Box(lowest))
        start = refined
    if options.get("x0") is None:
        options["x0"] = start
    result = solve_with_hints(problem, SolveHints(computes_gap=False, resume_tolerance=_RESUME_TOLERANCE), **options)
    result.weight = 0.0
    result.rank_weight = 0.0
    result.fitted = fitted
    return result


def _with_low_rank_tv(
    backend: Backend,
    image: np.ndarray,
    weights: np.ndarray,
    acquisition: Acquisition,
    regularizer: LowRankTv,
    options: Options,
) -> Result:
    """Refine by TV and low rank, with the scanner as the forward model."""
    interpolations = zero_filling(acquisition, image.shape)
    matrices = band_limits(image.shape, interpolations)
    if (across := acquisition.profile_axis) is not None:
        step = acquisition.steps[across]
        centres = (np.arange(image.shape[across]) - acquisition.origins[across]) / step
        width = acquisition.profile_width(across) / step
        matrices[across] = profile_matrix(centres, acquisition.shape[across], width, acquisition.gaussian).toarray()
        interpolations[across] = cubic_matrix(acquisition.centres(across), image.shape[across])
    start = interpolated(backend, backend.array(image), interpolations)
    pixels_in_bin = math.prod(acquisition.steps[axis] for axis in acquisition.coarser_axes)
    weights = weights * pixels_in_bin
    data_weights = None if np.allclose(weights, 1) else backend.array(weights)
    data_term = LeastSquares(DenseSeparable(matrices), backend.array(image), data_weights)
    return regularizer.solve(data_term, start, options, rank_may_help=False)


def super_resolve_scan(
    image: np.ndarray,
    weights: np.ndarray,
    acquisition: Acquisition,
    regularizer: LowRankTv,
    result_device: str,
    options: Options,
) -> Result:
    """Refine one scan.

    Parameters
    ----------
    image, weights
        The scan, and the weights of its squared residuals, on the host. A zero weight marks a missing value.
    acquisition
        How the scan lies against the result.
    regularizer
        If either of its weights is given and not zero, total variation and low rank take the place of the Hessian
        prior and of the learnt correction.
    result_device
        The device that the result goes to.
    options
        Those of `solve`.
    """
    started = time.perf_counter()
    require_options(options)
    lowest = 0.0 if is_magnitude(image) else -np.inf
    masked = masked_zeros(np.where(weights > 0, image, np.nan), acquisition.profile_axis)
    weights = weights * ~masked
    image, weights = _binned(filled(image, weights > 0, acquisition.spacing), weights, acquisition)
    with open_backend(options.get("device") or result_device, image.dtype) as backend:
        needed = _VOLUMES_HELD * math.prod(acquisition.shape) * image.itemsize
        backend.require_memory(needed, f"super-resolution to shape {acquisition.shape}")
        if (x0 := options.get("x0")) is not None and not isinstance(x0, Result):
            options["x0"] = backend.array(x0)
        if regularizer.tv or regularizer.rank:
            result = _with_low_rank_tv(backend, image, weights, acquisition, regularizer, options)
        else:
            result = _with_smooth_prior(backend, image, weights > 0, acquisition, lowest, options)
    with backend_for(result.x) as backend:
        result.x.clip(lowest, None, out=result.x)
        if masked.any():
            result.x *= backend.array(on_result_grid(~masked, acquisition))
            result.fitted["zeros"] = "taken for a mask, so they are left out of the fit and stay zero"
    result.x = move(result.x, result_device)
    result.dual = [move(dual, result_device) for dual in result.dual]
    result.seconds = time.perf_counter() - started
    return result
