"""The default method for a data term that splits into subsets. An iteration is one pass over all of them.

The published proof covers subsets drawn independently, with no relaxation. Taking each once, with the priors
relaxed and at a bolder pace, is much faster but has no proof. So the stopping test looks at all the data, and
a run that makes no progress first shortens its steps and then goes on with the whole data term, for which the proof
holds.
"""

import math
from dataclasses import astuple

import numpy as np

from ...backend import Array, Backend, LazyScalar
from ...backend.arrays import to_host
from ...functions.least_squares import LeastSquares
from ...operators.subsets import SubsetOperator
from ..iteration import Check, Iteration, Numbers, Steps, SubsetNumbers, ratio
from ..problem import Problem
from .adaptive import AdaptivePrimalDual
from .spdhg_step_rule import Pace
from .stall_detector import Watch
from .stopping import dual_residual
from .streamed_block import StreamedBlock
from .subset_block import SubsetBlock

# With these the default tol ends near 1e-3 from the minimiser, on full, sparse and limited-angle scans alike.
_CONDITIONS_PER_ERROR = 7.0
_DRIFT_PER_ERROR = 23.0
_PRIORS_WEIGHT = 2.5
_STEPS_IN_LINE = 2.5
_NEARLY = 3.0  # within this multiple of tol, checks come closer together
_LONGEST_UNCHECKED = 10
_RECOUNT_FROM = 50  # before this rounding is far below the error
# From zero, the balance of many subsets would spend the first passes on rising.
_FEW_SUBSETS = 10
_MOST_HEAD_START = 6
_CAUTION = 1.5  # by which a run that stalls first shortens its steps
_AGEING = 4  # swinging raises the balances, after which x creeps as in a much older run


def subset_count(problem: Problem, backend: Backend, portable: bool = False) -> int:
    """The priors take a step for every subset, so they must be cheap."""
    f = problem.f
    cheap = problem.g.capturable and all(term.as_tv() for term in problem.terms)
    if cheap and isinstance(f, LeastSquares) and isinstance(f.A, SubsetOperator):
        return f.A.subset_count(backend, portable)
    return 1


