"""Choosing the TV weight from the data: the one whose image best predicts rays that it was not shown."""

import math
from collections.abc import Callable

import numpy as np

from ..backend import Array, Backend
from ..backend.arrays import to_host
from ..operators.projector import Projector
from ..solvers.result import Result
from ..tomography.prepare import Sinogram, filled

_HELD_OUT = 0.1
_FACTOR = 3.0  # between neighbouring candidates
_MOST_TRIALS = 8
_GAIN = 0.995  # a weight must predict this much better than a larger one to be preferred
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
    """Walk downhill over the candidates, and fit a parabola at the bottom."""
    guess = _first_guess(data, projector)
    held = be.array(np.random.default_rng(0).random(data.values.shape) < _HELD_OUT)
    weights = be.zeros(held.shape) + 1 if data.weights is None else data.weights
    shown, tested = weights * (1 - held), weights * held
    if not guess or not float(tested.max()) or not float(shown.max()):
        return guess
    errors: dict[int, float] = {}
    best: tuple[int, Result | None] = (0, None)

    def improves(k: int) -> bool:
        nonlocal best
        result = trial(guess * _FACTOR**k, shown, best[1])
        misfit = projector(result.x) - data.values
        errors[k] = be.dot(misfit, misfit * tested)
        if better := best[1] is None or errors[k] < errors[best[0]] * (_GAIN if k < best[0] else 1):
            best = (k, result)
        return better

    improves(0)
    direction = -1 if improves(-1) else 1
    while len(errors) < _MOST_TRIALS and improves(best[0] + direction):
        pass
    k = place = best[0]
    if k - 1 in errors and k + 1 in errors and min(errors.values()) > 0:
        below, at, above = (math.log(errors[k + step]) for step in (-1, 0, 1))
        if (curvature := below - 2 * at + above) > 0:
            place += min(max((below - above) / (2 * curvature), -0.5), 0.5)  # type: ignore[assignment]
    # The final solve sees all the rays, so its data term is that much heavier.
    return guess * _FACTOR**place / (1 - _HELD_OUT)
