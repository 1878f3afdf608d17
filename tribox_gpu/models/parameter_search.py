"""A one-dimensional search for the regularization weight with the least error.

Each model brings its own measure of error.
"""

import math
from collections.abc import Callable

_MAX_TRIALS = 8  # each costs a solve; at a factor of 3 they span three decades
_MIN_IMPROVEMENT = 0.995  # a smaller weight is preferred only if its error is below this fraction of the best


def search_weight(guess: float, error: Callable[[float], float], factor: float = 3.0, lowest: float = 0.0) -> float:
    """Return the best weight.

    It walks downhill over candidates that are `factor` apart, and fits a parabola at the bottom.
    """
    errors = {0: error(guess)}
    best = 0

    def improves(k: int) -> bool:
        if guess * factor**k < lowest:
            return False
        errors[k] = error(guess * factor**k)
        return errors[k] < errors[best] * (_MIN_IMPROVEMENT if k < best else 1.0)

    direction = 1
    if improves(-1):
        best = direction = -1
    while len(errors) < _MAX_TRIALS and improves(best + direction):
        best += direction
    return guess * factor ** (best + _vertex(errors, best))


def _vertex(errors: dict[int, float], k: int) -> float:
    """Return the offset from k of the minimum of the parabola through the logarithms of three errors."""
    if k - 1 not in errors or k + 1 not in errors or not all(0 < errors[k + step] < math.inf for step in (-1, 0, 1)):
        return 0.0
    below = math.log(errors[k - 1])
    at = math.log(errors[k])
    above = math.log(errors[k + 1])
    curvature = below - 2 * at + above
    if curvature <= 0:
        return 0.0
    return min(max((below - above) / (2 * curvature), -0.5), 0.5)
