"""From a raw slice to an image, by settings that all slices of a scan share."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from ..backend import Array, open_backend
from ..backend.arrays import number
from ..io.images import Image
from ..solvers.driver import Options
from ..solvers.result import Result
from ..tomography import AnyGeometry, Geometry, Plan, Sinogram, fbp, solve_model
from ..tomography.alignment import Consistency
from ..tomography.preparation import (
    bin_detector,
    binned,
    checked_integrals,
    chosen_views,
    line_integrals,
    select_views,
    straightened,
    suppress_rings,
)
from ..tomography.survey import Survey, measure_extent
from ..tomography.tv import CtModel
from .knowledge import plan_by
from .settings import Settings, as_slice
from .source import RawSlice


def integrals(raw: RawSlice, s: Settings) -> Sinogram:
    if s.data == "integrals":
        return checked_integrals(raw.values, s.air_bins, s.repairs)
    return line_integrals(
        raw.values, raw.flat, raw.dark, air_bins=s.air_bins, statistical=s.statistical, repair=s.repairs
    )


def _kept_views(geometry: Geometry, s: Settings) -> np.ndarray:
    views: Any = as_slice(s.views, "views") if isinstance(s.views, str) else s.views
    return chosen_views(views, geometry.angles.size)


def reduce(data: Sinogram, geometry: Geometry, s: Settings) -> tuple[Sinogram, Geometry]:
    geometry = geometry.replace(offset=s.offset)
    if s.rings:
        data = suppress_rings(data, s.rings)
    if s.views is not None:
        data, geometry = select_views(data, geometry, _kept_views(geometry, s))
    return bin_detector(data, geometry, s.bin)


def reduced_geometry(geometry: AnyGeometry, s: Settings) -> AnyGeometry:
    """That of the data after `reduce`, given one with the offset."""
    if s.views is not None:
        geometry = geometry.with_angles(geometry.angles[_kept_views(geometry, s)])
    return binned(geometry, s.bin)


def solve_by(s: Settings, model: CtModel, data: Sinogram, device: str, **given: Any) -> Result:
    """The result has the model's margins."""
    options = cast(Options, given)
    if s.max_iter is not None:
        options["max_iter"] = s.max_iter
    options.update({"method": s.method, "tol": s.tol, "device": device})
    return solve_model(model, data, number(s.weight, "weight"), options)


class Recipe:
    """Settings with a number for the offset, and the projector that goes with them. It can be sent to a worker."""

    def __init__(self, settings: Settings, geometry: Geometry, plan: Plan | None = None) -> None:
        self.settings, self.geometry = settings, geometry
        self.consistency: Consistency | None = None  # of the row that it was calibrated on
        self.offset = number(settings.offset, "offset")
        reduced = reduced_geometry(geometry.replace(offset=self.offset), settings)
        blank = Survey(Sinogram(np.zeros(reduced.sinogram_shape, np.float32)), reduced)
        self.plan = plan or plan_by(settings, blank)
        self.projector = self.plan.projector

    @property
    def weight(self) -> float:
        return number(self.settings.weight, "weight")

    def prepare(self, raw: RawSlice) -> Sinogram:
        s = self.settings
        return straightened(reduce(integrals(raw, s), self.geometry, s)[0], s.curve)

    def filtered(self, data: Sinogram, device: str) -> Array:
        A = self.projector
        with open_backend(device, np.float32) as be:
            there = Sinogram(be.array(data.values), data.weights)
            return fbp(there, A.geometry, A.domain_shape, A.pixel_size, repair=self.settings.repairs)

    def model_for(self, slices: Sequence[Sinogram]) -> CtModel:
        """With a margin, if the sample is wider than the image in any of them."""
        if not self.settings.repairs:
            return self.plan.model
        extents = (measure_extent(data, self.projector.geometry) for data in slices)
        return self.plan.model_for(range(1), max(extents, key=lambda extent: extent.reach))

    @property
    def shares_work(self) -> bool:
        """Whether slices gain from being solved together."""
        s = self.settings
        return s.engine == "native" and s.method == "auto" and not s.fbp and not s.one_material

    def placed(self, values: np.ndarray, row_step: int = 1) -> Image:
        """A slice or a stack of them, centred on the axis."""
        size, (rows, columns) = self.projector.pixel_size, values.shape[-2:]
        thickness = row_step * (self.settings.row_height or self.geometry.bin_width) / self.geometry.magnification
        axes = [[0, -size, 0, 0], [size, 0, 0, 0]]
        axes.insert(2 if values.ndim == 2 else 0, [0, 0, thickness, 0])
        corner = [-size * (columns - 1) / 2, size * (rows - 1) / 2, 0, 1]
        return Image(values, np.array([*axes, corner], float).T, self.settings.unit or "pixel")
