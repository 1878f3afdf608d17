"""An upper bound on objective - optimum, from a feasible point of the dual problem.

With f(x) = f0(Ax), any u and y give the lower bound -f0*(u) - h*(y) - g*(-A'u - B'y) on the optimum.
The work is to make it finite.
"""

import math

import numpy as np

from ..backend import Array
from ..functions.base import Function, Zero
from ..functions.constraints import Box
from ..functions.least_squares import LeastSquares
from ..functions.penalties import Norm
from ..operators.base import Identity
from .iteration import Iteration
from .problem import Term


def duality_gap(run: Iteration, objective: float) -> float | None:
    be, f, g = run.be, run.f, run.g
    if not isinstance(f, LeastSquares) or not all(B.matched_on(be) for B in run.problem.operators):
        return None
    pairs = list(zip(run.terms, run.duals(), strict=True))
    if isinstance(g, Zero) and not f.is_distance:  # a norm of x itself can take g's part
        slack = next((p for p in pairs if isinstance(p[0].h, Norm) and isinstance(p[0].B, Identity)), None)
        if slack is not None:
            g, pairs = slack[0].h, [pair for pair in pairs if pair is not slack]
    found = _with_distance(run, f, pairs) if f.is_distance else _with_operator(run, f, g, pairs)
    if found is None:
        return None
    parts, force = found
    if None in parts or not math.isfinite(bound := -sum(part or 0.0 for part in parts)):
        return None
    rounding = 8 * np.finfo(be.dtype).eps * (abs(objective) + force * be.norm(run.x))
    return max(objective - bound, 0.0) + float(rounding)


def _force(run: Iteration, pairs: list[tuple[Term, Array]]) -> Array:
    """The sum of B'y, with each norm's y brought into its ball. That makes its conjugate zero, at any smaller scale."""
    be, force, part = run.be, run.be.zeros(run.x.shape), run.spare("force")
    for (h, B), y in pairs:
        if isinstance(h, Norm):
            h.project(be, inside := be.scratch("range", y.shape), y, h.weight)
            y = inside
        B.adjoint_into(be, part, y)
        be.combine(force, 1.0, force, 1.0, part)
    return force


def _with_distance(run: Iteration, f: LeastSquares, pairs: list[tuple[Term, Array]]) -> tuple[list, float]:
    """f + g + <B'y, x> is least at prox_g(b - B'y), so every y gives a finite bound."""
    be, force = run.be, _force(run, pairs)
    best = f.data(be).reshape(force.shape) - force
    run.g.prox_into(be, best, best, 1.0)
    least = float(f.value_on(be, best) + run.g.value_on(be, best) + be.later.dot(force, best))
    return [-least, *(term.h.conjugate_on(be, y) for term, y in pairs)], be.norm(force)


def _with_operator(
    run: Iteration, f: LeastSquares, g: Function, pairs: list[tuple[Term, Array]]
) -> tuple[list, float] | None:
    be, data = run.be, Term(f.without_operator(), f.A)
    u = run.data_dual()
    u = (f.weighted_residual(be, run.x) if u is None else u).reshape(f.b.shape).copy()
    pull = _force(run, [(data, u)])
    force, size = _force(run, pairs), be.norm(pull)
    be.combine(force, -1.0, force, -1.0, pull)
    shrink = 1.0
    if isinstance(g, Norm):
        if (excess := g.dual_norm(be, force)) > g.weight:
            shrink = g.weight / excess
    elif isinstance(g, Box):
        # Where x has no upper bound the force must not be positive. Adding a constant to u sees to that if A >= 0.
        unbounded = be.xp.isinf(g.bounds(be, force.shape)[1])
        used = (f.data_weights(be) > 0).astype(be.dtype)
        lift = _force(run, [(data, used)])
        shift = 1.0001 * float(be.xp.where(unbounded & (lift > 0), force / be.xp.maximum(lift, 1e-30), 0).max())
        if shift > 0:
            be.combine(u, 1.0, u, shift, used)
            be.combine(force, 1.0, force, -shift, lift)
    else:
        return None
    conjugates = [h.conjugate_on(be, shrink * y) for (h, _), y in [(data, u), *pairs] if not isinstance(h, Norm)]
    return [g.conjugate_on(be, force), *conjugates], size
