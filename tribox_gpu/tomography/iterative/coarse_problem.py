"""A model's problem on a coarser grid, as a start for the real one."""

import math

import numpy as np

from ...backend import Array, Backend, Shape
from ...backend.arrays import assign, to_host
from ...operators.resample import Separable, profile_matrix
from ...solvers.driver import solve_with_hints
from ...solvers.result import Result
from ..preprocessing import bin_detector, select_views
from ..projectors import Projector
from ..sinogram import Sinogram
from .regularization_weight import rays_per_pixel
from .tv import CtModel

_VIEWS = 120
_VIEWS_TO_A_STAGE = 4000  # projected, over all its passes


def _resampling(given: Shape, wanted: Shape, step: float) -> Separable:
    """Between two grids with one centre."""
    centres = ((np.arange(n) - (n - 1) / 2) * step + (m - 1) / 2 for m, n in zip(given, wanted, strict=True))
    return Separable(
        [profile_matrix(places.clip(0, m - 1), m, max(step, 1)) for places, m in zip(centres, given, strict=True)]
    )


def _smaller(shape: Shape, factor: int) -> Shape:
    return tuple(-(-side // factor) for side in shape)


def _shrunk(bound: float | Array, factor: int, endless: float) -> float | Array:
    """Infinite values stay out of the product, whose zeros would turn them into NaN."""
    if not np.ndim(bound):
        return bound
    values = to_host(bound)
    shrink = _resampling(values.shape, _smaller(values.shape, factor), factor)
    is_free = values == endless
    return np.where(shrink(is_free.astype(np.float32)) > 0, endless, shrink(np.where(is_free, 0, values)))


class Small:
    """With pixels that are `factor` times as wide."""

    def __init__(self, model: CtModel, data: Sinogram, weight: float, factor: int, views: int = _VIEWS) -> None:
        A = model.projector
        bins_to_a_pixel = math.floor(factor * A.pixel_size * A.geometry.magnification / A.geometry.bin_width + 0.01)
        self.binning = min(max(bins_to_a_pixel, 1), *A.range_shape[1:])
        data, geometry = select_views(data, A.geometry, min(A.geometry.angles.size, views))
        self.data, geometry = bin_detector(data, geometry, self.binning)
        shape = _smaller(A.image_shape, factor)
        source_slice = shape[0] / 2 + (A.source_slice - A.image_shape[0] / 2) / factor
        self.projector = Projector(geometry, shape, factor * A.pixel_size).with_source_at(source_slice)
        self.enlarge = _resampling(shape, A.image_shape, 1 / factor)
        lower = _shrunk(model.box.lower, factor, -math.inf)
        upper = _shrunk(model.box.upper, factor, math.inf)
        if np.any(lower > upper):  # by rounding, where the two meet
            lower = np.minimum(lower, upper)
        self.model = CtModel(self.projector, model.isotropic, lower, upper, None)
        self.model.pushed_to = model.pushed_to
        self.weight = weight * rays_per_pixel(self.projector) / rays_per_pixel(A)
        self._last: Result | None = None

    def stage(self, push: float, device: str | None = None) -> Array:
        self.model.push = push
        passes = max(_VIEWS_TO_A_STAGE // len(self.data.values), 40)
        problem = self.model.problem(self.data, self.weight)
        self._last = solve_with_hints(
            problem, self.model.hints(), tol=0, max_iter=passes, x0=self._last, progress=False, device=device
        )
        return self._last.x

    def enlarge_into(self, be: Backend, out: Array, x: Array) -> None:
        assign(out, self.enlarge(be.array(x)))

    def misfit(self, x: np.ndarray) -> float:
        """As a share of the data, which must be on the host."""
        values = self.data.values
        weights = self.data.weights
        return math.sqrt(
            np.average((self.projector(x) - values) ** 2, weights=weights) / np.average(values**2, weights=weights)
        )
