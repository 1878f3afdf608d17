"""How a problem is split, decided once: which terms become dual blocks, and which kernels serve them."""

from dataclasses import dataclass

from ...backend import Array, Backend
from ...functions.base import Function, Zero
from ...functions.constraints import Box
from ...functions.least_squares import LeastSquares
from ...functions.nuclear import Nuclear
from ...functions.poisson import Poisson
from ...operators.base import Identity
from ...operators.subsets import SubsetOperator
from ..problem import Problem, Term
from .blocks import Block, LeastSquaresBlock, NuclearBlock, PoissonBlock, ProximalBlock, TvBlock, VolumeTvBlock
from .check_policy import Policy, choose_policy
from .memory import Footprint
from .primal import FactoredPrimal, FusedPrimal, Primal, ProximalPrimal
from .streamed_block import StreamedBlock
from .subset_block import ResidentBlock

_RELAXATION = 1.9
_RELAXATION_WITH_GRADIENT = 1.4  # Condat's bound is 1.5 when 1/tau exceeds the dual share by L
_PRIOR_GAIN = 1.5  # a broad optimum over sparse, dense and limited-angle scans and a range of weights


@dataclass
class Plan:
    policy: Policy
    primal: Primal
    priors: list[Block]  # the h terms in order, and then g if it could not stay in the primal update
    data: Block | None = None  # f, if it became a block
    lipschitz: float = 0.0  # of f, if it takes a gradient step
    gain: float = _PRIOR_GAIN  # a prior's balance aims at this multiple of its travel over that of x
    capturable: bool = True

    @property
    def blocks(self) -> list[Block]:
        return self.priors if self.data is None else [*self.priors, self.data]


def make_plan(problem: Problem, backend: Backend, x: Array, subsets: int = 1) -> Plan:
    f = problem.f
    g = problem.g
    policy = choose_policy(problem, x.shape, has_subsets=subsets > 1)
    if not isinstance(f, LeastSquares | Zero):
        relaxation = _RELAXATION_WITH_GRADIENT if f.has_lipschitz else 1.0
        primal = ProximalPrimal(backend, x, relaxation, g, f, exact=False)
        priors = [_block(backend, term, policy, relaxation) for term in problem.terms]
        return Plan(policy, primal, priors, lipschitz=f.cheap_lipschitz(backend))

    data: Block | None = None
    if subsets > 1:  # first, since finding its norm takes memory
        assert isinstance(f, LeastSquares) and isinstance(f.A, SubsetOperator)
        footprint = Footprint.of(problem)
        must_stream = footprint is not None and footprint.must_stream(backend)
        data = (StreamedBlock if must_stream else ResidentBlock)(
            backend, f.without_operator(), f.A, x, subsets, policy.anchor_stride
        )
    priors = [_block(backend, term, policy) for term in problem.terms]
    if isinstance(f, Zero):
        return Plan(policy, _primal(backend, x, g, priors), priors)
    if f.is_distance:
        return Plan(policy, _primal(backend, x, g, priors, f), priors)
    if f.is_factored and isinstance(g, Zero | Nuclear):
        # An exact data step is worth more than an exact g, and bears a longer tau.
        if isinstance(g, Nuclear):
            priors.append(_block(backend, Term(g, Identity(x.shape)), policy))
        return Plan(policy, _primal(backend, x, f, priors), priors, gain=_PRIOR_GAIN / 2, capturable=False)
    data = data or _block(backend, Term(f.without_operator(), f.A), policy)
    return Plan(policy, _primal(backend, x, g, priors), priors, data, capturable=not isinstance(data, StreamedBlock))


def _block(backend: Backend, term: Term, policy: Policy, relaxation: float = _RELAXATION) -> Block:
    stride = policy.anchor_stride
    if tv := term.as_tv():
        return (VolumeTvBlock if term.is_volume_tv else TvBlock)(backend, *tv, relaxation, stride)
    if isinstance(term.h, LeastSquares):
        return LeastSquaresBlock(backend, term.h, term.B, relaxation)
    if isinstance(term.h, Poisson):
        return PoissonBlock(backend, term.h, term.B, relaxation)
    if isinstance(term.h, Nuclear) and isinstance(term.B, Identity):
        return NuclearBlock(backend, term.h, term.B, relaxation, stride)
    return ProximalBlock(backend, term.h, term.B, relaxation)


def _primal(
    backend: Backend, x: Array, g: Function, priors: list[Block], distance: LeastSquares | None = None
) -> Primal:
    tv = next((block for block in priors if isinstance(block, TvBlock)), None)
    if tv is not None and isinstance(g, LeastSquares) and g.is_factored:
        return FactoredPrimal(backend, x, _RELAXATION, tv, g)
    box = Box() if isinstance(g, Zero) else g
    if tv is not None and isinstance(box, Box):
        if distance is None:
            return FusedPrimal(backend, x, _RELAXATION, tv, box, None)
        if len(priors) == 1:
            return FusedPrimal(backend, x, _RELAXATION, tv, box, distance.data(backend))
    return ProximalPrimal(backend, x, _RELAXATION, g, distance, exact=distance is not None)
