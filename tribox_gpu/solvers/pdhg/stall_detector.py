"""Telling a run that is slow from one that has stalled."""

import math
from dataclasses import dataclass

_LOWER_RESIDUAL = 0.9
_LOWER_OBJECTIVE = 1 - 1e-4  # what counts as progress
_SPOILT = 2.0
_BLOWN_UP = 30.0  # times the best objective


@dataclass
class Watch:
    """On hard problems the residual lingers while the objective falls, and at the end it is the other way round."""

    last_progress: float = 0
    residual: float = math.inf
    objective: float = math.inf

    def is_spoilt(self, objective: float) -> bool:
        return objective > _SPOILT * self.objective

    def has_stalled(self, iteration: int, residual: float, objective: float) -> bool:
        if residual < _LOWER_RESIDUAL * self.residual:
            self.residual = residual
            self.last_progress = iteration
        if objective < _LOWER_OBJECTIVE * self.objective:
            self.objective = objective
            self.last_progress = iteration
        blown_up = objective > _BLOWN_UP * self.objective and residual > self.residual
        return blown_up or iteration > 2 * self.last_progress + 10
