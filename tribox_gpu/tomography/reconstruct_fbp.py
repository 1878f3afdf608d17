"""fbp: on arrays and batches, and as a layer of a network."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..backend import Array, backend_for
from ..backend.arrays import real_array
from ..backend.tensors import is_differentiated, is_tensor, takes_tensors, untraced
from ..diagnostics import warn
from ..operators.autograd import applied
from .analysis import TRUNCATION_MESSAGE, SinogramStatistics
from .analytic import WINDOWS, filtered_adjoint
from .geometry import Geometry, require_geometry
from .plan import Plan, Wishes, make_plan
from .priors import Prior
from .sinogram import Sinogram, as_sinogram, part_of


class _Filtering:
    """The first sinogram settles the grid. If it is `linear`, that one settles all that depends on the data."""

    def __init__(self, geometry: Geometry, wishes: Wishes, linear: bool) -> None:
        self.geometry = geometry
        self.wishes = wishes
        self.linear = linear
        self.plan: Plan | None = None

    def _image(self, sinogram: Sinogram, finite: bool) -> Array:
        statistics = SinogramStatistics(as_sinogram(sinogram, self.geometry, finite), self.geometry)
        if self.plan is None or (self.wishes.repair and not self.linear):
            self.plan = make_plan(statistics, self.wishes, Prior())
            self.wishes = replace(
                self.wishes, shape=self.plan.projector.image_shape, pixel_size=self.plan.projector.pixel_size
            )
        if self.linear and self.plan.extent.truncated:
            warn(
                "truncation",
                f"{TRUNCATION_MESSAGE}. The projections are not padded, because padding is not linear and so has "
                "no adjoint. "
                "Pass repair=False to accept that",
                corrected=False,
            )
            self.plan = replace(self.plan, extent=replace(self.plan.extent, truncated=False))
        plan = self.plan
        values = plan.data_for(SinogramStatistics(Sinogram(statistics.values), self.geometry), plan.slices).values
        with backend_for(values) as be:
            return plan.filtered(be, plan.slices, values, plan.extent, progress=False)

    def forward(self, sinograms: Array | Sinogram) -> Array:
        given = sinograms if isinstance(sinograms, Sinogram) else Sinogram(sinograms)
        values = real_array(given.values, "the sinogram", finite=False)
        one = self.geometry.sinogram_shape
        batch = values.shape[: -len(one)] if values.shape[-len(one) :] == one else ()
        if not batch:
            return self._image(given, not self.linear)
        with backend_for(values) as be:
            weights = None if given.weights is None else be.array(real_array(given.weights, "the sinogram's weights"))
            weights = None if weights is None else be.xp.broadcast_to(weights, values.shape)
            items = Sinogram(values, weights).reshaped((-1, *one))
            images = be.xp.stack([self._image(part_of(items, (k,)), not self.linear) for k in range(len(items.values))])
        return images.reshape(*batch, *images.shape[1:])

    def adjoint(self, images: Array) -> Array:
        assert self.plan and self.plan.window
        images = real_array(images, "the gradient", finite=False)
        grid = self.plan.projector
        with backend_for(images) as be:
            items = images.reshape(-1, *grid.image_shape)
            sinograms = [filtered_adjoint(be, image, grid, self.plan.window, self.plan.extent) for image in items]
            return be.xp.stack(sinograms).reshape(*images.shape[: -len(grid.image_shape)], *grid.range_shape)


@takes_tensors
def _fbp(sinogram: Array | Sinogram, filtering: _Filtering) -> Array:
    return filtering.forward(sinogram)


@untraced
def fbp(
    sinogram: Array | Sinogram,
    geometry: Geometry,
    shape: int | Sequence[int] | None = None,
    pixel_size: float | None = None,
    window: str = "ramp",
    *,
    repair: bool = True,
) -> Any:
    """The filtered back projection, on the grid that `reconstruct_ct` would use. For a ConeBeam it is FDK.

    `window` is "ramp", "shepp-logan" or "hann". Views may be uneven, and a fan or cone's scan may be short.
    `repair` allows for a sample that is wider than the detector, and for a full turn with the axis near its edge.
    Leading axes are a batch. A PyTorch tensor joins autograd; a wide sample is then not padded, as that is not linear.
    """
    require_geometry(geometry)
    if window not in WINDOWS:
        raise ValueError(f"window must be one of {', '.join(WINDOWS)}, not {window!r}")
    wishes = Wishes(shape, pixel_size, "native", repair, window)
    if not is_tensor(sinogram):
        return _fbp(sinogram, _Filtering(geometry, wishes, linear=False))
    filtering = _Filtering(geometry, wishes, is_differentiated(sinogram))
    return applied(sinogram, filtering.forward, filtering.adjoint)
