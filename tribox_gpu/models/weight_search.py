"""Finding the weight with the least error, in few trials. Each model brings its own measure of error."""

import math
from collections.abc import Callable

from ..solvers.result import Result

_FACTOR = 3.0  # between neighbouring candidates
_MOST_TRIALS = 8
_GAIN = 0.995  # a weight must do this much better than a larger one to be preferred

Trial = Callable[[float, Result | None], tuple[float, Result]]  # from a weight and a warm start to an error


def search_weight(guess: float, trial: Trial) -> float:
    """Walk downhill over the candidates, and fit a parabola at the bottom."""
    errors: dict[int, float] = {}
    errors[0], start = trial(guess, None)
    best = 0

    def improves(k: int) -> bool:
        nonlocal best, start
        errors[k], result = trial(guess * _FACTOR**k, start)
        margin = _GAIN if k < best else 1.0
        if errors[k] >= margin * errors[best]:
            return False
        best, start = k, result
        return True

    direction = -1 if improves(-1) else 1
    while len(errors) < _MOST_TRIALS and improves(best + direction):
        pass
    return guess * _FACTOR ** (best + _vertex(errors, best))


def _vertex(errors: dict[int, float], k: int) -> float:
    """How far from k the parabola through the logarithms of three errors is lowest."""
    if k - 1 not in errors or k + 1 not in errors or min(errors.values()) <= 0:
        return 0.0
    below, at, above = (math.log(errors[k + step]) for step in (-1, 0, 1))
    curvature = below - 2 * at + above
    if curvature <= 0:
        return 0.0
    return min(max((below - above) / (2 * curvature), -0.5), 0.5)
