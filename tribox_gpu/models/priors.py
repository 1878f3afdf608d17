"""Total variation and low rank together, for any data term, with weights given or chosen."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from ..backend import Array, Shape, backend_for
from ..backend.arrays import to_host
from ..functions.base import Function
from ..functions.constraints import Box
from ..functions.least_squares import LeastSquares
from ..functions.nuclear import Nuclear
from ..operators.algebra import Stack
from ..operators.resample import Separable
from ..solvers.driver import Options, solve
from ..solvers.problem import Problem
from ..solvers.result import Result
from .denoise import total_variation
from .weights import Weights, choose_weights, is_auto, resumed_weights

_SAMPLE_SIZE = 2**19  # pixels, on which the weights for a larger image are chosen
_THINNEST = 24
Window = tuple[slice, ...]  # empty for the whole image


def _rank_scale(shape: Shape) -> float:
    """The nuclear norm's pull on a pixel falls with the root of an unfolding's longer side."""
    return math.sqrt(np.mean([max(side, math.prod(shape) // side) for side in shape]))


def _window(start: Array) -> Window:
    """A slab across the whole image, so that it has its share of background, where there is most to see."""
    axis = int(np.argmax(start.shape))
    thickness = max(_SAMPLE_SIZE * start.shape[axis] // start.size, _THINNEST)
    if 2 * thickness >= start.shape[axis]:
        return ()
    with backend_for(start):
        spread = to_host(start.std(axis=tuple(k for k in range(start.ndim) if k != axis)))
    first = int(np.convolve(spread, np.ones(thickness), "valid").argmax())
    return tuple(slice(first, first + thickness) if k == axis else slice(None) for k in range(start.ndim))


def _sample(f: LeastSquares, start: Array) -> tuple[LeastSquares, Window]:
    """The data that depend on a part of the image alone, and that part. Only separable operators can be cut."""
    parts = f.A.parts if isinstance(f.A, Stack) else [f.A]
    operators, window = [part for part in parts if isinstance(part, Separable)], _window(start)
    if len(operators) < len(parts) or not window:
        return f, ()
    cut, places, first = [], [], 0
    for A in operators:
        inner = [matrix[:, part] for matrix, part in zip(A.matrices, window, strict=True)]
        rows = [
            np.flatnonzero(some.sum(axis=1) > 0.999 * whole.sum(axis=1))
            for some, whole in zip(inner, A.matrices, strict=True)
        ]
        if all(map(len, rows)):
            cut.append(Separable([matrix[kept] for matrix, kept in zip(inner, rows, strict=True)]))
            places.append(first + np.ravel_multi_index(np.ix_(*rows), A.range_shape))
        first += math.prod(A.range_shape)
    if not cut:
        return f, ()
    small = Stack(cut) if isinstance(f.A, Stack) else cut[0]
    with backend_for(f.b) as be:
        index = be.array(np.concatenate(places, axis=None).reshape(small.range_shape), np.int64)
        weights = None if f.weights is None else be.array(f.weights).reshape(-1)[index]
        if weights is not None and not float(weights.max()):
            return f, ()
        return LeastSquares(small, f.b.reshape(-1)[index], weights), window


class Priors:
    """The image is zero outside `inside`, if that is given."""

    def __init__(
        self,
        rank_weight: float | str,
        tv_weight: float | str,
        spacing: Sequence[float],
        isotropic: bool,
        inside: np.ndarray | None = None,
    ) -> None:
        self.rank = None if is_auto(rank_weight, "rank_weight") else float(rank_weight)
        self.tv = None if is_auto(tv_weight, "tv_weight") else float(tv_weight)
        self.spacing, self.isotropic, self.inside = spacing, isotropic, inside

    def problem(self, f: LeastSquares, tv: float, rank: float, window: Window = ()) -> Problem:
        shape = f.A.domain_shape
        unfoldings = [0] if len(shape) == 2 else [0, 1, 2]
        others: list[Function | None] = [Nuclear(rank / len(unfoldings), axis) for axis in unfoldings if rank]
        if self.inside is not None:
            limit = np.where(self.inside[window], np.float32("inf"), 0)
            others.insert(0, Box(-limit, limit))
        g, *nuclear = others or [None]
        h, B = total_variation(shape, tv, self.isotropic, self.spacing)
        return Problem(f, g, [h, *nuclear], [B, *[None] * len(nuclear)])

    def _weights(
        self, f: LeastSquares, start: Array, noise: Callable[[], float], options: Options
    ) -> tuple[float, float]:
        if self.tv is not None and self.rank is not None:
            return self.tv, self.rank
        if resumed := resumed_weights(options.get("checkpoint")):
            rank = sum(resumed[1:])
            return resumed[0] if self.tv is None else self.tv, rank if self.rank is None else self.rank

        sample, window = _sample(f, start)

        def pose(data_term: LeastSquares, weights: Weights) -> Problem:
            return self.problem(data_term, weights.tv, weights.rank * _rank_scale(data_term.A.domain_shape), window)

        scale = _rank_scale(start.shape)
        given = None if self.rank is None else self.rank / scale
        found = choose_weights(pose, sample, start[window], noise(), min(self.spacing), self.tv, given, options)
        return found.tv, found.rank * scale if self.rank is None else self.rank

    def solve(self, f: LeastSquares, start: Array, noise: Callable[[], float], options: Options) -> Result:
        """`noise` is asked only if a weight must be chosen."""
        started = time.perf_counter()
        tv, rank = self._weights(f, start, noise, options)
        searched = time.perf_counter() - started
        if options.get("x0") is None:
            options["x0"] = start
        result = solve(self.problem(f, tv, rank), **options)
        result.weight, result.rank_weight, result.seconds = tv, rank, result.seconds + searched
        return result
