"""The weights of the fused lasso: by cross-validation for a regression, and by Stein's risk estimate for a signal."""

import functools
from collections.abc import Callable

import numpy as np

from ..functions.least_squares import LeastSquares
from ..functions.regularizers import L1
from ..noise import image_noise
from ..operators.gradient import Gradient
from ..solvers.driver import Options, solve_auxiliary
from ..solvers.hints import SolveHints
from ..solvers.problem import Problem
from .parameter_search import search_weight

_FOLDS = 5
_FIRST_GUESS = 0.01  # of the L1 weight that makes every coefficient zero
_SEARCH_FACTOR = 4.0  # between the weights that are tried
_TRIAL_TOL = 1e-3  # predictions settle long before the coefficients do
_L1_CANDIDATES = np.append(0.0, np.geomspace(0.02, 2.0, 15))  # in units of the noise


def signal_l1_weight(signal: np.ndarray, fusion_weight: float) -> float:
    """Return the L1 weight that minimises Stein's unbiased risk estimate.

    The fit is the soft threshold of the fit without that penalty (Friedman and others, 2007). Its degrees of freedom
    are the number of its segments that are not zero (Tibshirani and others, 2005).
    """
    problem = Problem(LeastSquares(None, signal), None, L1(fusion_weight), Gradient(signal.size))
    fused = solve_auxiliary(problem, SolveHints(computes_gap=False), progress=False).x
    levels = fused[np.append(True, np.diff(fused) != 0)]
    noise = image_noise(signal)

    def risk(weight: float) -> float:
        fit = fused - fused.clip(-weight, weight)
        return float(np.sum((fit - signal) ** 2) + 2 * noise**2 * np.count_nonzero(abs(levels) > weight))

    return float(min(noise * _L1_CANDIDATES, key=risk))


def regression_weights(
    matrix: np.ndarray,
    response: np.ndarray,
    l1_weight: float | str,
    fusion_weight: float | str,
    has_intercept: bool,
    options: Options,
) -> tuple[float, float]:
    """Return both weights. Those that are "auto" are chosen to predict best the rows that are left out.

    Where both are, it first searches one weight for both, and then the fusion weight alone, since predictors may have
    no order.
    """
    folds = min(_FOLDS, len(response))
    fold_of_row = np.random.default_rng(0).permutation(len(response)) % folds
    guess = _FIRST_GUESS * float(abs(matrix.T @ response).max())

    @functools.cache
    def error(l1: float, fusion: float) -> float:
        total = 0.0
        for fold in range(folds):
            is_kept = fold_of_row != fold
            columns = matrix - has_intercept * matrix[is_kept].mean(axis=0)
            values = response - has_intercept * response[is_kept].mean()
            share = float(is_kept.mean())  # of the data term, so the penalties are lighter by as much
            data_term = LeastSquares(columns[is_kept], values[is_kept])
            problem = Problem(data_term, L1(share * l1), L1(share * fusion), Gradient(matrix.shape[1]))
            hints = SolveHints(computes_gap=False, has_safeguards=True)
            fit = solve_auxiliary(problem, hints, tol=_TRIAL_TOL, progress=False, device=options.get("device"))
            total += float(np.sum((columns[~is_kept] @ fit.x - values[~is_kept]) ** 2))
        return total

    def best(error_of: Callable[[float], float], start: float) -> float:
        return search_weight(start, error_of, _SEARCH_FACTOR) if start and folds > 1 else start

    if not isinstance(fusion_weight, str):
        fusion = fusion_weight
        return (best(lambda l1: error(l1, fusion), guess) if isinstance(l1_weight, str) else l1_weight), fusion
    if isinstance(l1_weight, str):
        l1_weight = guess = best(lambda both: error(both, both), guess)
    return l1_weight, best(functools.partial(error, l1_weight), guess)
