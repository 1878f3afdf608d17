"""Low-rank total-variation super-resolution."""

import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np

from ..backend import Array, Shape, backend_for
from ..backend.arrays import as_shape, count, number, per_axis, real_array
from ..backend.tensors import takes_tensors
from ..functions.least_squares import LeastSquares
from ..operators.resample import Blur, Downsample
from ..solvers.driver import Options
from ..solvers.result import Result
from .denoise import Spacing
from .priors import Priors
from .weights import Default, warn_if_far_too_small

_WEIGHT = Default(0.01)


def nearest_upsampling(image: Array, factors: Sequence[int], shape: Shape) -> Array:
    with backend_for(image) as be:
        be.require_memory(math.prod(shape) * image.itemsize * 20, f"super-resolution to shape {shape}")
        for axis, (factor, side) in enumerate(zip(factors, shape, strict=True)):
            image = be.xp.take(image, be.array(np.arange(side) // factor, np.int64), axis=axis)
    return image


@takes_tensors
def super_resolve(
    image: Array,
    factor: int | Sequence[int] = 2,
    blur: float | Sequence[float] = 1.0,
    rank_weight: float | str = 0.01,
    tv_weight: float | str = _WEIGHT,
    *,
    shape: Sequence[int] | None = None,
    isotropic: bool = True,
    spacing: Spacing | None = None,
    data_weights: Array | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise 0.5 ||D S x - image||^2 + rank_weight ||x||_* + tv_weight TV(x) for a 2D or 3D image.

    S is a Gaussian blur of `blur` fine pixels and D takes means over blocks of `factor`; both may be given for each
    axis. `shape` is that of the result, for when its last blocks are partial. In 3D the nuclear norm is the mean
    over the three unfoldings. The weights are in the image's units, or "auto" to choose them from the data; the result
    has them as `rank_weight` and `weight`. `spacing` is the size of a pixel of `image`, and TV's differences are then
    divided by that of the result's. `data_weights` multiply the squared residuals; give a missing value zero weight.
    Takes the options of `solve`.
    """
    image = real_array(image, "the image")
    if image.ndim not in (2, 3):
        raise ValueError(f"the image must have two or three axes, but has shape {image.shape}")
    factors = [count(value, "factor") for value in per_axis(factor, image.ndim, "factor")]
    fine = as_shape([n * k for n, k in zip(image.shape, factors, strict=True)] if shape is None else shape)
    if len(fine) != image.ndim or tuple(-(-n // k) for n, k in zip(fine, factors, strict=True)) != image.shape:
        raise ValueError(f"shape {fine} in blocks of {tuple(factors)} does not give the image's shape, {image.shape}")
    steps = [1.0] * image.ndim
    if spacing is not None:
        sizes = zip(per_axis(spacing, image.ndim, "spacing"), factors, strict=True)
        steps = [number(size, "spacing", above=0) / k for size, k in sizes]
    start = nearest_upsampling(image, factors, fine)
    f = LeastSquares(Downsample(fine, factors) @ Blur(fine, blur), image, data_weights)
    if not isinstance(tv_weight, str):
        warn_if_far_too_small(tv_weight, "tv_weight", f, min(steps))
    is_thick_scan = image.ndim == 3 and factors.count(1) == 2  # the low-rank term would leave its slices as steps
    return Priors(rank_weight, tv_weight, steps, isotropic).solve(f, start, options, rank_may_help=not is_thick_scan)
