"""Weights from the data, by generalised cross-validation.

That estimates how well the image would predict a datum that it had not seen. It needs the share of a change in the
data that stays in the residual, which a second run on slightly noisier data tells (Girard, 1989).
"""

import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from ..backend import Array, Backend, backend_for, device_of, open_backend
from ..backend.arrays import number
from ..diagnostics import warn
from ..functions.least_squares import LeastSquares
from ..noise import image_noise
from ..operators.base import Identity
from ..operators.gradient import Gradient
from ..operators.norms import probe
from ..solvers.checkpoint import read_header
from ..solvers.continuation import Continuation
from ..solvers.driver import Options, require_options, solve
from ..solvers.problem import Problem
from .parameter_search import search_weight

_FAINTEST_NOISE = 1e-3  # that is assumed, as a share of the data's spread
_PROBE = 0.3  # of the noise
_TV_BESIDE_RANK = 0.65
_RANK_PER_TV = 0.9  # a broad optimum over slices, volumes and levels of noise
_MOSTLY_FLAT = 0.48  # MR images come out at 0.2 to 0.46, and phantoms of flat shapes at 0.5 to 0.9
SEED = 0x7B1B0C5  # that no one who simulates the noise in the data will have used
_FAR_TOO_SMALL = 10.0
_NOISY = 0.02


class Default(float):
    """A weight that the caller left as it was."""


def resumed_weights(checkpoint: str | os.PathLike | None) -> list[float]:
    """A search on another device would round differently, and so pose another problem."""
    return [] if checkpoint is None else read_header(checkpoint).get("weights", [])


def is_auto(weight: object, name: str) -> bool:
    if isinstance(weight, str) and weight != "auto":
        raise ValueError(f'{name} must be a number or "auto", not {weight!r}')
    if not isinstance(weight, str):
        number(weight, name, at_least=0)
    return isinstance(weight, str)


def _spread(values: Array) -> float:
    with backend_for(values):
        return float(values.std(dtype=np.float64))


def first_guess(backend: Backend, f: LeastSquares, noise: float, spacing: float) -> float:
    """About half the force that the noise puts on a pixel."""
    force = backend.zeros(f.A.domain_shape)
    f.A.adjoint_into(backend, force, probe(backend, f.b.shape) * backend.xp.sqrt(f.data_weights(backend)))
    return 0.5 * noise * spacing * backend.norm(force) / math.sqrt(force.size)


def warn_if_far_too_small(weight: float, name: str, f: LeastSquares, spacing: float) -> None:
    if not isinstance(weight, Default) or f.b.size < 256:
        return
    if (noise := image_noise(f.b)) < _FAR_TOO_SMALL * weight / spacing or noise < _NOISY * _spread(f.b):
        return
    with open_backend(device_of(f.b), f.b.dtype) as backend:
        guess = first_guess(backend, f, noise, spacing)
    if guess > _FAR_TOO_SMALL * weight:
        warn(
            "default_weight_too_small",
            f'the default {name}, {weight:g}, is far too small for noise of about {noise:.2g}: pass {name}="auto"',
            weight=float(weight),
            noise=noise,
        )


@dataclass(frozen=True)
class Weights:
    tv: float
    rank: float = 0.0  # for each unit of the root of an unfolding's longer side, which makes it independent of size


Pose = Callable[[LeastSquares, Weights], Problem]


