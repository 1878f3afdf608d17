"""The stopping test of PDHG.

The length of a step, divided by its step size, is the residual of the corresponding optimality condition (Goldstein and
others, 2015).
"""

from ...backend import LazyScalar
from ..iteration import DUAL_SCALE, Check, Iteration, ratio
from .blocks import Block, adjoint_sum
from .splitting import Splitting
from .step_sizes import StepSizes

_REMAINING_PER_ERROR = 15.0  # the extrapolated movement of x overstates its error by about this factor
_MAX_TOLERANCE_FACTOR = 40.0  # the residual may never exceed tol by more than this


def residual(run: Iteration, splitting: Splitting, tau: float, size: LazyScalar) -> LazyScalar:
    """After a measured step, return the largest relative residual of the primal condition and of each block's."""
    move = run.backend.lazy.distance(splitting.primal.x_bar, splitting.primal.x)
    adjoint_norm = _term_adjoint_norm(splitting) if splitting.has_only_h else _regularizer_adjoint_norm(splitting)
    duals = [dual_residual(run, block, size) for block in splitting.blocks]

    def worst() -> float:
        floor = run.gradient_floor(float(size), tau)
        return max(run.primal_residual(float(move) / tau, float(adjoint_norm), floor), *map(float, duals))

    return LazyScalar(worst)


def with_remaining_error(run: Iteration, step_sizes: StepSizes, iteration: int, check: Check) -> LazyScalar:
    """Return the residual, lowered if x would not move much further at its present speed.

    A volume's dual variables go on changing long after x has converged, in regions where they do not affect it.
    """
    remaining = iteration / (iteration - step_sizes.last) * step_sizes.snapshot.distance(run.x)

    def error() -> float:
        residual = float(check.residual)
        relative_remaining = ratio(float(remaining), run.reference_norm(float(check.size)))
        return min(residual, max(residual / _MAX_TOLERANCE_FACTOR, relative_remaining / _REMAINING_PER_ERROR))

    return LazyScalar(error)


def dual_residual(run: Iteration, block: Block, size: LazyScalar) -> LazyScalar:
    """Return the mismatch between Kx and y, relative to a tenth of ||K|| ||x||."""
    move = block.last_step_length()
    dual_size = block.size()
    step_ratio = block.step_ratio

    def relative() -> float:
        scale = max(DUAL_SCALE * run.reference_norm(float(size)), run.gradient_floor(float(dual_size), step_ratio))
        return ratio(float(move) / step_ratio, scale)

    return LazyScalar(relative)


def _term_adjoint_norm(splitting: Splitting) -> LazyScalar:
    """Return a scale for K'y in a problem without f and g, where the sum over all terms must vanish.

    With several terms it is the smallest of theirs. For one term, K'y over the smallest singular value of K bounds the
    part of y that is not yet orthogonal to the range of K.
    """
    backend = splitting.primal.backend
    norms = [backend.lazy.norm(adjoint_sum(backend, [block], splitting.primal.x)) for block in splitting.blocks]
    if len(norms) > 1:
        return LazyScalar(lambda: min(filter(None, map(float, norms)), default=0.0))
    orthogonality_scale = splitting.smallest_singular_value * splitting.blocks[0].size()
    return LazyScalar(lambda: max(float(norms[0]), float(orthogonality_scale)))


def _regularizer_adjoint_norm(splitting: Splitting) -> LazyScalar:
    """Return the norm of the regularizers' K'y.

    However small it is, it alone determines what the data leave open. So the primal residual is measured against it.
    """
    backend = splitting.primal.backend
    x = splitting.primal.x
    regularizers = [
        block for block in splitting.regularizers if not block.h.is_data and block.h.dual_size(block.y.shape) != 0
    ]
    adjoint_norm = backend.lazy.norm(adjoint_sum(backend, regularizers or splitting.blocks, x))
    return LazyScalar(lambda: float(adjoint_norm) or backend.norm(adjoint_sum(backend, splitting.blocks, x)))
