"""Pushing an image towards air and one material.

That is not convex, so where a solve starts decides where it ends. It starts from a small image, on which the push is
raised in stages from none.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from ...backend import Array, Shape
from ...backend.arrays import to_host
from ...functions.constraints import Box
from ...operators.resample import Separable, profile_matrix
from ...solvers.driver import Options, solve
from ...solvers.result import Result
from ..preparation import bin_detector, select_views
from ..projectors import Projector
from ..sinogram import Sinogram, on_host
from ..survey import Ellipse, Survey
from ..tv import CtModel, first_guess, rays_per_pixel

SIDE, _VIEWS = 128, 120
STAGES = (0.0, 0.0, 0.1, 0.3, 1.0)  # shares of the whole push
_VIEWS_TO_A_STAGE = 4000  # projected, over all its passes
# Of the weight that would erase one small pixel of the material: a broad optimum over ranges of angles.
_WEIGHT, _WEIGHT_WITHOUT_A_PUSH = 0.04, 0.01


def _shrinkage(A: Projector) -> int:
    return max(round(max(A.image_shape[-2:]) / SIDE), 1)


def push_towards(model: CtModel, attenuation: float) -> None:
    model.pushed_to, model.push = attenuation, 1 / _shrinkage(model.projector)


def rim_of(outline: Ellipse, thickness: float, A: Projector) -> np.ndarray:
    """One in the pixels that lie wholly in a layer of that thickness within the outline."""

    def within(depth: float) -> np.ndarray:
        first, second = (max(half - depth, 0.0) for half in (outline.first, outline.second))
        return replace(outline, first=first, second=second).mask(A.image_shape, A.pixel_size)

    return (within(1.5 * A.pixel_size) & ~within(thickness)).astype(np.float32)


def with_rim(model: CtModel, data: Sinogram) -> CtModel:
    """With its solid part as a lower bound, unless that casts too much shadow, as it may in a stack's other slices."""
    if model.solid is None:
        return model
    shadow, data = model.projector(model.solid), on_host(data)
    is_too_dark = (shadow > 1.1 * data.values + 0.1 * shadow.max()) & (
        True if data.weights is None else data.weights > 0
    )
    if is_too_dark.mean() > 0.002:
        return model
    lower, upper = to_host(model.box.lower), to_host(model.box.upper)
    bounded = copy.copy(model)
    bounded.box = Box(np.maximum(lower, np.minimum(model.solid, upper)), upper)
    return bounded


def weight_for(model: CtModel, attenuation: float, row: Survey, is_pushed: bool = True) -> float:
    """Held-out rays cannot choose it: they cannot see along the directions that a short range of angles leaves out."""
    A = model.projector
    mean_weight = 1.0 if row.data.weights is None else float(row.data.weights.mean())
    share = _WEIGHT if is_pushed else _WEIGHT_WITHOUT_A_PUSH
    by_size = share * attenuation * mean_weight * rays_per_pixel(A) * (_shrinkage(A) * A.pixel_size) ** 2
    return max(by_size, 2 * first_guess(row, A))


def _resampling(given: Shape, wanted: Shape, step: float) -> Separable:
    """Between two grids with one centre."""
    centres = ((np.arange(n) - (n - 1) / 2) * step + (m - 1) / 2 for m, n in zip(given, wanted, strict=True))
    return Separable(
        [profile_matrix(places.clip(0, m - 1), m, max(step, 1)) for places, m in zip(centres, given, strict=True)]
    )


class Small:
    """A model's problem on about 128 pixels a side. The model must have a finite upper bound."""

    def __init__(self, model: CtModel, data: Sinogram, weight: float) -> None:
        A = model.projector
        factor = _shrinkage(A)
        bins_to_a_pixel = math.floor(factor * A.pixel_size * A.geometry.magnification / A.geometry.bin_width + 0.01)
        binning = min(max(bins_to_a_pixel, 1), *A.range_shape[1:])
        data, geometry = select_views(data, A.geometry, min(A.geometry.angles.size, _VIEWS))
        self.data, geometry = bin_detector(data, geometry, binning)
        shape = tuple(-(-side // factor) for side in A.image_shape)
        source_slice = shape[0] / 2 + (A.source_slice - A.image_shape[0] / 2) / factor
        self.projector = Projector(geometry, shape, factor * A.pixel_size).with_source_at(source_slice)
        shrink = _resampling(A.image_shape, shape, factor)
        self.enlarge = _resampling(shape, A.image_shape, 1 / factor)
        upper = shrink(np.broadcast_to(model.box.upper, A.image_shape)) if np.ndim(model.box.upper) else model.box.upper
        lower = (
            np.minimum(shrink(model.box.lower), upper) if model.solid is not None and np.ndim(model.box.lower) else 0.0
        )
        self.model = CtModel(self.projector, model.isotropic, lower, upper, None)
        self.model.pushed_to = model.pushed_to
        self.weight = weight * rays_per_pixel(self.projector) / rays_per_pixel(A)
        self._last: Result | None = None

    def stage(self, push: float, device: str | None = None) -> Array:
        self.model.push = push
        passes = max(_VIEWS_TO_A_STAGE // len(self.data.values), 40)
        problem = self.model.problem(self.data, self.weight)
        problem.wants_gap = False
        self._last = solve(problem, tol=0, max_iter=passes, x0=self._last, progress=False, device=device)
        return self._last.x

    def misfit(self, x: np.ndarray) -> float:
        """As a share of the data, which must be on the host."""
        values, weights = self.data.values, self.data.weights
        return math.sqrt(
            np.average((self.projector(x) - values) ** 2, weights=weights) / np.average(values**2, weights=weights)
        )


def with_start(model: CtModel, data: Sinogram, weight: float, options: Options) -> Options:
    """The options of `solve`, with a start that suits a model with a push, if they have none."""
    if not model.pushed_to or options.get("x0") is not None:
        return options
    small = Small(model, data, weight)
    images = [small.stage(push, device=options.get("device")) for push in STAGES]
    return options | {"x0": small.enlarge(images[-1])}
