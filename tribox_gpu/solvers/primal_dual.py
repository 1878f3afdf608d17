"""The default method: relaxed primal-dual hybrid gradient that balances its own steps.

Every term that has no cheap prox in x becomes a dual block (h_i, K_i) with a balance w_i. The steps
sigma_i = w_i / ||K_i|| and tau = 1 / sum(w_i ||K_i||) converge for any w. At ever rarer times each w_i moves
towards a multiple of ||change in y_i|| / ||change in x||; after the last such time the usual proof applies.
"""

import math
from dataclasses import dataclass
from typing import Any

from ..backend import Array, Backend
from ..functions.base import Function, Zero
from ..functions.constraints import Box
from ..functions.least_squares import LeastSquares
from ..functions.penalties import L21, Nuclear
from ..operators.base import Identity, sum_adjoints
from .iteration import Iteration, ratio
from .problem import Problem, Term

_RELAXATION = 1.9
_RELAXATION_WITH_GRADIENT = 1.4  # Condat's bound is 1.5 when 1/tau exceeds the dual share by L
_SPACING = 1.4  # each rebalancing comes this much later than the one before
_LAST_REBALANCE = 100_000
_LARGEST_MOVE = 5.0
_FIRST_GUESS = 16 / 3  # x has much less far to go than its whole length, and y has not
_PRIOR_GAIN, _DATA_GAIN = 1.5, 0.4  # a broad optimum over sparse, dense and limited-angle scans and a range of weights


@dataclass
class _Block:
    term: Term
    y: Array
    anchor: Array  # y at the last rebalancing
    norm: float
    moved: Array  # partial sums of the last measured step's squared length

    @property
    def in_place(self) -> bool:
        """Whether one kernel takes the whole dual step, relaxation included."""
        return self.term.is_tv or isinstance(self.term.h, LeastSquares)


