"""An upper bound on objective - optimum, from a feasible point of the dual problem.

With f(x) = f0(Ax), any u and y give the lower bound -f0*(u) - h*(y) - g*(-A'u - B'y) on the optimum.
The work is to make it finite.
"""

import math

import numpy as np

from ..backend import Array
from ..functions.base import Function, UserFunction, Zero
from ..functions.constraints import Box
from ..functions.least_squares import LeastSquares
from ..functions.poisson import Poisson
from ..functions.regularizers import Norm
from ..operators.base import Identity
from .iteration import Iteration
from .problem import Term

Pairs = list[tuple[Term, Array]]  # each term with its dual variable
Conjugates = list[float | None]


def duality_gap(run: Iteration, objective: float) -> float | None:
    backend = run.backend
    f = run.f
    problem = run.problem
    is_known = not any(isinstance(function, UserFunction) for function in (f, *(h for h, _ in run.terms)))
    if not is_known or not math.isfinite(objective) or not all(B.matched_on(backend) for B in problem.operators):
        return None
    pairs = list(zip(run.terms, run.duals(), strict=True))
    if isinstance(f, LeastSquares) and f.is_distance:
        parts, force = _with_distance(run, f, pairs)
    else:
        parts, force = _with_any(run, _smooth_pairs(run) + pairs)
    if None in parts or not math.isfinite(bound := -sum(part or 0.0 for part in parts)):
        return None
    rounding = 8 * np.finfo(backend.dtype).eps * (abs(objective) + force * backend.norm(run.x))
    return max(objective - bound, 0.0) + float(rounding)


def _smooth_pairs(run: Iteration) -> Pairs:
    f = run.f
    if isinstance(f, LeastSquares):
        u = run.data_dual()
        u = f.weighted_residual(run.backend, run.x) if u is None else u
        return [(Term(f.without_operator(), f.A), u.reshape(f.b.shape).copy())]
    if isinstance(f, Zero):
        return []
    u = run.backend.zeros(run.x.shape)
    f.gradient_into(run.backend, u, run.x)
    return [(Term(f, Identity(u.shape)), u)]


def _force(run: Iteration, pairs: Pairs) -> Array:
    """The sum of B'y, with each y brought into its conjugate's domain."""
    backend = run.backend
    force = run.backend.zeros(run.x.shape)
    part = run.spare("force")
    for (h, B), y in pairs:
        B.adjoint_into(backend, part, h.nearest_dual(backend, y))
        backend.combine(force, 1.0, force, 1.0, part)
    return force


def _conjugates(run: Iteration, pairs: Pairs, share: float = 1.0) -> Conjugates:
    """At that share of each y. A norm's is zero."""
    backend = run.backend
    return [
        h.conjugate_on(backend, share * h.nearest_dual(backend, y)) for (h, _), y in pairs if not isinstance(h, Norm)
    ]


def _with_distance(run: Iteration, f: LeastSquares, pairs: Pairs) -> tuple[Conjugates, float]:
    """f + g + <B'y, x> is least at prox_g(b - B'y), so every y gives a finite bound."""
    backend = run.backend
    force = _force(run, pairs)
    best = f.data(backend).reshape(force.shape) - force
    run.g.prox_into(backend, best, best, 1.0)
    least = float(f.value_on(backend, best) + run.g.value_on(backend, best) + backend.lazy.dot(force, best))
    return [-least, *_conjugates(run, pairs)], backend.norm(force)


def _with_any(run: Iteration, pairs: Pairs) -> tuple[Conjugates, float]:
    """g must absorb what is left of the force."""
    backend = run.backend
    g = run.g
    if isinstance(g, Zero):  # a norm of x itself can take its part
        slack = next((p for p in pairs if isinstance(p[0].h, Norm) and isinstance(p[0].B, Identity)), None)
        if slack is None:
            return [None], 0.0
        g = slack[0].h
        pairs = [pair for pair in pairs if pair is not slack]
    pairs = sorted(pairs, key=lambda pair: not pair[0].h.is_data)
    pull = _force(run, pairs[:1])
    force = _force(run, pairs[1:])
    backend.combine(force, -1.0, force, -1.0, pull)
    if isinstance(g, Box) and pairs and pairs[0][0].h.is_data:
        return _within_box(run, g, pairs, force), backend.norm(pull)
    share = g.dual_scale(backend, force)
    return [g.conjugate_on(backend, share * force), *_conjugates(run, pairs, share)], backend.norm(pull)


def _within_box(run: Iteration, g: Box, pairs: Pairs, force: Array) -> Conjugates:
    """Where x has no upper bound the force must not be positive. If the first operator has no negative entries, adding
    a constant to its dual variable sees to that."""
    backend = run.backend
    data, u = pairs[0]
    used = _used(run, data.h, u)
    lift = _force(run, [(data, used)])
    unbounded = backend.xp.isinf(g.bounds(backend, force.shape)[1])
    shift = 1.0001 * max(
        float(backend.xp.where(unbounded & (lift > 0), force / backend.xp.maximum(lift, 1e-30), 0).max()), 0
    )
    share = 1 / (1 + shift) if isinstance(data.h, Poisson) else 1.0  # whose dual variable must stay below one
    u = share * (data.h.nearest_dual(backend, u) + shift * used)
    backend.combine(force, share, force, -share * shift, lift)
    return [g.conjugate_on(backend, force), *_conjugates(run, [(data, u)]), *_conjugates(run, pairs[1:], share)]


def _used(run: Iteration, h: Function, like: Array) -> Array:
    if isinstance(h, LeastSquares):
        return (h.data_weights(run.backend) > 0).astype(run.backend.dtype).reshape(like.shape)
    return run.backend.zeros(like.shape) + 1