class SubsetPrimalDual(AdaptivePrimalDual):
    name = "subset primal-dual"

    def __init__(
        self, problem: Problem, backend: Backend, x0: Array, count: int, head_start: bool, start_age: int
    ) -> None:
        super().__init__(problem, backend, x0, count)
        from_zero = not backend.norm(x0)
        self.age = 0 if from_zero else start_age
        if head_start and from_zero:
            self.subsets.balance *= min(max(count / _FEW_SUBSETS, 1), _MOST_HEAD_START)
        self.declare("total", self.subsets.total)
        self.subsets.drop_anchor()
        self.watch = Watch()
        self.stalls = 0
        self.check_at = 1

    @property
    def subsets(self) -> SubsetBlock:
        assert isinstance(self.plan.data, SubsetBlock)
        return self.plan.data

    def _lipschitz(self) -> float:
        return self.subsets.lipschitz

    def _slope(self) -> float:
        return self.subsets.slope()

    def resume_at(self, iteration: int) -> None:
        self.subsets.skip_to(iteration)

    def step(self) -> None:
        self._take_turns(measured=False)

    def measured_step(self) -> None:
        self._take_turns(measured=True)

    def _take_turns(self, measured: bool) -> None:
        """One subset's step says little, so only the priors' last steps are measured: a check surveys all the data."""
        data = self.subsets
        priors = self.plan.priors
        ahead = self.primal.ahead
        blocks = [data, *priors]
        tau = self.balance.tau
        data.shuffle()
        for turn, rows in enumerate(data.turns, 1):
            data.rows = rows
            data.ascend(self.x)
            self.primal.descend(blocks, tau)
            for block in priors:
                if measured and turn == data.count:
                    block.measured_ascend(ahead)
                else:
                    block.ascend(ahead)

    def next_check(self, iteration: int) -> int:
        return self.check_at

    def _objective(self) -> LazyScalar:
        return self.subsets.survey() + self.problem.penalties_on(self.backend, self.x)

    def objective(self) -> float:
        return float(self._objective())

    def _check(self, iteration: int, optimality: bool) -> Check:
        objective = self._objective()
        self._travel = self.balance.travel()
        size = self.backend.lazy.norm(self.x)
        return Check(size, objective, self._error(iteration, size, self._travel.primal))

    def _error(self, iteration: int, size: LazyScalar, travelled: LazyScalar) -> LazyScalar:
        """The worst of what each optimality condition lacks, and of how far x would still go at its present speed."""
        count = self.subsets.count
        steps = min(count, _STEPS_IN_LINE * math.sqrt(count))  # most of a step is undone by the other subsets' steps
        move = steps * self.backend.lazy.distance(self.primal.ahead, self.x)
        priors = [_PRIORS_WEIGHT * dual_residual(self, block, size) for block in self.plan.priors]
        data = 0.1 * dual_residual(self, self.subsets, size)  # over the whole of ||x||
        drift = (self.age + iteration) / (iteration - self.balance.last) * travelled

        def worst() -> float:
            yardstick = self.yardstick(float(size))
            conditions = max(ratio(float(move), yardstick), float(data), *map(float, priors))
            error = max(conditions / _CONDITIONS_PER_ERROR, ratio(float(drift), yardstick) / _DRIFT_PER_ERROR)
            return error / self.policy.leniency

        return LazyScalar(worst)

    def adapt(self, iteration: int, check: Check, tol: float) -> bool:
        residual = float(check.residual)
        changed = super().adapt(iteration, check, tol)
        objective = float(check.objective)
        spoilt = self.watch.is_spoilt(objective)
        if self.watch.has_stalled(iteration, residual, objective) and residual > tol:
            self.watch = Watch(iteration)
            self.stalls = self.stalls + 1
            changed = True
            self.subsets.pace = Pace()
            self.subsets.norm *= _CAUTION
            self.age += _AGEING * iteration
            # Where the data can be fitted exactly, rounding alone can double the objective.
            if spoilt and objective > self._value_at_zero():
                self._start_again()
        self.check_at = iteration + self._gap(iteration, is_near=residual < _NEARLY * tol)
        return changed

    def _value_at_zero(self) -> float:
        assert isinstance(self.f, LeastSquares)
        data = to_host(self.f.b)
        weights = None if self.f.weights is None else to_host(self.f.weights)
        squares = (row.astype(np.float64) ** 2 * (1 if weights is None else weights[k]) for k, row in enumerate(data))
        return 0.5 * sum(float(part.sum()) for part in squares)

    def _gap(self, iteration: int, is_near: bool) -> int:
        """Passes until the next check."""
        gap = _LONGEST_UNCHECKED
        if self.backend.on_gpu:  # which stands idle while the host reads a check: up to a tenth of the run, then
            gap *= max(iteration // (10 * gap), 1)
        if is_near:
            gap = min(gap, iteration // 10)
        return max(min(gap, math.ceil(self.balance.due) - iteration), 1)

    def _after_rebalancing(self, iteration: int) -> None:
        super()._after_rebalancing(iteration)
        if iteration >= _RECOUNT_FROM:
            self.subsets.recount()

    def _start_again(self) -> None:
        """From zero, which is nearer than a state that has blown up."""
        for array in self.arrays.values():
            array.fill(0)
        self.subsets.survey()
        self.subsets.drop_anchor()
        self.balance.guess(self.largest)

    def yardstick(self, size: float) -> float:
        return max(size, 1e-3 * self.largest)  # which stays the first guess, so that a blow-up cannot loosen the test

    def successor(self, iteration: int) -> Iteration:
        if self.stalls < 2 or isinstance(self.subsets, StreamedBlock):  # the whole term would not fit
            return self
        proven = AdaptivePrimalDual(self.problem, self.backend, self.x)
        proven.warm_start({f"y{i}": y for i, y in enumerate(self.y)})
        proven.began = iteration
        proven.largest = self.largest
        return proven

    def warm_start(self, previous: dict[str, Array]) -> None:
        super().warm_start(previous)
        self.subsets.recount()

    def reweigh(self, iteration: int, factor: float) -> None:
        super().reweigh(iteration, factor)
        self.watch = Watch(iteration)

    def numbers(self) -> Numbers:
        state = SubsetNumbers(
            count=self.subsets.count,
            norm=self.subsets.norm,
            age=self.age,
            stalls=self.stalls,
            check_at=self.check_at,
            watch=list(astuple(self.watch)),
        )
        return {**super().numbers(), "subsets": state}

    def restore(self, numbers: Numbers) -> None:
        super().restore(numbers)
        state = numbers["subsets"]
        self.subsets.norm = state["norm"]
        self.age = state["age"]
        self.stalls = state["stalls"]
        if self.stalls:
            self.subsets.pace = Pace()
        self.check_at = state["check_at"]
        self.watch = Watch(*state["watch"])

    def steps(self) -> Steps:
        return {**super().steps(), "subsets": self.subsets.count}
