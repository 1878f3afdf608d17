"""reconstruct_ct: from arrays to an image or a volume."""

import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Array, Shape, backend_for
from ..backend.arrays import as_numbers, number, real_array, require_shape
from ..backend.tensors import takes_tensors
from ..models.weights import is_auto, resumed_weights
from ..solvers.checkpoint import is_from_first_release
from ..solvers.driver import require_options, solve
from ..solvers.result import Progress, Result
from .geometry import Geometry, Panel, ParallelBeam, ParallelRows
from .preparation import straightened
from .priors import Fitted, fit_knowledge, weight_for, with_start
from .projectors import Projector
from .sinogram import Sinogram, as_sinogram, on_host, rows_of
from .survey import extent_and_grid, sample_rows
from .tv import Bound, CtModel, Support, VolumeModel, padded


def _allow_for_margins(model: CtModel, shape: Shape, options: dict[str, Any]) -> None:
    """The caller's start and callback have the shape that is wanted."""
    start = options.get("x0")
    callback: Any = options.get("callback")

    def widened(x: Array) -> Array:
        return np.broadcast_to(padded(x, shape, model.margins), model.projector.image_shape)

    if isinstance(start, Result):
        options["x0"] = replace(start, x=widened(start.x))
    elif start is not None:
        require_shape((start := real_array(start, "x0")).shape, shape, "x0")
        options["x0"] = widened(start)

    def on_the_crop(state: Progress) -> Any:
        state.x = model.cropped(state.x)
        return callback(state)

    if callable(callback):
        options["callback"] = on_the_crop


def resumed_weight(checkpoint: str | os.PathLike | None) -> float | None:
    weights = resumed_weights(checkpoint)
    return weights[0] if weights else None


def _as_rows(geometry: Geometry, shape: Shape) -> ParallelRows:
    if not isinstance(geometry, ParallelBeam):
        raise ValueError("across_slices needs a ParallelBeam. The rows of a point source's detector are a ConeBeam")
    if len(shape) != 3:
        raise ValueError(f"across_slices needs a sinogram of (views, rows, bins), not shape {shape}")
    return ParallelRows.of(geometry, shape[1], geometry.bin_width)


@takes_tensors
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
    across_slices: bool = False,
    hardening: float | str | None = None,
    one_material: bool = False,
    **options: Any,
) -> Result:
    """Minimise 0.5 ||Ax - sinogram||^2 + weight TV(x) within bounds. Takes the options of `solve`.

    Args:
        sinogram: Line integrals as [view, bin], or with a ConeBeam [view, row, bin]. Or a Sinogram, whose weights
            multiply the squared residuals.
        shape, pixel_size: What is left out is chosen so that the image spans the detector's field of view.
        weight: A number, or "auto" for the one that best predicts held-out rays. `result.weight` tells it.
        lower, upper: Bounds on the image; None for none.
        support: A mask outside which the image is zero, or "circle" for the largest disc in the image.
            A volume may have one such slice for all. "fit" is a circle or ellipse fitted to the sinogram, if it is one.
        engine: See Projector.
        repair: If the sample is wider than the image, warn, solve on a larger one and return the part asked for.
            A full turn with the axis near the detector's edge gets a default image that holds all that was seen.
            A sample that runs past the top or bottom of a volume gets further slices, which are cut off again.
        across_slices: With a ParallelBeam, take [view, row, bin] and solve all rows as one volume.
        hardening: C, to take each value b for b / (1 - C b); or "auto" to fit it.
        one_material: Fit the attenuation and the hardening, bound the image by the first, and if it helps, push the
            image towards that and zero. `result.fitted` tells what was fitted. A push makes `result.convex` false.
    """
    started = time.perf_counter()
    require_options(options)
    wants_weight = is_auto(weight, "weight")
    if across_slices and not isinstance(geometry, Panel):
        geometry = _as_rows(geometry, np.shape(sinogram.values if isinstance(sinogram, Sinogram) else sinogram))
    data = as_sinogram(sinogram, geometry)
    repair = repair and not is_from_first_release(options.get("checkpoint"))
    extent, grid = extent_and_grid(data, geometry, shape, pixel_size, repair)
    projector = Projector(geometry, *grid, engine)
    chosen_grid = shape is not None and pixel_size is not None  # which may hold a sample that fills its corners
    fitted, is_fit = Fitted(), isinstance(support, str) and support == "fit"
    if is_fit or one_material or hardening is not None:
        row, *others = sample_rows(data, geometry) if isinstance(geometry, Panel) else [on_host(data)]
        plane = geometry.plane() if isinstance(geometry, Panel) else geometry
        fitted = fit_knowledge(row, plane, support, as_numbers(hardening), one_material, others)
        data = straightened(data, fitted.hardening)
    model = fitted.model(projector, isotropic, lower, upper, None if is_fit else support)
    model = model.holding(extent, surely=chosen_grid)
    volume = VolumeModel(model, extent) if isinstance(geometry, Panel) else None
    if wants_weight and fitted.attenuation:
        weight = weight_for(model, fitted.attenuation, straightened(row, fitted.hardening))
    elif wants_weight:
        weight = resumed_weight(options.get("checkpoint")) or (volume or model).choose_weight(
            data, options.get("device"), options.get("progress")
        )
    if volume is not None:
        slab = volume.slab(volume.slices)
        model, data = volume.model_of(slab), rows_of(data, slab.rows)
    problem = model.problem(data, weight := number(weight, "weight", at_least=0))
    if model.has_margins:
        _allow_for_margins(model, projector.image_shape, options)
    options, prepared = with_start(model, data, weight, options), time.perf_counter() - started
    result = solve(problem, **options)
    if model.has_margins:
        with backend_for(result.x):
            result = replace(result, x=model.cropped(result.x), dual=list(map(model.cropped, result.dual)))
    result.weight, result.seconds = weight, result.seconds + prepared
    result.fitted = {name: value for name, value in vars(fitted).items() if value is not None and name != "push"}
    return result
