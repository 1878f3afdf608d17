"""One run of the default method along a series of weights, each solved loosely."""

import math
import time

from ..backend import Array, Backend
from ..functions.regularizers import Huber, Norm
from . import methods
from .hints import SolveHints
from .loop import Loop
from .pdhg.adaptive import AdaptivePrimalDual
from .pdhg.spdhg import SubsetPrimalDual
from .problem import Problem

_FIRST_TOL = 3e-3
_MOST_FIRST_ITERATIONS = 300  # about half of the work of a whole solve
# A new weight starts near its answer. It gets this share of the first solve's iterations, less the few that any
# start from zero spends on finding its step sizes. With less, slow problems favour whichever weight comes last.
_LATER_SHARE = 0.6
_SETTLING = 5
_FIRST_TOL_OF_SUBSETS = 1e-2
_SETTLING_OF_SUBSETS = 3  # held-out rays tell weights apart long before x is settled


class Continuation:
    """It changes the weight of the problem's first h term. Buffers, step sizes and a GPU's graph carry on."""

    def __init__(self, problem: Problem, backend: Backend, progress: bool | None, x0: Array | None = None) -> None:
        penalty = problem.terms[0].h
        assert isinstance(penalty, Norm | Huber) and problem.shape is not None
        problem.require_range(backend)
        methods.require_memory(None, problem, backend)
        self.penalty = penalty
        self.progress = progress
        start = backend.zeros(problem.shape) if x0 is None else backend.clone(x0)
        run = methods.start(None, problem, backend, start, SolveHints(), for_search=True)
        tol = _FIRST_TOL
        self._settling = _SETTLING
        if isinstance(run, SubsetPrimalDual):
            tol = _FIRST_TOL_OF_SUBSETS / run.policy.leniency
            self._settling = _SETTLING_OF_SUBSETS
        self.loop = Loop(run, "optimality", tol, None, None, time.perf_counter())
        self._later_iterations = 0

    def solve(self, weight: float) -> Array:
        """The run's own x, which the next call overwrites."""
        loop = self.loop
        run = self.loop.run
        assert isinstance(run, AdaptivePrimalDual)
        factor = weight / self.penalty.weight
        self.penalty.weight = weight
        run.reweigh(loop.iteration, factor)
        loop.reason = ""
        if self._later_iterations:
            loop.tol = 0.0
            loop.until(loop.iteration + self._later_iterations, self.progress)
        else:
            loop.until(_MOST_FIRST_ITERATIONS, self.progress)
            wanted = max(_LATER_SHARE * (loop.iteration - self._settling), 2)
            self._later_iterations = run.interval * max(math.ceil(wanted) // run.interval, 1)
        if loop.reason == "interrupted":
            raise KeyboardInterrupt
        return loop.run.x
