"""reconstruct_ct: from arrays to an image or a volume."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from .. import compat
from ..backend import Array, Shape, backend_for
from ..backend.arrays import as_numbers, number, real_array, require_shape
from ..backend.tensors import takes_tensors
from ..diagnostics import records_diagnostics
from ..models.parameter_selection import is_auto
from ..solvers.checkpoint import behaviour_of
from ..solvers.driver import Options, require_options
from ..solvers.result import Progress, Result
from .analysis import SinogramStatistics
from .geometry import Geometry, ParallelBeam, ParallelRows, require_geometry
from .iterative import Bound, CtModel, Support, padded
from .plan import Wishes, make_plan, solve_model
from .priors import Knowledge, fit_prior
from .sinogram import Sinogram, as_sinogram


def _allow_for_margins(model: CtModel, shape: Shape, options: Options) -> None:
    """The caller's start and callback have the shape that is wanted."""
    start = options.get("x0")
    callback = options.get("callback")

    def widened(x: Array) -> Array:
        return np.broadcast_to(padded(x, shape, model.margins), model.projector.image_shape)

    if isinstance(start, Result):
        options["x0"] = replace(start, x=widened(start.x))
    elif start is not None:
        start = real_array(start, "x0")
        require_shape(start.shape, shape, "x0")
        options["x0"] = widened(start)

    if callable(callback):

        def on_the_crop(state: Progress) -> object:
            state.x = model.cropped(state.x)
            return callback(state)

        options["callback"] = on_the_crop


def _as_rows(geometry: Geometry, shape: Shape) -> ParallelRows:
    if not isinstance(geometry, ParallelBeam):
        raise ValueError("across_slices needs a ParallelBeam. The rows of a point source's detector are a ConeBeam")
    if len(shape) != 3:
        raise ValueError(f"across_slices needs a sinogram of (views, rows, bins), not shape {shape}")
    return ParallelRows.of(geometry, shape[1], geometry.bin_width)


@takes_tensors
@records_diagnostics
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
    **options: Unpack[Options],
) -> Result:
    """Minimise 0.5 ||Ax - sinogram||^2 + weight TV(x) within bounds. Takes the options of `solve`.

    Args:
        sinogram: Line integrals as [view, bin], or with a ConeBeam or a Trajectory [view, row, bin]. Or a
            Sinogram, whose weights multiply the squared residuals.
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
    require_geometry(geometry)
    if across_slices and not geometry.is_3d:
        geometry = _as_rows(geometry, np.shape(sinogram.values if isinstance(sinogram, Sinogram) else sinogram))
    statistics = SinogramStatistics(as_sinogram(sinogram, geometry), geometry)
    repair = repair and behaviour_of(options.get("checkpoint")).corrects_artifacts
    is_chosen = shape is not None and pixel_size is not None
    wishes = Wishes(shape, pixel_size, engine, repair, None, isotropic, lower, upper, fills_corners=is_chosen)
    known = Knowledge(support, as_numbers(hardening), one_material)
    plan = make_plan(statistics, wishes, fit_prior(statistics, known))
    statistics = statistics.linearized(plan.prior.hardening)
    weight = plan.choose_weight(statistics, options) if wants_weight else number(weight, "weight", at_least=0)
    data = plan.data_for(statistics, plan.slices)
    del statistics  # with its copies of the data

    model = plan.model_for(plan.slices)
    if model.has_margins:
        _allow_for_margins(model, plan.projector.image_shape, options)
    prepared = time.perf_counter() - started
    result = solve_model(model, data, weight, options, wants_gap=True)
    if model.has_margins:
        with backend_for(result.x):
            result = replace(result, x=model.cropped(result.x), dual=list(map(model.cropped, result.dual)))
    prior = plan.prior
    fitted = {
        "hardening": prior.hardening,
        "attenuation": prior.attenuation,
        "shell_thickness": prior.shell_thickness or None,
    }
    if known.wants_outline and isinstance(prior.support, str):
        result.fitted["support"] = prior.support
    result.fitted |= {name: value for name, value in fitted.items() if value is not None}
    result.fitted |= compat.with_stored_names(result.fitted)
    result.weight = weight
    result.seconds += prepared
    return result
