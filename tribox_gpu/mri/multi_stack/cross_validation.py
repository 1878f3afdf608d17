"""The regularization weights of a fusion, by cross-validation on a cube in which the stacks overlap.

Where the stacks agree to within their noise, single pixels are held out (GCV). Real stacks disagree by much more, and
neighbouring pixels share that error. Then a whole stack is held out, and predicted from the others.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...backend import open_backend
from ...functions.constraints import Box
from ...functions.least_squares import LeastSquares
from ...models.parameter_search import search_weight
from ...noise import image_noise
from ...solvers.continuation import Continuation
from ...solvers.driver import Options
from ..low_rank_tv import LowRankTv
from .grids import Grid
from .stack import MrStack, blend, extended_blend

_SIDE_IN_SLICES = 22  # of the cube. Scans are centred on what matters, and further out organs move otherwise
_SIDE_IN_VOXELS = (32, 64)  # the least and the most
_LSQR_ITERATIONS = 12  # in the estimate of the misfit
_DISAGREEMENT_FACTOR = 2.0  # stacks disagree if their misfit is this many times the noise
_MAX_HELD_OUT = 3  # stacks
_SCORED_RADIUS = 1 / 3  # of the cube's side. Near its faces the volume is poorly determined
_FIRST_WEIGHT = 0.01  # of the brightness: where the search starts
_MAX_WEIGHT = 0.04  # likewise. A misfit that calls for more is uncorrected motion, which TV cannot remove.
_WEIGHT_FACTOR = 2.0  # between the weights that it tries
_PROFILE_WIDTHS = (1.0, 1.15)  # of a Gaussian slice profile, over the nominal thickness
_HELD_OUT_EVERY = 4  # slices
_INSIDE = 0.999  # of a pixel that lies in the cube, for it to count as wholly inside
_MIN_CROSSING_ANGLE = math.radians(45)  # between two stacks' normals, for the low-rank term to help

DataTermFactory = Callable[[Sequence[MrStack], Grid], LeastSquares]


def _cube(volume: Grid, interest: np.ndarray, thickness: float) -> Grid:
    """Return a cube of the volume, about the centroid of `interest`."""
    sides = list(volume.shape)
    size = float(np.clip(_SIDE_IN_SLICES * thickness / volume.spacing.mean(), *_SIDE_IN_VOXELS)) ** 3
    for left, axis in zip((3, 2, 1), np.argsort(volume.shape), strict=True):
        sides[axis] = min(round(size ** (1 / left)), sides[axis])
        size /= sides[axis]
    window = []
    for axis, side in enumerate(sides):
        profile = interest.sum(axis=tuple({0, 1, 2} - {axis}), dtype=np.float64) + 1e-30
        centre = np.average(np.arange(profile.size), weights=profile)
        first = int(np.clip(round(centre - side / 2), 0, profile.size - side))
        window.append(slice(first, first + side))
    return volume[tuple(window)]


def _unexplained(f: LeastSquares, data: np.ndarray) -> float:
    """Return the norm of the part of the data that an unregularized volume cannot fit."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    A = f.A
    roots = np.float32(1) if f.weights is None else np.sqrt(f.weights)
    weighted = LinearOperator(
        (data.size, math.prod(A.domain_shape)),
        lambda x: roots * A(x.reshape(A.domain_shape).astype(data.dtype)),
        lambda y: A.adjoint((roots * y).astype(data.dtype)).ravel(),
        dtype=data.dtype,
    )
    return lsqr(weighted, roots * data, atol=0, btol=0, iter_lim=_LSQR_ITERATIONS)[3]


