"""Super-resolution along band-limited axes: the measured part of k-space, and a Hessian prior for the rest.

The prior is Huber's function of the Hessian's Frobenius norm (Lefkimmiatis, Bourquard and Unser, IEEE TIP 21, 2012).
Unlike total variation it does not turn slopes into steps. Its weight minimises generalised cross-validation (GCV).
"""

import numpy as np

from ...backend import Array, Backend, Shape
from ...backend.arrays import to_host
from ...functions.least_squares import LeastSquares
from ...functions.regularizers import Huber
from ...models.parameter_selection import Weights, choose_weights
from ...noise import image_noise
from ...operators.hessian import Hessian
from ...operators.interpolation import DenseSeparable, along_axis, zero_filling_matrix
from ...solvers.driver import Options
from ...solvers.problem import Problem
from .acquisition import Acquisition

_HUBER_DELTA = 0.3  # times the mean norm of the Hessian; from 0.1 to 0.5 the result changes by about 0.1 dB
_SAMPLE_VOXELS = 2**18  # of the result, on which the weight is chosen
_SAMPLE_PLANES = 4  # along an axis that is not refined
_MIN_SINGULAR_VALUE = 0.1  # of the largest: weaker components of the interpolation are not inverted

Matrices = dict[int, np.ndarray]  # for some of the axes


def zero_filling(acquisition: Acquisition, shape: Shape) -> Matrices:
    """Return the zero-filling interpolation from a scan of that shape to the result, for each band-limited axis."""
    return {axis: zero_filling_matrix(acquisition.centres(axis), shape[axis]) for axis in acquisition.band_limited_axes}


def band_limit(interpolation: np.ndarray) -> np.ndarray:
    """Return the matrix that keeps the measured band of a line of voxels, and samples it at the scan's pixels."""
    return np.linalg.pinv(interpolation, rtol=_MIN_SINGULAR_VALUE)


def interpolated(backend: Backend, image: Array, interpolations: Matrices) -> Array:
    """Return the image, with each matrix applied along its axis."""
    for axis, matrix in interpolations.items():
        image = along_axis(backend.array(matrix), image, axis)
    return image


def band_limits(shape: Shape, interpolations: Matrices) -> list[np.ndarray]:
    """Return the forward model of each axis of a scan: the band limit where it is interpolated, else the identity."""
    matrices = [np.eye(side) for side in shape]
    for axis, interpolation in interpolations.items():
        matrices[axis] = band_limit(interpolation)
    return matrices


def _data_term(image: Array, interpolations: Matrices) -> LeastSquares:
    return LeastSquares(DenseSeparable(band_limits(image.shape, interpolations)), image)


def _sample(image: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """Return a few planes, cropped to where the image varies most."""
    axes = acquisition.band_limited_axes
    for axis in set(range(image.ndim)) - set(axes):
        spread = image.std(axis=tuple(k for k in range(image.ndim) if k != axis), dtype=np.float64)
        varied = np.flatnonzero(spread >= np.median(spread))
        image = np.take(image, varied[:: -(-len(varied) // _SAMPLE_PLANES)], axis)
    planes = np.prod(np.delete(image.shape, axes))
    voxels_per_side = (_SAMPLE_VOXELS / planes) ** (1 / len(axes))
    for axis in axes:
        side = min(max(round(voxels_per_side * acquisition.steps[axis]), 2), image.shape[axis])
        lines = np.moveaxis(image, axis, 0).reshape(image.shape[axis], -1)
        spread = lines.std(axis=1, dtype=np.float64)
        first = int(np.convolve(spread, np.ones(side), "valid").argmax())
        image = np.take(image, np.arange(first, first + side), axis)
    return image


def _hessian_regularizer(backend: Backend, image: Array, acquisition: Acquisition, options: Options) -> Huber:
    """Return the Huber function of the Hessian, with its weight chosen by GCV on a sample."""
    sample = _sample(to_host(image), acquisition)
    interpolations = {}
    for axis in acquisition.band_limited_axes:
        voxels = max(round(sample.shape[axis] / acquisition.steps[axis]), 2)
        centres = (np.arange(voxels) + 0.5) * sample.shape[axis] / voxels - 0.5
        interpolations[axis] = zero_filling_matrix(centres, sample.shape[axis])
    start = interpolated(backend, backend.array(sample), interpolations)
    hessian = Hessian(start.shape, list(interpolations))
    delta = _HUBER_DELTA * float(np.linalg.norm(to_host(hessian(start)).astype(np.float64), axis=0).mean()) or 1.0

    def make_problem(data_term: LeastSquares, weights: Weights) -> Problem:
        return Problem(data_term, None, Huber(weights.tv, delta, isotropic=True), hessian)

    data_term = _data_term(backend.array(sample), interpolations)
    weight = choose_weights(make_problem, data_term, start, image_noise(sample), 1.0, None, 0.0, options).tv
    return Huber(weight, delta, isotropic=True)


def in_plane_problem(
    backend: Backend, image: Array, acquisition: Acquisition, options: Options
) -> tuple[Problem, Array]:
    """Return the problem whose minimiser is the refined image, and the zero-filled image to start from.

    Along all axes but the band-limited ones, `image` is already on the grid of the result.
    """
    interpolations = zero_filling(acquisition, image.shape)
    start = interpolated(backend, image, interpolations)
    prior = _hessian_regularizer(backend, image, acquisition, options)
    hessian = Hessian(start.shape, list(interpolations))
    return Problem(_data_term(image, interpolations), None, prior, hessian), start
