"""Pushing an image towards air and one material.

That is not convex, so where a solve starts decides where it ends. It starts from a small image, on which the push is
raised in stages from none.
"""

import copy
from dataclasses import replace

import numpy as np

from ...backend import Array, Backend
from ...backend.arrays import to_host
from ...functions.constraints import Box
from ..analysis import Ellipse, SinogramStatistics
from ..iterative import CtModel, Small, first_guess, rays_per_pixel
from ..projectors import Projector
from ..sinogram import Sinogram, on_host

SIDE = 128
STAGES = (0.0, 0.0, 0.1, 0.3, 1.0)  # shares of the whole push
# Of the weight that would erase one small pixel of the material: a broad optimum over ranges of angles.
_WEIGHT = 0.04
_WEIGHT_WITHOUT_A_PUSH = 0.01


def _shrinkage(A: Projector) -> int:
    return max(round(max(A.image_shape[-2:]) / SIDE), 1)


def small_problem(model: CtModel, data: Sinogram, weight: float) -> Small:
    return Small(model, data, weight, _shrinkage(model.projector))


def push_towards(model: CtModel, attenuation: float) -> None:
    model.pushed_to = attenuation
    model.push = 1 / _shrinkage(model.projector)


def rim_of(outline: Ellipse, thickness: float, A: Projector) -> np.ndarray:
    """One in the pixels that lie wholly in a layer of that thickness within the outline."""

    def within(depth: float) -> np.ndarray:
        first = max(outline.first - depth, 0.0)
        second = max(outline.second - depth, 0.0)
        return replace(outline, first=first, second=second).mask(A.image_shape, A.pixel_size)

    return (within(1.5 * A.pixel_size) & ~within(thickness)).astype(np.float32)


def with_rim(model: CtModel, data: Sinogram) -> CtModel:
    """With its solid part as a lower bound, unless that casts too much shadow, as it may in a stack's other slices."""
    if model.solid is None:
        return model
    shadow = model.projector(model.solid)
    data = on_host(data)
    is_too_dark = (shadow > 1.1 * data.values + 0.1 * shadow.max()) & (
        True if data.weights is None else data.weights > 0
    )
    if is_too_dark.mean() > 0.002:
        return model
    lower = to_host(model.box.lower)
    upper = to_host(model.box.upper)
    bounded = copy.copy(model)
    bounded.box = Box(np.maximum(lower, np.minimum(model.solid, upper)), upper)
    return bounded


def weight_for(model: CtModel, attenuation: float, row: SinogramStatistics, is_pushed: bool = True) -> float:
    """Held-out rays cannot choose it: they cannot see along the directions that a short range of angles leaves out."""
    A = model.projector
    mean_weight = 1.0 if row.data.weights is None else float(row.data.weights.mean())
    share = _WEIGHT if is_pushed else _WEIGHT_WITHOUT_A_PUSH
    by_size = share * attenuation * mean_weight * rays_per_pixel(A) * (_shrinkage(A) * A.pixel_size) ** 2
    return max(by_size, 2 * first_guess(row, A))


def pushed_start(model: CtModel, data: Sinogram, weight: float, be: Backend, x: Array) -> dict[str, Array]:
    small = small_problem(model, data, weight)
    images = [small.stage(push, device=be.device) for push in STAGES]
    small.enlarge_into(be, x, images[-1])
    return {}
