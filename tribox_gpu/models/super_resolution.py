"""Low-rank total-variation super-resolution."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import Array, Shape, backend_for
from ..backend.arrays import as_shape, count, number, per_axis, real_array
from ..functions.least_squares import LeastSquares
from ..functions.nuclear import Nuclear
from ..operators.resample import Blur, Downsample
from ..solvers.driver import solve
from ..solvers.problem import Problem
from ..solvers.result import Result
from .denoise import total_variation


def nearest_upsampling(image: Array, factors: Sequence[int], shape: Shape) -> Array:
    with backend_for(image) as be:
        be.require_memory(math.prod(shape) * image.itemsize * 20, f"super-resolution to shape {shape}")
        for axis, (factor, side) in enumerate(zip(factors, shape, strict=True)):
            image = be.xp.take(image, be.array(np.arange(side) // factor, np.int64), axis=axis)
    return image


def super_resolve(
    image: Array,
    factor: int | Sequence[int] = 2,
    blur: float | Sequence[float] = 1.0,
    rank_weight: float = 0.01,
    tv_weight: float = 0.01,
    *,
    shape: Sequence[int] | None = None,
    isotropic: bool = True,
    data_weights: Array | None = None,
    **options: Any,
) -> Result:
    """Minimise 0.5 ||D S x - image||^2 + rank_weight ||x||_* + tv_weight TV(x) for a 2D or 3D image.

    S is a Gaussian blur of `blur` fine pixels and D takes means over blocks of `factor`; both may be given for each
    axis. `shape` is that of the result, for when its last blocks are partial. In 3D the nuclear norm is the mean
    over the three unfoldings. The weights are in the image's units. `data_weights` multiply the squared residuals;
    give a missing value zero weight. Takes the options of `solve`.
    """
    image = real_array(image, "the image")
    if image.ndim not in (2, 3):
        raise ValueError(f"the image must have two or three axes, but has shape {image.shape}")
    factors = [count(value, "factor") for value in per_axis(factor, image.ndim, "factor")]
    fine = as_shape([n * k for n, k in zip(image.shape, factors, strict=True)] if shape is None else shape)
    if len(fine) != image.ndim or tuple(-(-n // k) for n, k in zip(fine, factors, strict=True)) != image.shape:
        raise ValueError(f"shape {fine} in blocks of {tuple(factors)} does not give the image's shape, {image.shape}")
    rank_weight = number(rank_weight, "rank_weight", at_least=0)
    if options.get("x0") is None:
        options["x0"] = nearest_upsampling(image, factors, fine)
    terms: list[Any] = [total_variation(fine, number(tv_weight, "tv_weight", at_least=0), isotropic)]
    g = Nuclear(rank_weight / (1 if image.ndim == 2 else 3), axis=0) if rank_weight else None
    if rank_weight and image.ndim == 3:
        terms += [(Nuclear(rank_weight / 3, axis), None) for axis in (1, 2)]
    f = LeastSquares(Downsample(fine, factors) @ Blur(fine, blur), image, data_weights)
    return solve(Problem(f, g, *zip(*terms, strict=True)), **options)
