"""A model's problem on a coarser grid, as a start for the real one."""

import math
from dataclasses import replace

import numpy as np

from ...backend import Array, Shape
from ...backend.arrays import to_host
from ...errors import findings
from ...operators.resample import Separable, profile_matrix
from ...solvers.driver import solve
from ...solvers.problem import Problem
from ...solvers.result import Result
from ..preparation import bin_detector, select_views
from ..projectors import Projector
from ..sinogram import Sinogram
from .model import CtModel
from .weight import rays_per_pixel

_VIEWS = 120
_VIEWS_TO_A_STAGE = 4000  # projected, over all its passes
_WIDEST_UNSEEN = 45  # degrees, beyond which a solve spends most of its passes on broad shapes that no view sees
_SMALLEST_HALVED = 192  # pixels a side
_COARSE_TOL, _MOST_COARSE_PASSES = 7e-4, 150
_AGE = 25  # passes, by which a run from such a start counts as older in the stopping test


def _resampling(given: Shape, wanted: Shape, step: float) -> Separable:
    """Between two grids with one centre."""
    centres = ((np.arange(n) - (n - 1) / 2) * step + (m - 1) / 2 for m, n in zip(given, wanted, strict=True))
    return Separable(
        [profile_matrix(places.clip(0, m - 1), m, max(step, 1)) for places, m in zip(centres, given, strict=True)]
    )


class Small:
    """With pixels that are `factor` times as wide."""

    def __init__(self, model: CtModel, data: Sinogram, weight: float, factor: int, views: int = _VIEWS) -> None:
        A = model.projector
        bins_to_a_pixel = math.floor(factor * A.pixel_size * A.geometry.magnification / A.geometry.bin_width + 0.01)
        self.binning = min(max(bins_to_a_pixel, 1), *A.range_shape[1:])
        data, geometry = select_views(data, A.geometry, min(A.geometry.angles.size, views))
        self.data, geometry = bin_detector(data, geometry, self.binning)
        shape = tuple(-(-side // factor) for side in A.image_shape)
        source_slice = shape[0] / 2 + (A.source_slice - A.image_shape[0] / 2) / factor
        self.projector = Projector(geometry, shape, factor * A.pixel_size).with_source_at(source_slice)
        shrink = _resampling(A.image_shape, shape, factor)
        self.enlarge = _resampling(shape, A.image_shape, 1 / factor)
        lower, upper = (
            shrink(np.broadcast_to(to_host(bound), A.image_shape)) if np.ndim(bound) else bound
            for bound in (model.box.lower, model.box.upper)
        )
        self.model = CtModel(self.projector, model.isotropic, lower, upper, None)
        self.model.pushed_to = model.pushed_to
        self.weight = weight * rays_per_pixel(self.projector) / rays_per_pixel(A)
        self._last: Result | None = None

    def stage(self, push: float, device: str | None = None) -> Array:
        self.model.push = push
        passes = max(_VIEWS_TO_A_STAGE // len(self.data.values), 40)
        problem = self.model.problem(self.data, self.weight)
        problem.wants_gap = False
        self._last = solve(problem, tol=0, max_iter=passes, x0=self._last, progress=False, device=device)
        return self._last.x

    def misfit(self, x: np.ndarray) -> float:
        """As a share of the data, which must be on the host."""
        values, weights = self.data.values, self.data.weights
        return math.sqrt(
            np.average((self.projector(x) - values) ** 2, weights=weights) / np.average(values**2, weights=weights)
        )


def coarse_start(problem: Problem, model: CtModel, data: Sinogram, weight: float, device: str | None) -> Result | None:
    """For the model's `problem`, from half the grid, if the scan has a short range of angles. Other scans converge no
    sooner from it. The dual variables come along, since without them the first passes would undo much of the start."""
    A = model.projector
    is_one_slice = data.values.ndim == 2
    if not is_one_slice or min(A.image_shape) < _SMALLEST_HALVED or A.geometry.unseen_degrees < _WIDEST_UNSEEN:
        return None
    if not weight:  # nothing would take out again what a start puts where no view sees it
        return None
    small = Small(model, data, weight, 2, views=len(data.values))
    coarse = small.model.problem(small.data, small.weight)
    coarse.wants_gap = False
    x0 = coarse_start(coarse, small.model, small.data, small.weight, device)
    with findings():  # it need not converge
        result = solve(coarse, tol=_COARSE_TOL, max_iter=_MOST_COARSE_PASSES, x0=x0, progress=False, device=device)
    problem.age_of_start = _AGE
    field = to_host(small.enlarge(result._warm["y0"])) * (weight / small.weight)
    wide_bins = np.minimum(np.arange(A.geometry.bins) // small.binning, small.projector.geometry.bins - 1)
    misfit = to_host(result._warm["y1"])[:, wide_bins]
    return replace(result, x=small.enlarge(result.x), _warm={"y0": field, "y1": misfit})
