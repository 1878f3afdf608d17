"""Choosing the TV weight from the data: the one whose image best predicts rays that it was not shown."""

import math
from collections.abc import Callable

import numpy as np

from ...backend import Backend
from ...backend.arrays import to_host
from ...models.weight_search import search_weight
from ...solvers.continuation import Continuation
from ...solvers.problem import Problem
from ..geometry import Panel
from ..projectors import Projector
from ..sinogram import Sinogram, filled, noise_level

_HELD_OUT = 0.1
_START_ABOVE = 3.0  # the first guess: large weights are solved soonest, and are good starts for smaller ones


def rays_per_pixel(A: Projector) -> float:
    """The data term grows with this, and TV's weight must too."""
    geometry = A.geometry
    rays = geometry.angles.size * A.pixel_size * geometry.magnification / geometry.bin_width
    return rays * geometry.rows_per_slice(A.pixel_size) if isinstance(geometry, Panel) else rays


def first_guess(data: Sinogram, projector: Projector) -> float:
    """About the size that the noise has after back projection."""
    values = to_host(filled(data)).astype(np.float64)
    noise = max(noise_level(values), 1e-3 * math.sqrt(np.mean(values**2)))
    mean_weight = 1.0 if data.weights is None else float(data.weights.mean())
    return 0.5 * noise * mean_weight * projector.pixel_size * math.sqrt(rays_per_pixel(projector))


def choose_weight(
    be: Backend, data: Sinogram, projector: Projector, pose: Callable[[Sinogram, float], Problem], progress: bool | None
) -> float:
    """`pose` makes the problem for some data and a weight."""
    guess = first_guess(data, projector)
    held = be.array(np.random.default_rng(0).random(data.values.shape) < _HELD_OUT)
    weights = be.zeros(held.shape) + 1 if data.weights is None else data.weights
    shown, tested = weights * (1 - held), weights * held
    if not guess or not float(tested.max()) or not float(shown.max()):
        return guess
    start = _START_ABOVE * guess
    trials, misfit = Continuation(pose(Sinogram(data.values, shown), start), be, progress), be.zeros(held.shape)

    def held_out_error(weight: float) -> float:
        projector.forward_into(be, misfit, trials.solve(weight))
        be.combine(misfit, 1.0, misfit, -1.0, data.values)
        return be.dot(misfit, misfit * tested)

    # The final solve sees all the rays, so its data term is that much heavier.
    return search_weight(start, held_out_error) / (1 - _HELD_OUT)