class _Validation:
    """Two runs, on the data and on noisier data, that go through the same weights."""

    def __init__(
        self,
        backend: Backend,
        pose: Pose,
        f: LeastSquares,
        start: Array,
        noise: float,
        progress: bool | None,
        change: Array | None = None,
    ) -> None:
        self.backend = backend
        self.pose = pose
        self.noise = noise
        self.progress = progress
        self.change = _PROBE * noise * backend.xp.sign(probe(backend, f.b.shape, SEED)) if change is None else change
        self.terms = (f, LeastSquares(f.A, f.data(backend) + self.change, f.weights))
        self.start = start
        self._runs: dict[int, Continuation] = {}

    def image(self, weights: Weights, run: int = 0) -> Array:
        """Only the TV weight may differ from that of an earlier call."""
        backend = self.backend
        problem = self.pose(self.terms[run], weights)
        if self.start.ndim == 1:  # which has a method of its own
            return backend.array(solve(problem, progress=False, device=backend.device).x)
        if run not in self._runs:
            self._runs[run] = Continuation(problem, backend, self.progress, self.start)
        return self._runs[run].solve(weights.tv)

    def error(self, weights: Weights) -> float:
        backend = self.backend
        f, noisier = self.terms
        x = self.image(weights)
        other = self.image(weights, 1)
        misfit = float(f.value_on(backend, x))
        pull = backend.dot(self.change, f.weighted_residual(backend, x))
        left = (pull - backend.dot(self.change, noisier.weighted_residual(backend, other))) / backend.dot(
            self.change, self.change
        )
        if left <= 0:
            return math.inf
        if not isinstance(f.A, Identity):
            return misfit / left**2
        # In denoising that hardly changes towards small weights, if the image has fine texture. Stein's estimate of the
        # error does, but trusts the level of noise, which such texture raises. A blend is better than either.
        freedom = float(f.data_weights(backend).sum()) - left * f.b.size
        return misfit / left**2 + (misfit + self.noise**2 * freedom) / 2


def weight_by_risk(pose: Pose, f: LeastSquares, noise: np.ndarray, spacing: float, options: Options) -> float:
    """For denoising, by Stein's estimate of the error. `noise` is a fresh sample of the kind that the data have."""
    require_options(options)
    with open_backend(options.get("device") or device_of(f.b), f.b.dtype) as backend:
        change = backend.array(_PROBE * noise)
        runs = _Validation(backend, pose, f, f.b, 0.0, options.get("progress"), change)

        def risk(weight: float) -> float:
            x = runs.image(Weights(weight))
            other = runs.image(Weights(weight), 1)
            kept = backend.dot(change * f.data_weights(backend), other - x) / _PROBE**2
            return float(f.value_on(backend, x)) + kept

        return search_weight(spacing * float(noise.std()), risk, 2.0)


def _flat_share(backend: Backend, x: Array) -> float:
    """The share of the image's brightness that lies where its slope is under a twentieth of a typical edge's."""
    gradient = Gradient(x.shape)
    differences = backend.zeros(gradient.range_shape)
    gradient.forward_into(backend, differences, x)
    slopes = backend.xp.sqrt((differences**2).sum(axis=0))
    brightness = abs(x)
    if not (variation := float(slopes.sum())):
        return 1.0
    return float((brightness * (slopes < backend.dot(slopes, slopes) / variation / 20)).sum()) / float(brightness.sum())


def choose_weights(
    pose: Pose,
    f: LeastSquares,
    start: Array,
    noise: float,
    spacing: float,
    tv: float | None,
    rank: float | None,
    options: Options,
    rank_may_help: bool = True,
) -> Weights:
    """Those that are None. `spacing` is the smallest in the TV term, and `options` are those of the solve to come.

    The low-rank term gains 0.4 to 4 dB on MR images, and loses more than that on flat shapes. It acts on what was not
    measured, so cross-validation cannot tell the two apart. How flat TV alone leaves the image can.
    """
    require_options(options)
    faintest = _FAINTEST_NOISE * _spread(f.b)
    if not faintest or tv == 0:
        return Weights(tv or 0.0, rank or 0.0)
    noise = max(noise, faintest)
    with (
        open_backend(options.get("device") or device_of(f.b), f.b.dtype) as backend,
        backend.small_matrices() if start.size < 2**19 else nullcontext(),
    ):
        validation = _Validation(backend, pose, f, start, noise, options.get("progress"))
        chosen = Weights(tv or 0.0, rank or 0.0)
        if tv is None:
            guess = first_guess(backend, f, noise, spacing)
            factor = 2.0 if isinstance(f.A, Identity) else 3.0
            best = search_weight(
                guess,
                lambda weight: validation.error(Weights(weight, chosen.rank)),
                factor,
                guess * faintest / noise / 4,
            )
            chosen = Weights(best, chosen.rank)
        if rank is None and rank_may_help and _flat_share(backend, validation.image(chosen)) < _MOSTLY_FLAT:
            lighter = tv or _TV_BESIDE_RANK * chosen.tv
            chosen = Weights(lighter, _RANK_PER_TV * lighter / spacing)
        return chosen
