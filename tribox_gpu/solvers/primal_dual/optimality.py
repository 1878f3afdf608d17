"""The stopping test: a step's lengths, divided by its step sizes, are what the optimality conditions lack."""

from ..iteration import Iteration, ratio
from .blocks import total_force
from .plan import Plan


def residual(run: Iteration, plan: Plan, tau: float) -> float:
    """After a measured step: the worst of the primal condition and each block's, relative to the terms in it."""
    be, primal = run.be, plan.primal
    size, yardstick = run.sizes()
    force_left = be.distance(primal.ahead, primal.x) / tau
    worst = ratio(force_left, max(_pull(plan), run.resolution(size, tau)))
    for block in plan.blocks:
        scale = max(0.1 * yardstick, run.resolution(be.norm(block.y), block.balance))
        worst = max(worst, ratio(block.last_move() / block.balance, scale))
    return worst


def _pull(plan: Plan) -> float:
    """The size of the priors' force on x. It alone settles what the data leave open, however weak it is."""
    be, x = plan.primal.be, plan.primal.x
    if plan.priors and (size := be.norm(total_force(be, plan.priors, x))):
        return size
    return be.norm(total_force(be, plan.blocks, x))