class ValidationCube:
    """The part of the stacks on which weights are chosen. Its `noise` is that of a pixel of weight one."""

    def __init__(
        self, scans: Sequence[MrStack], volume: Grid, interest: np.ndarray, data_term: DataTermFactory, lowest: float
    ) -> None:
        self.data_term = data_term
        self.lowest = lowest
        self.volume = volume
        self.grid = _cube(volume, interest, scans[0].thickness)
        parts = (scan.near(self.grid, 0) for scan in scans) if self.grid.shape != volume.shape else scans
        self.scans = [self._inside(scan) for scan in parts if scan.values.size and scan.weights.any()]
        self.scans = [scan for scan in self.scans if scan.weights.any()] or list(scans)
        self.f = data_term(self.scans, self.grid)
        self.start = blend(self.scans, self.grid)[0]
        self.noise = math.sqrt(np.mean([image_noise(scan.values) ** 2 * scan.weights.max() for scan in self.scans]))
        self.misfit = self._misfit() if len(self.scans) > 1 else 0.0

    def _inside(self, scan: MrStack) -> MrStack:
        """Return the stack without the pixels that reach out of the cube."""
        if self.grid.shape == self.volume.shape:
            return scan
        inner = np.ones(self.grid.shape, scan.values.dtype)
        for axis in np.flatnonzero(np.less(self.grid.shape, self.volume.shape)):
            np.moveaxis(inner, axis, 0)[[0, -1]] = 0
        return replace(scan, weights=scan.weights * (scan.simulate(self.grid, inner)[0] > _INSIDE))

    def _misfit(self) -> float:
        """Return the level of white noise that would make the stacks disagree as much as they do."""
        f = self.f
        weights = 1 if self.f.weights is None else self.f.weights
        noise = np.random.default_rng(0).standard_normal(f.b.shape).astype(f.b.dtype)
        noise = noise / np.sqrt(weights + (weights == 0))
        return _unexplained(f, f.b - f.A(self.start)) / (_unexplained(f, noise) or math.inf)

    @property
    def disagrees(self) -> bool:
        """Whether the stacks disagree by more than their noise, as real ones do.

        GCV would take that for detail, since neighbouring pixels share it.
        """
        return self.misfit > _DISAGREEMENT_FACTOR * self.noise

    def _scored_weights(self) -> list[np.ndarray]:
        """Return each stack's weights within the ball at the cube's middle."""
        offsets = (np.indices(self.grid.shape).T + 0.5) / self.grid.shape - 0.5
        ball = (np.linalg.norm(offsets, axis=-1).T < _SCORED_RADIUS).astype(self.start.dtype)
        return [scan.weights * scan.simulate(self.grid, ball)[0] for scan in self.scans]

    def _by_held_out_stacks(self, regularizer: LowRankTv, options: Options) -> float:
        """Return the TV weight with which the other stacks best predict one that is held out."""
        pixel_weight = np.mean([scan.weights.max() for scan in self.scans])
        brightness = float(np.abs(self.start).mean() * pixel_weight * min(regularizer.spacing))  # in the weight's unit
        guess = _FIRST_WEIGHT * brightness
        scored = self._scored_weights()
        held_out = [k for k, weights in enumerate(scored) if weights.any()][:_MAX_HELD_OUT]
        with open_backend(options.get("device") or "cpu", self.start.dtype) as backend:
            folds = []
            for k in held_out:
                others = self.scans[:k] + self.scans[k + 1 :]
                problem = regularizer.problem(self.data_term(others, self.grid), guess, 0.0, Box(self.lowest))
                start = extended_blend(others, self.grid)[0]
                test = self.data_term([replace(self.scans[k], weights=scored[k])], self.grid)
                folds.append((Continuation(problem, backend, options.get("progress"), start), test))

            def error(weight: float) -> float:
                if weight > _MAX_WEIGHT * brightness:
                    return math.inf
                return sum(float(test.value_on(backend, run.solve(weight))) for run, test in folds)

            return search_weight(guess, error, _WEIGHT_FACTOR) if folds else guess

    def profile_width(self, regularizer: LowRankTv, tv_weight: float, options: Options) -> float:
        """Return the width of a Gaussian profile, over the nominal thickness, that best predicts held-out slices."""
        is_held_out = [(np.arange(len(scan.values)) % _HELD_OUT_EVERY == 1)[:, None, None] for scan in self.scans]
        pairs = list(zip(self.scans, is_held_out, strict=True))
        kept = [replace(scan, weights=scan.weights * ~held_out) for scan, held_out in pairs]
        tested = [replace(scan, weights=scan.weights * held_out) for scan, held_out in pairs]
        if not tv_weight or not all(scan.weights.any() for scan in (*kept, *tested)):
            return _PROFILE_WIDTHS[0]

        def data_term(scans: list[MrStack], width: float) -> LeastSquares:
            soft = [replace(scan, gaussian=True, thickness=width * scan.thickness) for scan in scans]
            return self.data_term(soft, self.grid)

        def error(width: float) -> float:
            problem = regularizer.problem(data_term(kept, width), tv_weight, 0.0, Box(self.lowest))
            with open_backend(options.get("device") or "cpu", self.start.dtype) as backend:
                volume = Continuation(problem, backend, options.get("progress"), self.start).solve(tv_weight)
                return float(data_term(tested, width).value_on(backend, volume))

        return min(_PROFILE_WIDTHS, key=error)

    def weights(self, regularizer: LowRankTv, options: Options) -> tuple[float, float]:
        """Return the weights of TV and of the nuclear norm."""
        if self.disagrees:
            tv = self._by_held_out_stacks(regularizer, options) if regularizer.tv is None else regularizer.tv
            return tv, regularizer.rank or 0.0

        # Where all slices are parallel the low-rank term would leave them as steps.
        normals = np.array([np.linalg.inv(scan.grid.affine)[0, :3] * scan.grid.spacing[0] for scan in self.scans])
        may_help = np.abs(normals @ normals.T).min() < math.cos(_MIN_CROSSING_ANGLE)
        return regularizer.choose(self.f, self.start, self.noise, self.volume.shape, options, may_help)
