"""Low-rank total variation (LRTV), for any data term, with given or automatic weights.

See Shi and others, IEEE TMI 34, 2015.
"""

import math
import time
from collections.abc import Sequence

import numpy as np

from ..backend import Array, Shape, backend_for
from ..backend.arrays import to_host
from ..functions.base import Function
from ..functions.constraints import Box
from ..functions.least_squares import LeastSquares
from ..functions.nuclear import Nuclear
from ..models.denoising import total_variation
from ..models.parameter_selection import Weights, choose_weights, is_auto, resumed_weights
from ..noise import image_noise
from ..operators.resample import Separable
from ..solvers.driver import Options, solve
from ..solvers.problem import Problem
from ..solvers.result import Result

_SAMPLE_SIZE = 2**19  # pixels, on which the weights for a larger image are chosen
_MIN_SLAB = 24  # pixels across the slab on which they are chosen
_INSIDE = 0.999  # of a datum's weights that lie in the slab, for it to count as wholly inside
Window = tuple[slice, ...]  # empty for the whole image


def _rank_scale(shape: Shape) -> float:
    """Return the square root of an unfolding's longer side. The nuclear norm's effect on a pixel falls with that."""
    return math.sqrt(np.mean([max(side, math.prod(shape) // side) for side in shape]))


def _window(start: Array) -> Window:
    """Return the slab with the most contrast. It runs across the whole image, so that it includes some background."""
    axis = int(np.argmax(start.shape))
    thickness = max(_SAMPLE_SIZE * start.shape[axis] // start.size, _MIN_SLAB)
    if 2 * thickness >= start.shape[axis]:
        return ()
    with backend_for(start):
        spread = to_host(start.std(axis=tuple(k for k in range(start.ndim) if k != axis)))
    first = int(np.convolve(spread, np.ones(thickness), "valid").argmax())
    return tuple(slice(first, first + thickness) if k == axis else slice(None) for k in range(start.ndim))


def _sample(f: LeastSquares, start: Array) -> tuple[LeastSquares, Window]:
    """Return the data that depend only on that slab of the image, and the slab."""
    assert isinstance(f.A, Separable)
    if not (window := _window(start)):
        return f, ()
    inner = [matrix[:, part] for matrix, part in zip(f.A.matrices, window, strict=True)]
    rows = [
        np.flatnonzero(in_slab.sum(axis=1) > _INSIDE * whole.sum(axis=1))
        for in_slab, whole in zip(inner, f.A.matrices, strict=True)
    ]
    if not all(map(len, rows)):
        return f, ()
    with backend_for(f.b) as backend:
        index = backend.array(np.ravel_multi_index(np.ix_(*rows), f.A.range_shape), np.int64)
        weights = None if f.weights is None else backend.array(f.weights).reshape(-1)[index]
        if weights is not None and not float(weights.max()):
            return f, ()
        small = Separable([matrix[kept] for matrix, kept in zip(inner, rows, strict=True)])
        return LeastSquares(small, f.b.reshape(-1)[index], weights), window


class LowRankTv:
    """The regularizer tv_weight TV(x) + rank_weight ||x||_*. A weight that is None is still to be chosen."""

    def __init__(
        self, rank_weight: float | str, tv_weight: float | str, spacing: Sequence[float], isotropic: bool
    ) -> None:
        self.rank = None if is_auto(rank_weight, "rank_weight") else float(rank_weight)
        self.tv = None if is_auto(tv_weight, "tv_weight") else float(tv_weight)
        self.spacing = spacing
        self.isotropic = isotropic

    def problem(self, f: LeastSquares, tv: float, rank: float, bounds: Box | None = None) -> Problem:
        """Return the problem for a data term. A volume's nuclear norm is the mean over its three unfoldings."""
        shape = f.A.domain_shape
        unfoldings = [0] if len(shape) == 2 else [0, 1, 2]
        others: list[Function | None] = [Nuclear(rank / len(unfoldings), axis) for axis in unfoldings if rank]
        if bounds:
            others.insert(0, bounds)
        g, *nuclear = others or [None]
        h, B = total_variation(shape, tv, self.isotropic, self.spacing)
        return Problem(f, g, [h, *nuclear], [B, *[None] * len(nuclear)])

    def known_weights(self, options: Options) -> tuple[float, float] | None:
        """Return the weights of TV and of the nuclear norm, if they were given or a checkpoint has them."""
        if self.tv is not None and self.rank is not None:
            return self.tv, self.rank
        if resumed := resumed_weights(options.get("checkpoint")):
            rank = sum(resumed[1:])
            return resumed[0] if self.tv is None else self.tv, rank if self.rank is None else self.rank
        return None

    def choose(
        self, f: LeastSquares, start: Array, noise: float, whole: Shape, options: Options, rank_may_help: bool
    ) -> tuple[float, float]:
        """Choose the weights for an image of the shape `whole`, from a sample of it."""

        def make_problem(data_term: LeastSquares, weights: Weights) -> Problem:
            return self.problem(data_term, weights.tv, weights.rank * _rank_scale(start.shape))

        given = None if self.rank is None else self.rank / _rank_scale(whole)
        found = choose_weights(make_problem, f, start, noise, min(self.spacing), self.tv, given, options, rank_may_help)
        return found.tv, found.rank * _rank_scale(whole) if self.rank is None else self.rank

    def solve(self, f: LeastSquares, start: Array, options: Options, rank_may_help: bool) -> Result:
        """Choose the weights that are missing, and solve. The operator of f must be separable."""
        started = time.perf_counter()
        weights = self.known_weights(options)
        if weights is None:
            sample, window = _sample(f, start)
            weights = self.choose(sample, start[window], image_noise(f.b), start.shape, options, rank_may_help)
        search_seconds = time.perf_counter() - started
        if options.get("x0") is None:
            options["x0"] = start
        result = solve(self.problem(f, *weights), **options)
        result.weight, result.rank_weight = weights
        result.seconds += search_seconds
        return result
