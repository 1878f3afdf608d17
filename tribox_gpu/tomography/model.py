"""Total-variation CT."""

import math
import os
import time
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..backend import Array, Shape, device_of, open_backend
from ..backend.arrays import number, real_array, require_shape, to_host
from ..functions.constraints import Box
from ..functions.least_squares import LeastSquares
from ..models.denoise import total_variation
from ..operators.gradient import SliceGradient
from ..solvers.checkpoint import read_header
from ..solvers.driver import require_options, solve
from ..solvers.problem import Problem
from ..solvers.result import Result
from .geometry import Geometry
from .prepare import Sinogram, as_sinogram
from .projectors.projector import Projector
from .weight import choose_weight

Bound: TypeAlias = float | Array | None
Support: TypeAlias = Array | str | None


class CtModel:
    """Everything about a reconstruction but the data and the weight, so that many slices can share it."""

    def __init__(
        self, projector: Projector, isotropic: bool, lower: float | None, upper: Bound, support: Support
    ) -> None:
        self.projector, self.isotropic = projector, isotropic
        self.box = Box(lower, upper)
        if support is not None:
            inside = _support(support, projector.domain_shape)
            self.box = Box(np.where(inside, self.box.lower, 0), np.where(inside, self.box.upper, 0))

    def problem(self, data: Sinogram, weight: float) -> Problem:
        """The data may be a stack of sinograms, whose slices then share the projector's arithmetic and no more."""
        h, B = total_variation(self.projector.domain_shape, weight, self.isotropic)
        A = self.projector
        if data.values.ndim == 3:
            A = A.stacked(len(data.values))
            B = SliceGradient(A.domain_shape)
        return Problem(LeastSquares(A, data.values, data.weights), self.box, h, B)

    def choose_weight(self, data: Sinogram, device: str | None, progress: bool | None = None) -> float:
        with open_backend(device or device_of(data.values), data.values.dtype) as be:
            weights = None if data.weights is None else be.array(data.weights)
            return choose_weight(be, Sinogram(be.array(data.values), weights), self.projector, self.problem, progress)


def _support(support: Array | str, shape: Shape) -> np.ndarray:
    open_backend("cpu", np.float64).require_memory(40 * math.prod(shape), f"a support of shape {shape}")
    if isinstance(support, str):
        if support != "circle":
            raise ValueError(f'support must be a mask or "circle", not {support!r}')
        y, x = np.ix_(*(np.arange(side) - (side - 1) / 2 for side in shape))
        return np.hypot(x, y) <= min(shape) / 2
    inside = to_host(real_array(support, "support")) != 0
    require_shape(inside.shape, shape, "support")
    if not inside.any():
        raise ValueError("the support is empty: it must be true or nonzero where the object may be")
    return inside


def resumed_weight(checkpoint: str | os.PathLike | None) -> float | None:
    """A search on another device would round differently, and so pose another problem."""
    weights = [] if checkpoint is None else read_header(checkpoint).get("weights", [])
    return weights[0] if weights else None


def reconstruct_ct(
    sinogram: Array | Sinogram,
    geometry: Geometry,
    shape: int | Sequence[int] | None = None,
    pixel_size: float | None = None,
    weight: float | str = "auto",
    isotropic: bool = True,
    *,
    lower: float | None = 0.0,
    upper: Bound = None,
    support: Support = None,
    engine: str = "auto",
    **options: Any,
) -> Result:
    """Minimise 0.5 ||Ax - sinogram||^2 + weight TV(x) within bounds. Takes the options of `solve`.

    Args:
        sinogram: Line integrals as [view, bin], or a Sinogram, whose weights multiply the squared residuals.
        shape, pixel_size: What is left out is chosen so that the image spans the detector's field of view.
        weight: A number, or "auto" for the one that best predicts held-out rays. `result.weight` tells it.
        lower, upper: Bounds on the image; None for none.
        support: A mask outside which the image is zero, or "circle" for the largest disc in the image.
        engine: See Projector.
    """
    started = time.perf_counter()
    require_options(options)
    data = as_sinogram(sinogram, geometry)
    model = CtModel(Projector(geometry, shape, pixel_size, engine), isotropic, lower, upper, support)
    searched = 0.0
    if isinstance(weight, str):
        if weight != "auto":
            raise ValueError(f'weight must be a number or "auto", not {weight!r}')
        weight = resumed_weight(options.get("checkpoint")) or model.choose_weight(
            data, options.get("device"), options.get("progress")
        )
        searched = time.perf_counter() - started
    result = solve(model.problem(data, weight := number(weight, "weight", at_least=0)), **options)
    result.weight, result.seconds = weight, result.seconds + searched
    return result
