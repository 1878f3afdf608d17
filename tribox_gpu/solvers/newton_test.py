"""Newton's step as an estimate of the distance from a lasso's iterate to its minimiser.

A small residual says little where the columns of the matrix are nearly dependent. But once it is known which entries
are zero, at a bound or equal to their neighbour, the objective is quadratic in the others. One Newton step in those
then leads to the minimiser.
"""

import numpy as np

from ..backend.arrays import to_host
from ..functions.base import Zero
from ..functions.constraints import Box
from ..functions.least_squares import LeastSquares
from ..functions.regularizers import L1
from ..operators.adapters import DenseMatrix, SparseMatrix
from ..operators.explicit import Matrix, dense
from .fista import Fista

_MAX_FREE = 2000  # unknowns of the Newton step
_RIDGE = 1e-14  # times the diagonal, for a Hessian that is singular because the minimiser is not unique


def has_design_matrix(run: Fista) -> bool:
    """Return whether the user gave a matrix for the least-squares term, and g acts on each entry by itself."""
    has_matrix = isinstance(run.f, LeastSquares) and isinstance(run.f.A, DenseMatrix | SparseMatrix)
    return has_matrix and isinstance(run.g, Zero | L1 | Box)


def newton_step_length(run: Fista, matrix: Matrix) -> float | None:
    """After a check, return the length of Newton's step relative to ||x||. Return None if too many entries are free."""
    f = run.f
    g = run.g
    assert isinstance(f, LeastSquares)
    # One forward-backward step from x, in which any entry that breaks its optimality condition has come free.
    x = to_host(run.x_new).astype(np.float64).ravel()
    is_free = np.ones(x.size, bool)
    slopes = np.zeros(x.size)
    if isinstance(g, L1):
        weights = g.group_weights(run.x.shape).ravel()
        centre = 0.0 if g.centre is None else to_host(g.centre).astype(run.backend.dtype).ravel()
        slopes += weights * np.sign(x - centre)
        is_free = (x != centre) | (weights == 0)
    elif isinstance(g, Box):
        lower, upper = to_host(g.bounds(run.backend, run.x.shape)).reshape(2, -1)
        is_free = (lower < x) & (x < upper)
    starts_segment = np.ones(x.size, bool)
    if run.weight:
        jumps = np.sign(x[1:] - x[:-1])
        slopes[1:] += run.weight * jumps
        slopes[:-1] -= run.weight * jumps
        starts_segment[1:] = jumps != 0

    free = np.flatnonzero(is_free)
    starts = np.flatnonzero(starts_segment[free])
    if not starts.size:
        return 0.0
    if starts.size > _MAX_FREE:
        return None
    columns = _summed_columns(matrix[:, free], starts)
    weighted = columns if f.weights is None else columns * to_host(f.weights).reshape(-1, 1)
    residual = matrix @ x - to_host(f.b).ravel()
    gradient = weighted.T @ residual + np.add.reduceat(slopes[free], starts)
    hessian = dense(weighted.T @ columns)
    diagonal = hessian.diagonal()
    np.fill_diagonal(hessian, (1 + _RIDGE) * diagonal + _RIDGE**2 * (diagonal.max() or 1.0))
    step = np.linalg.solve(hessian, gradient)
    lengths = np.diff(starts, append=free.size)
    return float(np.sqrt(lengths @ step**2 / ((x @ x) or 1.0)))


def _summed_columns(matrix: Matrix, starts: np.ndarray) -> Matrix:
    """Add up the columns of each segment."""
    if isinstance(matrix, np.ndarray):
        return np.add.reduceat(matrix, starts, axis=1)

    import scipy.sparse

    size = matrix.shape[1]
    return matrix @ scipy.sparse.csc_array((np.ones(size), np.arange(size), np.append(starts, size)))
