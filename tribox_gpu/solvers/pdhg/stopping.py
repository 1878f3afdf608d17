"""The stopping test: a step's lengths, divided by its step sizes, are what the optimality conditions lack."""

from ...backend import LazyScalar
from ..iteration import Check, Iteration, ratio
from .blocks import Block, total_force
from .splitting import Plan
from .step_sizes import Balance

_DRIFT_PER_ERROR = 15.0
_MOST_LENIENCY = 40.0


def residual(run: Iteration, plan: Plan, tau: float, size: LazyScalar) -> LazyScalar:
    """After a measured step: the worst of the primal condition and each block's, relative to the terms in it."""
    move = run.backend.lazy.distance(plan.primal.ahead, plan.primal.x)
    pull = _pull(plan)
    duals = [dual_residual(run, block, size) for block in plan.blocks]

    def worst() -> float:
        force_left = ratio(float(move) / tau, max(float(pull), run.resolution(float(size), tau)))
        return max(force_left, *map(float, duals))

    return LazyScalar(worst)


def with_drift(run: Iteration, balance: Balance, iteration: int, check: Check) -> LazyScalar:
    """A volume's dual variables go on settling long after x has, in regions where they move nothing. So the conditions
    may lack more, if x would not go much further at its present speed."""
    drift = iteration / (iteration - balance.last) * balance.anchor.distance(run.x)

    def error() -> float:
        conditions = float(check.residual)
        still_to_go = ratio(float(drift), run.yardstick(float(check.size)))
        return min(conditions, max(conditions / _MOST_LENIENCY, still_to_go / _DRIFT_PER_ERROR))

    return LazyScalar(error)


def dual_residual(run: Iteration, block: Block, size: LazyScalar) -> LazyScalar:
    """The mismatch between Kx and y, over a tenth of ||K|| ||x||."""
    move = block.last_move()
    dual_size = block.size()
    balance = block.balance

    def relative() -> float:
        scale = max(0.1 * run.yardstick(float(size)), run.resolution(float(dual_size), balance))
        return ratio(float(move) / balance, scale)

    return LazyScalar(relative)


def _pull(plan: Plan) -> LazyScalar:
    """The size of the priors' force on x. It alone settles what the data leave open, however weak it is."""
    backend = plan.primal.backend
    x = plan.primal.x
    priors = [block for block in plan.priors if not block.h.is_data and block.h.dual_size(block.y.shape) != 0]
    pull = backend.lazy.norm(total_force(backend, priors or plan.blocks, x))
    return LazyScalar(lambda: float(pull) or backend.norm(total_force(backend, plan.blocks, x)))
