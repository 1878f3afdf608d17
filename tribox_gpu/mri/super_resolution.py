"""Super-resolution of one image: by the paper's low-rank total variation, or with a model of an MR scanner."""

import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np

from ..backend import Array, Shape, backend_for, device_of
from ..backend.arrays import as_numbers, as_shape, count, number, per_axis, real_array, require_shape, to_host
from ..backend.tensors import takes_tensors
from ..diagnostics import records_diagnostics
from ..functions.least_squares import LeastSquares
from ..models.denoising import Spacing
from ..models.parameter_selection import Default, warn_if_far_too_small
from ..operators.resample import Blur, Downsample
from ..solvers.driver import Options
from ..solvers.result import Result
from .blur_detection import warn_if_too_sharp
from .low_rank_tv import LowRankTv
from .scanner import Acquisition, checked_slice_axis, checked_thickness, require_profile, super_resolve_scan

MODELS = ("paper", "scanner")
_WEIGHT = Default(0.01)
_BLUR = Default(1.0)
_VOLUMES_HELD = 20  # of the result's size, by a solve of the paper's model


def nearest_upsampling(image: Array, factors: Sequence[int], shape: Shape) -> Array:
    """Return the nearest-neighbour interpolation, after checking that the solve will fit in memory."""
    with backend_for(image) as backend:
        backend.require_memory(math.prod(shape) * image.itemsize * _VOLUMES_HELD, f"super-resolution to shape {shape}")
        for axis, (factor, side) in enumerate(zip(factors, shape, strict=True)):
            image = backend.xp.take(image, backend.array(np.arange(side) // factor, np.int64), axis=axis)
    return image


def _host_weights(data_weights: Array | None, image: Array, regularizer: LowRankTv) -> np.ndarray:
    """Return the validated data weights for the scanner model, on the host."""
    if data_weights is None:
        return np.ones(image.shape, image.dtype)
    weights = to_host(real_array(data_weights, "data_weights")).astype(image.dtype)
    require_shape(weights.shape, image.shape, "data_weights")
    if weights.min() < 0 or not weights.any():
        raise ValueError("data_weights must not be negative or all zero")
    if not (regularizer.tv or regularizer.rank) and np.ptp(weights[weights > 0]):
        raise ValueError('with model="scanner", data_weights can only mark missing values, unless tv_weight is given')
    return weights


@takes_tensors
@records_diagnostics
def super_resolve(
    image: Array,
    factor: int | Sequence[int] = 2,
    blur: float | Sequence[float] = _BLUR,
    rank_weight: float | str = _WEIGHT,
    tv_weight: float | str = _WEIGHT,
    *,
    shape: Sequence[int] | None = None,
    isotropic: bool = True,
    spacing: Spacing | None = None,
    data_weights: Array | None = None,
    model: str = "paper",
    profile: str = "box",
    thickness: float | None = None,
    slice_axis: int | None = None,
    **options: Unpack[Options],
) -> Result:
    """Restore a 2D or 3D image on a finer grid.

    The paper's model minimises ``0.5 ||D S x - image||^2 + rank_weight ||x||_* + tv_weight TV(x)``. S is a Gaussian
    blur, and D takes means over blocks. In 3D the nuclear norm is the mean over the three unfoldings.

    A measured MR scan has no such blur. The scanner model keeps its k-space in the plane and fills in the rest under a
    Hessian prior. Across thick slices it corrects cubic interpolation by what it learns from the scan's own plane.

    Parameters
    ----------
    image : array
        Two or three axes.
    factor : int or sequence of int
        How many fine pixels make one of `image`, for all axes or for each.
    blur : float or sequence of float
        The standard deviation of S, in fine pixels. The paper's model warns if the image is clearly sharper. The
        scanner model takes none.
    rank_weight, tv_weight : float or "auto"
        In the image's units; "auto" chooses from the data. The scanner model uses these two terms, in place of its own
        priors, only if a weight is given as a number above zero.
    shape : sequence of int, optional
        Of the result, if its last blocks are partial.
    isotropic : bool
        Whether TV sums the lengths of gradients, or else the sizes of their components.
    spacing : float or sequence of float, optional
        The size of a pixel of `image`. TV's differences are divided by that of the result's. By default the result's
        pixels are cubes of size one.
    data_weights : array, optional
        They multiply the squared residuals. Give a missing value zero weight.
    model : {"paper", "scanner"}
        How the image was made.
    profile : {"box", "gaussian"}
        Of a slice, for the scanner model. A Gaussian has `thickness` as its full width at half maximum.
    thickness : float, optional
        Of a slice, in the unit of `spacing`, for the scanner model. The default is the spacing of the slices.
    slice_axis : int, optional
        For the scanner model. The default is the axis with the largest spacing.
    **options
        Those of `solve`.

    Returns
    -------
    Result
        `x` is the fine image, and `weight` and `rank_weight` are the weights that were used. With the scanner model,
        `fitted` says what was done along which axes.

    Examples
    --------
    >>> tb.super_resolve(tb.shepp_logan(32), 2, model="scanner").x.shape
    (64, 64)
    """
    if model not in MODELS:
        raise ValueError(f"model must be {' or '.join(MODELS)}, not {model!r}")
    image = real_array(image, "the image")
    if image.ndim not in (2, 3):
        raise ValueError(f"the image must have two or three axes, but has shape {image.shape}")
    factors = [count(value, "factor") for value in per_axis(factor, image.ndim, "factor")]
    fine = as_shape([n * k for n, k in zip(image.shape, factors, strict=True)] if shape is None else shape)
    if len(fine) != image.ndim or tuple(-(-n // k) for n, k in zip(fine, factors, strict=True)) != image.shape:
        raise ValueError(f"shape {fine} in blocks of {tuple(factors)} does not give the image's shape, {image.shape}")
    given_sizes = per_axis(factors if spacing is None else spacing, image.ndim, "spacing")
    pixel_size = [number(size, "spacing", above=0) for size in given_sizes]
    voxel_size = [size / k for size, k in zip(pixel_size, factors, strict=True)]

    if model == "scanner":
        if blur is not _BLUR and np.any(as_numbers(blur)):
            raise ValueError('the scanner model has no blur to give: leave it out, or use model="paper"')
        require_profile(profile)
        acquisition = Acquisition(
            fine,
            steps=[1 / k for k in factors],
            origins=[(1 / k - 1) / 2 for k in factors],
            spacing=pixel_size,
            slice_axis=None if slice_axis is None else checked_slice_axis(slice_axis),
            thickness=None if thickness is None else checked_thickness(thickness, pixel_size),
            gaussian=profile == "gaussian",
        )
        rank_weight = "auto" if rank_weight is _WEIGHT else rank_weight
        tv_weight = "auto" if tv_weight is _WEIGHT else tv_weight
        regularizer = LowRankTv(rank_weight, tv_weight, voxel_size, isotropic)
        weights = _host_weights(data_weights, image, regularizer)
        return super_resolve_scan(to_host(image), weights, acquisition, regularizer, device_of(image), options)

    if profile != "box" or thickness is not None or slice_axis is not None:
        raise ValueError('profile, thickness and slice_axis need model="scanner"')
    start = nearest_upsampling(image, factors, fine)
    f = LeastSquares(Downsample(fine, factors) @ Blur(fine, blur), image, data_weights)
    if data_weights is None:  # a missing value may hold anything
        warn_if_too_sharp(image, factors, blur)
    if not isinstance(tv_weight, str):
        warn_if_far_too_small(tv_weight, "tv_weight", f, min(voxel_size))
    is_thick_scan = image.ndim == 3 and factors.count(1) == 2  # the low-rank term would leave its slices as steps
    regularizer = LowRankTv(rank_weight, tv_weight, voxel_size, isotropic)
    return regularizer.solve(f, start, options, rank_may_help=not is_thick_scan)
