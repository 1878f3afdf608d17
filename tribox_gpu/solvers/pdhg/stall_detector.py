"""Distinguishing a slow run of SPDHG from one that has stalled or diverged."""

import math
from dataclasses import dataclass

_LOWER_RESIDUAL = 0.9  # a residual below this fraction of the best counts as progress
_LOWER_OBJECTIVE = 1 - 1e-4  # so does an objective below this fraction of the best
_WORSENED = 2.0  # times the best objective: then a restart from zero may be nearer
_DIVERGED = 30.0  # times the best objective
_GRACE = 10  # passes without progress that are always allowed


@dataclass
class StallDetector:
    """The best residual and objective so far. Checkpoints store its fields in this order.

    Both are needed: on hard problems the residual lingers while the objective falls, and near the end it is the other
    way round.
    """

    last_progress: float = 0
    residual: float = math.inf
    objective: float = math.inf

    def has_worsened(self, objective: float) -> bool:
        """Return whether the objective is far above its best."""
        return objective > _WORSENED * self.objective

    def has_stalled(self, iteration: int, residual: float, objective: float) -> bool:
        """Record a check. Return whether the run has diverged, or made no progress in its second half."""
        if residual < _LOWER_RESIDUAL * self.residual:
            self.residual = residual
            self.last_progress = iteration
        if objective < _LOWER_OBJECTIVE * self.objective:
            self.objective = objective
            self.last_progress = iteration
        has_diverged = objective > _DIVERGED * self.objective and residual > self.residual
        return has_diverged or iteration > 2 * self.last_progress + _GRACE
