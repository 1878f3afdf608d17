"""Step sizes.

Each block has a balance w. The steps sigma = w / ||K|| and tau = 1 / sum(w ||K||) converge for any w. At ever rarer
times each w moves towards a multiple of ||change in y|| / ||change in x||; after the last, the usual proof applies.
"""

import math
from dataclasses import dataclass

from ...backend import Array, Backend, LazyScalar
from .snapshot import Anchor
from .splitting import Plan

_SPACING = 1.4  # each rebalancing comes this much later than the one before
_LAST_REBALANCE = 100_000
_LARGEST_MOVE = 5.0
_FIRST_GUESS = 16 / 3  # x has much less far to go than its whole length, and y has not


@dataclass(frozen=True)
class Travel:
    """Since the last rebalancing."""

    primal: LazyScalar
    duals: list[LazyScalar]


class Balance:
    def __init__(self, backend: Backend, plan: Plan, lipschitz: float, first_at: float) -> None:
        self.backend = backend
        self.plan = plan
        self.lipschitz = lipschitz
        self.anchor = Anchor(backend, plan.primal.x.shape, plan.policy.primal_stride)  # x at the last rebalancing
        self.anchor.drop(plan.primal.x)
        self.due = self._first_at = first_at

    @property
    def dual_load(self) -> float:
        """The sum of sigma ||K||^2."""
        load = 0.0
        for block in self.plan.blocks:
            load = block.load(load)
        return load

    @property
    def tau(self) -> float:
        return 0.999 / (self.dual_load + self.plan.lipschitz)

    @property
    def last(self) -> int:
        """The iteration of the last rebalancing, or zero."""
        return 0 if self.due == self._first_at else round(self.due / _SPACING)

    def guess(self, size: float) -> None:
        """Start each balance near ||y|| / ||x||, in the units of the data and of x. `size` is a guess at ||x||."""
        plan = self.plan
        stiffness = self.lipschitz or 1.0
        # A weight so large that it flattens x no longer tells the size of y.
        ceiling = stiffness * (10 if plan.data is None else 0.1) if self.lipschitz else math.inf
        shares = {}  # of 1 / tau
        for block in plan.blocks:
            dual = block.h.dual_size(block.y.shape)
            if size and dual is not None:
                share = _FIRST_GUESS * plan.gain * dual * block.norm / size
                shares[block] = min(max(share, 1e-9 * self.lipschitz), ceiling) or 1e-9
        known = sum(shares.values()) or 0.1 * stiffness
        unknown = min(max(known, 1e-4 * stiffness), stiffness) if self.lipschitz else known
        for block in plan.blocks:
            block.balance = shares.get(block, unknown) / block.norm

    def is_due(self, iteration: int) -> bool:
        return self.due <= iteration <= _LAST_REBALANCE

    def travel(self) -> Travel:
        backend = self.backend
        x = self.plan.primal.x

        def change() -> Array:
            out = backend.scratch("force", x.shape)
            backend.combine(out, 1.0, x, -1.0, self.anchor.array)
            return out

        return Travel(self.anchor.distance(x), [block.travel(change, self.plan.gain) for block in self.plan.blocks])

    def update(self, iteration: int, travel: Travel) -> None:
        """The anchors must be dropped afterwards."""
        primal = float(travel.primal)
        for block, dual in zip(self.plan.blocks, map(float, travel.duals), strict=True):
            if primal and dual:
                half_way = math.sqrt(dual / primal / block.balance)
                block.balance *= min(max(half_way, 1 / _LARGEST_MOVE), _LARGEST_MOVE)
                block.balance = min(block.balance, block.largest_balance(self.lipschitz))
        self.due = _SPACING * iteration

    def drop_anchors(self) -> None:
        self.anchor.drop(self.plan.primal.x)
        for block in self.plan.blocks:
            block.drop_anchor()
