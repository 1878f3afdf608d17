"""The iteration itself."""

from dataclasses import replace

from ... import compat
from ...backend import Array, Backend, LazyScalar
from ...functions.base import Function
from ..iteration import Check, Iteration, Numbers, Steps
from ..problem import Problem
from . import stopping
from .splitting import make_plan
from .step_sizes import Balance, Travel
from .stopping import with_drift


class AdaptivePrimalDual(Iteration):
    name = family = "adaptive primal-dual"

    def __init__(self, problem: Problem, backend: Backend, x0: Array, subsets: int = 1) -> None:
        super().__init__(problem, backend, x0)
        self.plan = make_plan(problem, backend, x0, subsets)
        self.primal = self.plan.primal
        self.blocks = self.plan.blocks
        self.policy = self.plan.policy
        self.capturable &= self.plan.capturable
        self.interval = self.policy.interval
        self.balance = Balance(backend, self.plan, self._lipschitz(), self.interval)
        self.largest = self._expected_size()  # a yardstick even if x never leaves zero
        self.balance.guess(self.largest)
        self._travel: Travel | None = None

        self.declare("ahead", self.primal.ahead)
        self.declare("anchor", self.balance.anchor.array)
        self.y = [self.declare(f"y{i}", block.y) for i, block in enumerate(self.blocks)]
        for i, block in enumerate(self.blocks):
            self.declare(f"anchor{i}", block.anchor.array)

    def before_step(self, iteration: int) -> None:
        for block in self.blocks:
            block.prepare(self.balance.tau, self.interval, iteration + 1)

    def step(self) -> None:
        self.primal.descend(self.blocks, self.balance.tau)
        for block in self.blocks:
            block.ascend(self.primal.ahead)

    def measured_step(self) -> None:
        self.primal.descend(self.blocks, self.balance.tau)
        for block in self.blocks:
            block.measured_ascend(self.primal.ahead)

    def residual(self, size: LazyScalar) -> LazyScalar:
        return stopping.residual(self, self.plan, self.balance.tau, size)

    def check(self, iteration: int, optimality: bool) -> Check:
        return self.repeater.as_one(lambda: self._check(iteration, optimality))

    def _check(self, iteration: int, optimality: bool) -> Check:
        self._travel = self.balance.travel() if self.balance.is_due(iteration) else None
        check = super().check(iteration, optimality)
        if not optimality or not self.policy.allows_for_drift or iteration <= self.balance.last:
            return check
        return replace(check, residual=with_drift(self, self.balance, iteration, check))

    def adapt(self, iteration: int, check: Check, tol: float) -> bool:
        if self._travel is None or not self.balance.is_due(iteration):
            return False
        self.balance.update(iteration, self._travel)
        self.repeater.as_one(lambda: self._after_rebalancing(iteration))
        return True

    def _after_rebalancing(self, iteration: int) -> None:
        self.balance.drop_anchors()

    def _other_terms(self) -> list[tuple[Function, float]]:
        """With the norms of their operators. Without an f, the data are in one of them."""
        return [(self.g, 1.0), *((block.h, block.norm) for block in self.plan.priors)]

    def _lipschitz(self) -> float:
        return self.f.lipschitz_on(self.backend) or sum(h.curvature() * norm**2 for h, norm in self._other_terms())

    def _expected_size(self) -> float:
        by_slope = self._slope() / (self.balance.lipschitz or 1.0)
        by_data = by_slope or max(h.data_size(self.backend) / norm for h, norm in self._other_terms())
        return max(self.backend.norm(self.x), by_data)

    def _slope(self) -> float:
        gradient = self.spare("force")
        self.f.gradient_into(self.backend, gradient, self.x)
        return self.backend.norm(gradient)

    def warm_start(self, previous: dict[str, Array]) -> None:
        super().warm_start(previous)
        self.balance.drop_anchors()

    def reweigh(self, iteration: int, factor: float) -> None:
        """The first prior's weight has been multiplied by `factor`, and its dual variable grows with it."""
        block = self.blocks[0]
        self.backend.scale(block.y, factor, block.y)
        self.backend.scale(block.anchor.array, factor, block.anchor.array)
        block.balance *= factor
        self.repeater.stale = True

    def numbers(self) -> Numbers:
        balances = [block.balance for block in self.blocks]
        return {**super().numbers(), "balance": balances, "rebalance at": self.balance.due}

    def restore(self, numbers: Numbers) -> None:
        super().restore(numbers)
        self.balance.due = numbers["rebalance at"]
        for block, balance in zip(self.blocks, numbers["balance"], strict=True):
            block.balance = balance

    def as_kept(self, name: str, saved: Array) -> Array:
        kept = self.arrays[name]
        stride = self.policy.primal_stride if name == "anchor" else self.policy.anchor_stride
        if not name.startswith("anchor") or kept.ndim > 1 or saved.shape == kept.shape:
            return saved
        return compat.subsampled_snapshot(saved, kept.size, stride)

    def steps(self) -> Steps:
        sigmas = [block.sigma for block in self.blocks]
        return {"tau": self.balance.tau, "sigma": sigmas, "relaxation": self.primal.relaxation}

    def duals(self) -> list[Array]:
        return self.y[: len(self.terms)]

    def data_dual(self) -> Array | None:
        return None if self.plan.data is None else self.plan.data.y
