"""Estimates of an operator's norm that err upwards, since a low one makes a solver diverge."""

import math
from typing import Protocol

import numpy as np

from ..backend import Array, Backend, Shape


class LinearMap(Protocol):
    domain_shape: Shape
    range_shape: Shape

    def forward_into(self, backend: Backend, out: Array, x: Array) -> None: ...
    def adjoint_into(self, backend: Backend, out: Array, y: Array) -> None: ...


def probe(backend: Backend, shape: Shape, seed: int = 0) -> Array:
    """Signed noise that is the same on every device."""
    return backend.array(np.random.default_rng(seed).standard_normal(shape, np.float32))


def lanczos_norm(operator: LinearMap, backend: Backend) -> float:
    """Lanczos on A'A from a random start.

    Either the top Ritz value converges, and its residual is added, or 60 steps are taken and 2% is added.
    By Kuczynski and Wozniakowski's bound, the chance that this falls short is below 1e-7 sqrt(n).
    """
    v = probe(backend, operator.domain_shape)
    backend.scale(v, 1 / backend.norm(v), v)
    previous = backend.zeros(v.shape)
    w = backend.zeros(v.shape)
    image = backend.zeros(operator.range_shape)
    alphas: list[float] = []
    betas = [0.0]
    for _ in range(60):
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
        # A small first residual only shows that most of the spectrum is one value.
        if beta <= 1e-7 * top or (len(alphas) >= 8 and residual <= 1e-5 * top):
            return math.sqrt((top + residual) * (1 + 1e-5))
        betas.append(beta)
        backend.scale(previous, 1 / beta, w)
        previous, v = v, previous
    return math.sqrt(1.02 * top)


def nonnegative_norm(operator: LinearMap, backend: Backend) -> float:
    """Power iteration for a matrix without negative entries, where max(A'Av / v) is an upper bound (Collatz)."""
    xp = backend.xp
    v = backend.zeros(operator.domain_shape) + 1
    w = backend.zeros(operator.domain_shape)
    image = backend.zeros(operator.range_shape)
    for _ in range(25):
        operator.forward_into(backend, image, v)
        operator.adjoint_into(backend, w, image)
        upper = float((w / xp.maximum(v, 1e-30)).max())
        if upper <= 1.002 * backend.dot(w, v) / backend.dot(v, v):
            return math.sqrt(max(upper, 0.0) * (1 + 1e-5))
        backend.scale(v, 1 / upper, w)
    return min(math.sqrt(upper * (1 + 1e-5)), lanczos_norm(operator, backend))


def flat_image_bound(operator: LinearMap, backend: Backend) -> float:
    """The first step of the above, which is close for means that cover an image evenly."""
    image = backend.zeros(operator.range_shape)
    flat = backend.zeros(operator.domain_shape) + 1
    operator.forward_into(backend, image, flat)
    operator.adjoint_into(backend, flat, image)
    return math.sqrt(float(flat.max()) * (1 + 1e-5))
