"""Finding the weight with the least error, in few trials. Each model brings its own measure of error."""

import math
from collections.abc import Callable

_MOST_TRIALS = 8
_GAIN = 0.995  # a weight must do this much better than a larger one to be preferred


def search_weight(guess: float, error: Callable[[float], float], factor: float = 3.0, lowest: float = 0.0) -> float:
    """Walk downhill over candidates that are `factor` apart, and fit a parabola at the bottom."""
    errors = {0: error(guess)}
    best = 0

    def improves(k: int) -> bool:
        if guess * factor**k < lowest:
            return False
        errors[k] = error(guess * factor**k)
        return errors[k] < errors[best] * (_GAIN if k < best else 1.0)

    direction = 1
    if improves(-1):
        best = direction = -1
    while len(errors) < _MOST_TRIALS and improves(best + direction):
        best += direction
    return guess * factor ** (best + _vertex(errors, best))


def _vertex(errors: dict[int, float], k: int) -> float:
    """How far from k the parabola through the logarithms of three errors is lowest."""
    if k - 1 not in errors or k + 1 not in errors or not all(0 < errors[k + step] < math.inf for step in (-1, 0, 1)):
        return 0.0
    below = math.log(errors[k + -1])
    at = math.log(errors[k + 0])
    above = math.log(errors[k + 1])
    curvature = below - 2 * at + above
    if curvature <= 0:
        return 0.0
    return min(max((below - above) / (2 * curvature), -0.5), 0.5)
