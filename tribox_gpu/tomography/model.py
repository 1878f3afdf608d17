"""Total-variation CT."""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..backend import Array, Shape, backend_for, device_of, open_backend
from ..backend.arrays import number, real_array, require_shape, to_host
from ..errors import warn
from ..functions.constraints import Box
from ..functions.least_squares import LeastSquares
from ..models.denoise import total_variation
from ..operators.gradient import SliceGradient
from ..solvers.checkpoint import read_header
from ..solvers.driver import require_options, solve
from ..solvers.problem import Problem
from ..solvers.result import Progress, Result
from .extent import WIDER, Extent, measure_extent
from .geometry import Geometry
from .projectors.projector import Projector
from .sinogram import Sinogram, as_sinogram
from .weight import choose_weight

Bound: TypeAlias = float | Array | None
Support: TypeAlias = Array | str | None
_SIZE_STEP = 1.04  # between the sizes of grids with margins, so that the slices of a stack can share one
_MOST_GROWTH = 4
NEAREST_SOURCE = 0.69  # half of an image's side over the source's distance, beyond which a corner would touch it


class CtModel:
    """Everything about a reconstruction but the data and the weight, so that many slices can share it."""

    def __init__(self, projector: Projector, isotropic: bool, lower: Bound, upper: Bound, support: Support) -> None:
        self.projector, self.isotropic = projector, isotropic
        self.box, self.supported = Box(lower, upper), support is not None
        self.margins = (0, 0)  # rows and columns around the image that is wanted
        self._larger: dict[tuple[int, ...], CtModel] = {}
        if support is not None:
            inside = _support(support, projector.domain_shape)
            self.box = Box(np.where(inside, self.box.lower, 0), np.where(inside, self.box.upper, 0))

    def holding(self, extent: Extent, surely: bool = False) -> "CtModel":
        """This model, or if the sample reaches past its image, one with a margin. What lies out there would
        otherwise be squeezed into the image, and make it too bright."""
        A = self.projector
        if not extent.exceeds(A.image_shape, A.pixel_size, surely):
            return self
        cause = WIDER if extent.truncated else "the sample is wider than the image"
        if self.supported:
            warn(f"{cause}, which the support denies: expect values that are too high")
            return self
        if 2 * extent.radius / A.pixel_size > _MOST_GROWTH * max(*A.image_shape, A.geometry.bins):
            warn(f"{cause}, by too much to allow for: expect values that are too high, and use larger pixels")
            return self
        warn(f"{cause}, so it is solved on a larger grid and cut back. Values near the rim are uncertain")
        wanted, most = extent.radius / A.pixel_size, NEAREST_SOURCE * A.geometry.source_distance / A.pixel_size
        half = min(_SIZE_STEP ** math.ceil(math.log(wanted, _SIZE_STEP)) + 1, most)
        margins = tuple(max(math.floor(half - side / 2), 0) for side in A.image_shape)
        if margins not in self._larger:
            shape = [side + 2 * margin for side, margin in zip(A.image_shape, margins, strict=True)]
            lower, upper = (_padded(bound, A.image_shape, margins) for bound in (self.box.lower, self.box.upper))
            larger = CtModel(
                Projector(A.geometry, shape, A.pixel_size, A.engine_asked), self.isotropic, lower, upper, None
            )
            larger.margins, self._larger = (margins[0], margins[1]), {margins: larger}
        return self._larger[margins]

    def cropped(self, x: Array) -> Array:
        """The part of one or more images that is wanted."""
        (top, left), (rows, columns) = self.margins, x.shape[-2:]
        return x[..., top : rows - top, left : columns - left].copy() if top or left else x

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


def _padded(bound: Any, shape: Shape, margins: tuple[int, ...]) -> Any:
    if not np.ndim(bound):
        return bound
    return np.pad(np.broadcast_to(to_host(bound), shape), [(margin, margin) for margin in margins], mode="edge")


def _solve_with_margins(model: CtModel, problem: Problem, shape: Shape, options: dict[str, Any]) -> Result:
    """The caller's start, callback and result all have the shape that is wanted."""
    start = options.get("x0")
    callback: Any = options.get("callback")
    if isinstance(start, Result):
        options["x0"] = replace(start, x=_padded(start.x, shape, model.margins))
    elif start is not None:
        require_shape((start := real_array(start, "x0")).shape, shape, "x0")
        options["x0"] = _padded(start, shape, model.margins)

    def on_the_crop(state: Progress) -> Any:
        state.x = model.cropped(state.x)
        return callback(state)

    if callable(callback):
        options["callback"] = on_the_crop
    result = solve(problem, **options)
    with backend_for(result.x):
        return replace(result, x=model.cropped(result.x), dual=list(map(model.cropped, result.dual)))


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


def is_from_first_release(checkpoint: str | os.PathLike | None) -> bool:
    """Such a run made no repairs, and must go on as it began."""
    return checkpoint is not None and read_header(checkpoint).get("format") == 1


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
    repair: bool = True,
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
        repair: If the sample is wider than the image, warn, solve on a larger one and return the part asked for.
            A full turn with the axis near the detector's edge gets a default image that holds all that was seen.
    """
    started = time.perf_counter()
    require_options(options)
    data = as_sinogram(sinogram, geometry)
    repair = repair and not is_from_first_release(options.get("checkpoint"))
    extent = measure_extent(data, geometry) if repair else Extent()
    projector = Projector(geometry, *geometry.grid(shape, pixel_size, extent.one_sided), engine)
    chosen_grid = shape is not None and pixel_size is not None  # which may hold a sample that fills its corners
    model = CtModel(projector, isotropic, lower, upper, support).holding(extent, surely=chosen_grid)
    searched = 0.0
    if isinstance(weight, str):
        if weight != "auto":
            raise ValueError(f'weight must be a number or "auto", not {weight!r}')
        weight = resumed_weight(options.get("checkpoint")) or model.choose_weight(
            data, options.get("device"), options.get("progress")
        )
        searched = time.perf_counter() - started
    problem = model.problem(data, weight := number(weight, "weight", at_least=0))
    if any(model.margins):
        result = _solve_with_margins(model, problem, projector.image_shape, options)
    else:
        result = solve(problem, **options)
    result.weight, result.seconds = weight, result.seconds + searched
    return result
