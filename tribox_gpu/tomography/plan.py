"""From what is asked of an image to how it is made. Arrays, slices and slabs all go this way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..backend import Array, Backend, device_of, open_backend
from ..backend.arrays import as_shape, to_host
from ..diagnostics import warn
from ..models.parameter_selection import resumed_weights
from ..solvers.driver import Options, solve_with_hints
from ..solvers.pdhg.memory import USABLE
from ..solvers.result import Result
from .analysis import TRUNCATION_MESSAGE, Extent, SinogramStatistics, with_footprint
from .analytic import fdk, filtered_image, require_method, rows_for_fdk
from .geometry import CircularGeometry3D, Geometry3D, Trajectory
from .iterative import Bound, CtModel, VolumeModel, validated_weight, volume_model, with_coarse_start
from .priors import Prior, pushed_start, weight_for, with_rim
from .projectors import Projector, cut_up
from .sinogram import Sinogram

_FILTERED_VIEWS = 250  # what a few take while they are padded and transformed


@dataclass(frozen=True)
class Wishes:
    """A shape or a pixel size that is left out is settled by the data."""

    shape: int | Sequence[int] | None = None
    pixel_size: float | None = None
    engine: str = "auto"
    repair: bool = True  # without it the sample is taken to fit the detector
    window: str | None = None  # for filtered back projection, in place of a solve
    isotropic: bool = True
    lower: Bound = 0.0
    upper: Bound = None
    fills_corners: bool = False  # the grid was chosen for the sample, which may reach that far


@dataclass(frozen=True)
class Plan:
    """It holds no data, and can be sent to a worker. Each slice of a stack brings its own extent."""

    projector: Projector
    extent: Extent
    prior: Prior
    window: str | None
    plain_model: CtModel  # with no margin
    fills_corners: bool

    @property
    def is_volume(self) -> bool:
        return self.projector.geometry.is_3d

    @property
    def slices(self) -> range:
        return range(self.projector.image_shape[0] if self.is_volume else 1)

    @cached_property
    def model(self) -> CtModel:
        """With a margin, if the sample is wider than the image."""
        return self.plain_model.holding(self.extent, self.fills_corners)

    @cached_property
    def _volume(self) -> VolumeModel:
        return volume_model(self.model, self.extent)

    def rows_for(self, slices: range) -> range:
        """The detector rows that some slices of a volume need."""
        return rows_for_fdk(self.projector, slices) if self.window else self._volume.slab(slices).rows

    def data_for(self, statistics: SinogramStatistics, slices: range) -> Sinogram:
        if not self.is_volume:
            return statistics.data
        return statistics.rows(self.rows_for(slices)) if self.window else self._volume.slab(slices).data(statistics)

    def bytes_for(self, slices: range) -> float:
        """The least that they need on the device. The data may stay elsewhere."""
        if not self.window:
            return 4.0 * self._volume.footprint(self._volume.slab(slices)).streamed
        data = len(self.rows_for(slices)) * self.projector.geometry.bins * _FILTERED_VIEWS
        return 4.0 * (len(slices) * math.prod(self.projector.image_shape[1:]) + data)

    def fewest_slabs(self, slices: range, workers: int, memory: int) -> int:
        count = min(workers, len(slices))
        while (needed := max(map(self.bytes_for, cut_up(slices, count)))) > USABLE * memory:
            if count == len(slices):
                no_solve = "" if self.window else "--fbp, "
                raise MemoryError(
                    f"even one slice, with all that its rays meet, needs {needed / 1e9:.3g} GB, but a plan may take "
                    f"only {USABLE * memory / 1e9:.3g} GB, which is {USABLE:.0%} of the {memory / 1e9:.3g} GB that "
                    f"are free: use --bin, a larger --pixel-size, fewer --views, {no_solve}or a --device with more "
                    "memory"
                )
            count = min(count + 1 + count // 16, len(slices))
        return count

    def require_room(self, slices: range, slabs: int | None, memory: int) -> None:
        """For that many slabs, or if they are left open, for some number of them."""
        self.fewest_slabs(slices, len(slices), memory)
        if slabs is None:
            return
        needed = max(map(self.bytes_for, cut_up(slices, min(slabs, len(slices)))))
        if needed > memory:
            raise MemoryError(
                f"with --slabs {slabs} one needs {needed / 1e9:.3g} GB, but only {memory / 1e9:.3g} GB are free: "
                "leave that flag out, and as many are taken as fit"
            )

    def choose_weight(self, statistics: SinogramStatistics, options: Options) -> float:
        """From straightened data. A run that is resumed keeps the weight that it began with."""
        resumed = resumed_weights(options.get("checkpoint"))
        if resumed and resumed[0]:
            return resumed[0]
        if self.prior.attenuation:
            return weight_for(self.model, self.prior.attenuation, statistics.row, self.prior.binary_penalty)
        model = self.model
        if self.is_volume:
            slab = self._volume.slab_for_search(statistics)
            model = self._volume.model_of(slab)
            statistics = SinogramStatistics(slab.data(statistics), model.projector.geometry)
        values = statistics.data.values
        with open_backend(options.get("device") or device_of(values), values.dtype) as be:
            return validated_weight(be, model, statistics, options.get("progress"))

    def model_for(self, slices: range, extent: Extent | None = None) -> CtModel:
        if self.is_volume:
            return self._volume.model_of(self._volume.slab(slices))
        return self.model if extent is None else self.plain_model.holding(extent)

    def filtered(self, be: Backend, slices: range, values: Array, extent: Extent, progress: bool | None) -> Array:
        """`values` are the `data_for` those slices, with masked ones filled in."""
        assert self.window
        if extent.truncated:
            warn(
                "truncation",
                f"{TRUNCATION_MESSAGE}, so the projections are padded. Values near the edge of the field of view "
                "are uncertain",
                corrected=True,
            )
        if self.is_volume:
            return fdk(be, values, self.projector, slices, self.window, extent, progress)
        return filtered_image(be, be.array(values), self.projector, self.window, extent)

    def projected(self, model: CtModel, x: Array, row: int, device: str) -> np.ndarray | None:
        """One detector row of the projections of an x that still has its margins, if that is all that it sees."""
        A = model.projector
        geometry = self.projector.geometry
        if not isinstance(geometry, Geometry3D):
            return A(x)
        if A.range_shape[0] < geometry.angles.size or (isinstance(geometry, Trajectory) and any(model.margins[0])):
            return None
        one_row = Projector(geometry.cropped(range(row, row + 1)), A.image_shape, A.pixel_size)
        with open_backend(device, x.dtype) as be:
            return to_host(one_row.with_source_at(A.source_slice)(be.array(x)))[:, 0]


def make_plan(statistics: SinogramStatistics, wishes: Wishes, prior: Prior, offset_detector: bool = False) -> Plan:
    """`offset_detector` is for a stack, in which another row may be seen so."""
    geometry = statistics.geometry
    if wishes.window:
        require_method(geometry)
    extent = statistics.extent if wishes.repair else Extent()
    is_wide = wishes.repair and (extent.offset_detector or offset_detector)
    shape, pixel_size = geometry.grid(wishes.shape, wishes.pixel_size, is_wide)
    if isinstance(geometry, Trajectory):
        extent = with_footprint(extent, geometry, shape[0] * pixel_size)
    elif isinstance(geometry, CircularGeometry3D) and (wishes.shape is None or len(as_shape(wishes.shape)) == 2):
        shape = (_slices_needed(geometry, extent, shape[0], pixel_size), *shape[1:])
    projector = Projector(geometry, shape, pixel_size, wishes.engine)
    solved = Prior() if wishes.window else prior  # filtered back projection ignores even a support that does not fit
    model = solved.model(projector, wishes.isotropic, wishes.lower, wishes.upper)
    return Plan(projector, extent, prior, wishes.window, model, wishes.fills_corners)


def smallest_plan(geometry: Geometry3D, wishes: Wishes) -> Plan:
    """That of a tiny sample. It needs no data, and a volume's true plan takes at least as much memory."""
    if wishes.window:
        require_method(geometry)
    projector = Projector(geometry, *geometry.grid(wishes.shape, wishes.pixel_size), wishes.engine)
    model = Prior().model(projector, wishes.isotropic, wishes.lower, wishes.upper)
    return Plan(projector, Extent(radius=projector.pixel_size), Prior(), wishes.window, model, False)


def _slices_needed(geometry: CircularGeometry3D, extent: Extent, slices: int, pixel_size: float) -> int:
    """A volume is centred on the plane of the source. If the detector is not, it may see the sample further out."""
    is_off_centre = abs(geometry.row_offset) > geometry.rows / 50
    if is_off_centre and extent.heights[geometry.row_offset > 0] > slices * pixel_size / 2:
        return slices + 2 * round(abs(geometry.row_offset) / geometry.rows_per_slice(pixel_size))
    return slices


def solve_model(model: CtModel, data: Sinogram, weight: float, options: Options, wants_gap: bool = False) -> Result:
    """The result has the model's margins."""
    model = with_rim(model, data)
    problem = model.problem(data, weight)
    hints = model.hints(wants_gap)
    if options.get("x0") is None:
        if model.pushed_to:
            hints = replace(hints, initialiser=partial(pushed_start, model, data, weight))
        elif options.get("method", "auto") == "auto":
            hints = with_coarse_start(hints, model, data, weight, options.get("progress"))
    return solve_with_hints(problem, hints, **options)
