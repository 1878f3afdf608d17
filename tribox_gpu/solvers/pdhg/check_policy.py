"""How a run is watched. Volumes differ here, and nowhere else in the method."""

import math
from dataclasses import dataclass

from ...backend import Shape
from ...functions.least_squares import LeastSquares
from ...functions.nuclear import Nuclear
from ...operators.base import Identity
from ..iteration import Iteration
from ..problem import Problem

LARGE = 2**20  # elements of x, from which memory and the cost of checks matter
_SAMPLE = 7  # a prime, so that it falls in step with few images' sides
_ENOUGH = 10_000  # values in a sample of x


@dataclass(frozen=True)
class Policy:
    interval: int  # iterations from one check to the next, or the fewest
    anchor_stride: int = 1  # of the sample of each dual variable that is kept, to tell how far it has come
    primal_stride: int = 1  # likewise of x
    leniency: float = 1.0  # by which the error of a run on subsets is divided
    allows_for_drift: bool = False  # the conditions may lack more, if x has all but stopped


def volume_policy(shape: Shape) -> Policy:
    """With subsets. Without leniency such runs would end at about 2e-4 from the minimiser."""
    # A sample must meet many columns.
    strides = (stride for stride in (_SAMPLE**2, _SAMPLE) if shape[-1] % stride or shape[-1] > 10 * stride)
    stride = next((stride for stride in strides if math.prod(shape) >= _ENOUGH * stride), 1)
    return Policy(interval=1, anchor_stride=max(stride, _SAMPLE), primal_stride=stride, leniency=2.0)


def choose_policy(problem: Problem, shape: Shape, has_subsets: bool) -> Policy:
    has_volume_tv = any(term.is_volume_tv for term in problem.terms)
    if has_subsets and has_volume_tv:
        return volume_policy(shape)
    if has_subsets:
        return Policy(interval=1)
    is_large = math.prod(shape) > LARGE
    checks_decompose = any(isinstance(function, Nuclear) for function in problem.functions)
    is_inverse = isinstance(problem.f, LeastSquares) and not isinstance(problem.f.A, Identity)
    return Policy(
        interval=Iteration.interval * (2 if is_large and checks_decompose else 1),
        anchor_stride=_SAMPLE if is_large and len(shape) == 3 else 1,
        allows_for_drift=is_inverse and has_volume_tv,
    )
