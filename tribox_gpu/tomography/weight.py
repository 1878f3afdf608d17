"""Choosing the TV weight from the data: the one whose image best predicts rays that it was not shown."""

import math
from collections.abc import Callable

import numpy as np

from ..backend import Array, Backend
from ..backend.arrays import to_host
from ..models.weight_search import search_weight
from ..solvers.result import Result
from .prepare import Sinogram, filled
from .projectors.projector import Projector

_HELD_OUT = 0.1
TRIAL_TOL, TRIAL_ITERATIONS = 1e-2, 300

Trial = Callable[[float, Array, Result | None], Result]  # weight, data weights, warm start


def _first_guess(data: Sinogram, projector: Projector) -> float:
    """About the size that the noise has after back projection."""
    values, geometry = to_host(filled(data)).astype(np.float64), projector.geometry
    roughness = np.abs(np.diff(values, 2, axis=1)) if geometry.bins > 2 else np.zeros(1)
    noise = max(float(np.median(roughness)) / (0.6745 * math.sqrt(6)), 1e-3 * math.sqrt(np.mean(values**2)))
    rays_per_pixel = len(values) * projector.pixel_size * geometry.magnification / geometry.bin_width
    mean_weight = 1.0 if data.weights is None else float(data.weights.mean())
    return 0.5 * noise * mean_weight * projector.pixel_size * math.sqrt(rays_per_pixel)


def choose_weight(be: Backend, data: Sinogram, projector: Projector, trial: Trial) -> float:
    guess = _first_guess(data, projector)
    held = be.array(np.random.default_rng(0).random(data.values.shape) < _HELD_OUT)
    weights = be.zeros(held.shape) + 1 if data.weights is None else data.weights
    shown, tested = weights * (1 - held), weights * held
    if not guess or not float(tested.max()) or not float(shown.max()):
        return guess

    def held_out_error(weight: float, start: Result | None) -> tuple[float, Result]:
        result = trial(weight, shown, start)
        misfit = projector(result.x) - data.values
        return be.dot(misfit, misfit * tested), result

    # The final solve sees all the rays, so its data term is that much heavier.
    return search_weight(guess, held_out_error) / (1 - _HELD_OUT)