class AdaptivePrimalDual(Iteration):
    name = "adaptive primal-dual"

    def __init__(self, problem: Problem, be: Backend, x0: Array) -> None:
        super().__init__(problem, be, x0)
        self.ahead = self.declare("ahead", x0.copy())  # 2x - r, where r is the relaxed point that x came from
        self.anchor = self.declare("anchor", x0.copy())
        terms = [*self.terms, *self._place_f_and_g()]
        self.y += [self.declare(f"y{i}", be.zeros(terms[i].B.range_shape)) for i in range(len(self.y), len(terms))]
        self.blocks = [
            _Block(term, y, self.declare(f"anchor{i}", y.copy()), term.B.norm_on(be) or 1.0, be.partial_sums(y.size))
            for i, (term, y) in enumerate(zip(terms, self.y, strict=True))
        ]
        self.lipschitz = self.f.lipschitz_on(be)
        self.relaxation = _RELAXATION_WITH_GRADIENT if self.explicit else _RELAXATION
        self.gain = _PRIOR_GAIN / 2 if self.prox is self.f else _PRIOR_GAIN  # an exact data step bears a longer tau
        self.bounds = _uniform_bounds(self.prox)
        self.fused = next((b for b in self.blocks if b.term.is_tv), None) if self.bounds else None
        self.numbers |= {"balance": self._first_balance(), "rebalance at": self.interval}

    def _place_f_and_g(self) -> list[Term]:
        """Decide how f enters, and return the dual blocks that this adds."""
        f, g = self.f, self.g
        self.prox: Function = g
        self.target: Array | None = None  # f is the squared distance to this, and is folded into the prox
        self.explicit = not isinstance(f, LeastSquares | Zero)
        self.data_block = False
        if not isinstance(f, LeastSquares):
            return []
        if f.is_distance:
            self.target = f.data(self.be)
            return []
        if f.is_factored and isinstance(g, Zero | Nuclear):  # an exact data step is worth more than an exact g
            self.prox, self.capturable = f, False
            return [] if isinstance(g, Zero) else [Term(g, Identity(self.x.shape))]
        self.data_block = True
        return [Term(f.without_operator(), f.A)]

    def _first_balance(self) -> list[float]:
        """A guess at ||y_i|| / ||x|| that follows the units of the data and of x."""
        be, stiffness = self.be, self.lipschitz or 1.0
        self.f.gradient_into(be, slope := self.spare("force"), self.x)
        size = max(be.norm(self.x), be.norm(slope) / stiffness)
        self.numbers["largest"] = size  # a yardstick even if x never leaves zero
        shares: list[float | None] = []
        ceiling = stiffness * (0.1 if self.data_block else 10) if self.lipschitz else math.inf
        for block in self.blocks:
            dual = block.term.h.dual_size(block.y.shape)
            if size and dual is not None:  # a weight so large that it flattens x no longer tells the size of y
                shares.append(min(max(_FIRST_GUESS * self.gain * dual * block.norm / size, 1e-9 * stiffness), ceiling))
            else:
                shares.append(None)
        others = sum(share for share in shares if share is not None) or 0.1 * stiffness
        others = min(max(others, 1e-4 * stiffness), stiffness)
        return [(share or others) / block.norm for share, block in zip(shares, self.blocks, strict=True)]

    @property
    def tau(self) -> float:
        shares = sum(w * block.norm for w, block in zip(self.numbers["balance"], self.blocks, strict=True))
        return 0.999 / ((shares + self.explicit * self.lipschitz) or self.lipschitz or 1.0)

    def step(self, measure: bool = False) -> None:
        self._primal_step(self.tau)
        for w, block in zip(self.numbers["balance"], self.blocks, strict=True):
            self._dual_step(block, w / block.norm, measure)

    def measured_step(self) -> None:
        self.step(measure=True)

    def _primal_step(self, tau: float) -> None:
        """x = prox_{tau g}(r - tau K'y), ahead = 2x - r."""
        be, x, ahead, force = self.be, self.x, self.ahead, self.spare("force")
        pairs = [(block.term.B, block.y) for block in self.blocks if block is not self.fused]
        pull = 0.0
        if self.target is not None:
            tau, pull = tau / (1 + tau), 1.0
        if pairs:
            sum_adjoints(be, force, pairs, self.spare("range"))
        if self.fused and not self.explicit and not (pairs and pull):
            given = (force, 1.0) if pairs else (self.target, -1.0) if pull else (x, 0.0)
            grid = self.fused.term.B.grid  # type: ignore[attr-defined]
            be.kernels.tv_primal_step(x, ahead, self.fused.y, *given, pull, tau, *self.bounds, self.relaxation, *grid)
            return
        if self.fused:
            pairs = [(Identity(x.shape), force)] * bool(pairs) + [(self.fused.term.B, self.fused.y)]
            sum_adjoints(be, force, pairs, self.spare("range"))
        relaxed, slope = ahead, self.spare("range")
        be.kernels.extrapolate(relaxed, x, ahead, 1 - self.relaxation, x.size)
        if self.explicit or pull:
            self.f.gradient_into(be, slope, relaxed)
            be.combine(x, 1.0, relaxed, -tau, slope, -tau * bool(pairs), force)
        else:
            be.combine(x, 1.0, relaxed, -tau * bool(pairs), force)
        self.prox.prox_into(be, x, x, tau)
        be.kernels.extrapolate(ahead, x, relaxed, 1.0, x.size)

    def _dual_step(self, block: _Block, sigma: float, measure: bool) -> None:
        """y moves, by the relaxation, towards prox_{sigma h*}(y + sigma K ahead)."""
        be, (h, K), y, rho = self.be, block.term, block.y, self.relaxation
        image = be.scratch("range", y.shape)
        if block.in_place:
            before = image if block.term.is_tv else be.scratch("residual", y.shape)
            if measure:
                be.copy(before, y)
            if isinstance(h, LeastSquares):
                K.forward_into(be, image, self.ahead)
                be.kernels.data_dual_step(y, image, h.data(be), h.data_weights(be), sigma, rho, y.size)
            else:
                be.kernels.tv_dual_step(y, self.ahead, sigma, h.weight, rho, isinstance(h, L21), *K.grid)  # type: ignore[attr-defined]
        else:
            K.forward_into(be, image, self.ahead)
            be.combine(image, 1.0, y, sigma, image)
            h.conjugate_prox_into(be, image, image, sigma)
            be.kernels.extrapolate(y, image, y, rho - 1, y.size)
            before = image
        if measure:
            be.kernels.sum_squared_differences(block.moved, y, before, y.size, block.moved.size)

    def _dual_move(self, block: _Block) -> float:
        """The length of the last measured dual step before relaxation."""
        return math.sqrt(float(block.moved.sum())) / (self.relaxation if block.in_place else self.relaxation - 1)

    def residual(self) -> float:
        """The last step's lengths, divided by the step sizes, are what the optimality conditions lack."""
        be, tau = self.be, self.tau
        size, yardstick = self.sizes()
        worst = ratio(be.distance(self.ahead, self.x) / tau, max(self._forces(), self.resolution(size, tau)))
        for w, block in zip(self.numbers["balance"], self.blocks, strict=True):
            scale = max(0.1 * yardstick, self.resolution(be.norm(block.y), w))
            worst = max(worst, ratio(self._dual_move(block) / w, scale))
        return worst

    def _forces(self) -> float:
        """The size of the priors' pull on x. It alone settles what the data leave open, however weak it is."""
        force = self.spare("force")
        for blocks in (self.blocks[: len(self.blocks) - self.data_block], self.blocks):
            if blocks:
                sum_adjoints(self.be, force, [(block.term.B, block.y) for block in blocks], self.spare("range"))
                if size := self.be.norm(force):
                    return size
        return 0.0

    def _dual_travel(self, block: _Block, travel: Array) -> float:
        be, (h, K) = self.be, block.term
        if not isinstance(h, LeastSquares):
            return self.gain * be.distance(block.y, block.anchor)
        # A data term's y also drifts in ways that x never feels, so take the change that x calls for.
        K.forward_into(be, image := be.scratch("range", block.y.shape), travel)
        be.kernels.multiply(image, image, h.data_weights(be), image.size)
        return _DATA_GAIN * be.norm(image)

    def adapt(self, iteration: int) -> bool:
        if not self.numbers["rebalance at"] <= iteration <= _LAST_REBALANCE:
            return False
        be, balance = self.be, self.numbers["balance"]
        be.combine(travel := self.spare("force"), 1.0, self.x, -1.0, self.anchor)
        travelled = be.norm(travel)
        for i, block in enumerate(self.blocks):
            if travelled and (dual := self._dual_travel(block, travel)):
                balance[i] *= min(max(math.sqrt(dual / travelled / balance[i]), 1 / _LARGEST_MOVE), _LARGEST_MOVE)
        self._drop_anchors()
        self.numbers["rebalance at"] = _SPACING * iteration
        return True

    def _drop_anchors(self) -> None:
        self.be.copy(self.anchor, self.x)
        for block in self.blocks:
            self.be.copy(block.anchor, block.y)

    def warm_start(self, previous: dict[str, Array]) -> None:
        super().warm_start(previous)
        self._drop_anchors()

    def steps(self) -> dict[str, Any]:
        sigmas = [w / block.norm for w, block in zip(self.numbers["balance"], self.blocks, strict=True)]
        return {"tau": self.tau, "sigma": sigmas, "relaxation": self.relaxation}

    def duals(self) -> list[Array]:
        return self.y[: len(self.terms)]

    def data_dual(self) -> Array | None:
        return self.y[-1] if self.data_block else None


def _uniform_bounds(g: Function) -> tuple[float, ...]:
    """The bounds that the fused primal kernel clamps to, or nothing if it cannot stand for g."""
    if isinstance(g, Box) and g.uniform:
        return (g.lower, g.upper)
    return (-math.inf, math.inf) if isinstance(g, Zero) else ()
