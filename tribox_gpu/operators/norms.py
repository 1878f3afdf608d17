"""Estimates of an operator's norm. They err upwards, because a norm that is too small makes a solver diverge."""

import math
from typing import Protocol

import numpy as np

from ..backend import Array, Backend, Shape

_MAX_LANCZOS_STEPS = 60
_MIN_LANCZOS_STEPS = 8  # a small residual before this only shows that most of the spectrum is one value
_LANCZOS_MARGIN = 1.02  # on the squared norm, if the iteration has not converged
_BREAKDOWN = 1e-7  # of the top eigenvalue: a smaller Lanczos vector is rounding, and the Krylov space is complete
_TOLERANCE = 1e-5  # relative, on the squared norm. It is also added to every estimate, to cover float32 rounding.
_MAX_POWER_STEPS = 25
_POWER_GAP = 1.002  # ratio of the upper to the lower bound at which the power iteration stops


class LinearMap(Protocol):
    """What the estimates need from an operator."""

    domain_shape: Shape
    range_shape: Shape

    def forward_into(self, backend: Backend, out: Array, x: Array) -> None: ...
    def adjoint_into(self, backend: Backend, out: Array, y: Array) -> None: ...


def probe(backend: Backend, shape: Shape, seed: int = 0) -> Array:
    """Return Gaussian noise that is the same on every device."""
    return backend.array(np.random.default_rng(seed).standard_normal(shape, np.float32))


def lanczos_norm(operator: LinearMap, backend: Backend) -> float:
    """Estimate the norm by the Lanczos iteration on A'A, from a random start.

    Either the top Ritz value converges and its residual is added, or the last step is reached and a margin is added. By
    the bound of Kuczynski and Wozniakowski (1992), the chance that this falls short is below 1e-7 sqrt(n).
    """
    v = probe(backend, operator.domain_shape)
    backend.scale(v, 1 / backend.norm(v), v)
    previous = backend.zeros(v.shape)
    w = backend.zeros(v.shape)
    image = backend.zeros(operator.range_shape)
    alphas: list[float] = []
    betas = [0.0]
    for _ in range(_MAX_LANCZOS_STEPS):
        operator.forward_into(backend, image, v)
        operator.adjoint_into(backend, w, image)
        alphas.append(backend.dot(w, v))
        backend.combine(w, 1.0, w, -alphas[-1], v, -betas[-1], previous)
        beta = backend.norm(w)
        if not math.isfinite(beta):
            raise ValueError(f"{operator} returns NaN or infinity for finite input")
        values, vectors = np.linalg.eigh(np.diag(alphas) + np.diag(betas[1:], -1))
        top = max(float(values[-1]), 0.0)
        residual = beta * abs(vectors[-1, -1])
        has_converged = len(alphas) >= _MIN_LANCZOS_STEPS and residual <= _TOLERANCE * top
        if has_converged or beta <= _BREAKDOWN * top:
            return math.sqrt((top + residual) * (1 + _TOLERANCE))
        betas.append(beta)
        backend.scale(previous, 1 / beta, w)
        previous, v = v, previous
    return math.sqrt(_LANCZOS_MARGIN * top)


def nonnegative_norm(operator: LinearMap, backend: Backend) -> float:
    """Estimate the norm of a matrix without negative entries, by power iteration.

    For such a matrix max(A'Av / v) is an upper bound on the squared norm (Collatz-Wielandt).
    """
    xp = backend.xp
    v = backend.zeros(operator.domain_shape) + 1
    w = backend.zeros(operator.domain_shape)
    image = backend.zeros(operator.range_shape)
    for _ in range(_MAX_POWER_STEPS):
        operator.forward_into(backend, image, v)
        operator.adjoint_into(backend, w, image)
        upper = float((w / xp.maximum(v, 1e-30)).max())
        if upper <= _POWER_GAP * backend.dot(w, v) / backend.dot(v, v):
            return math.sqrt(max(upper, 0.0) * (1 + _TOLERANCE))
        backend.scale(v, 1 / upper, w)
    return min(math.sqrt(upper * (1 + _TOLERANCE)), lanczos_norm(operator, backend))


def flat_image_bound(operator: LinearMap, backend: Backend) -> float:
    """Return the Collatz-Wielandt bound from a constant image. It is tight for averages that cover an image evenly."""
    image = backend.zeros(operator.range_shape)
    flat = backend.zeros(operator.domain_shape) + 1
    operator.forward_into(backend, image, flat)
    operator.adjoint_into(backend, flat, image)
    return math.sqrt(float(flat.max()) * (1 + _TOLERANCE))
