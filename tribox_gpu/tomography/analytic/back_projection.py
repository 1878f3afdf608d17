"""Filtered back projection, and its adjoint."""

import math
from collections.abc import Iterator

import numpy as np

from ...backend import Array, Backend
from ...backend.memmap import let_go
from ...solvers.console import Bar
from ..analysis import Extent
from ..geometry import CircularGeometry, CircularGeometry3D, Geometry, Geometry3D, as_circular
from ..projectors import VIEWS_AT_ONCE, ConeEngine, Projector, Reach, cone_engine
from .filtering import Filter


def require_method(geometry: Geometry) -> None:
    if geometry.circle is None:
        raise ValueError(
            "filtered back projection has no method for these poses, only for one circle about z, whose upright "
            "detector may shift: solve with reconstruct_ct, or leave --fbp out"
        )


def _smearing(be: Backend, geometry: CircularGeometry, pixel_size: float) -> tuple[Array, float, float, float]:
    turns = be.array(np.stack([np.cos(geometry.angles), np.sin(geometry.angles)], axis=1))
    to_bins = pixel_size * geometry.magnification / geometry.bin_width
    return turns, to_bins, pixel_size / geometry.source_distance, (geometry.bins + 1) / 2 - geometry.offset


def filtered_image(be: Backend, values: Array, grid: Projector, window: str, extent: Extent) -> Array:
    views = Filter(be, values, as_circular(grid.geometry), window, extent)
    count, bins = views.geometry.sinogram_shape
    rows, columns = grid.domain_shape
    be.require_memory((rows * columns + 4 * count * views.size) * values.itemsize, "filtered back projection")
    filtered = be.zeros((count, bins + 3))
    image = be.zeros((rows, columns))
    filtered[:, 1 : bins + 1] = views.filtered()
    be.kernels.pixel_backproject(
        image, filtered, *_smearing(be, views.geometry, grid.pixel_size), count, bins, columns, image.size
    )
    return image


def rows_for_fdk(grid: Projector, slices: range) -> range:
    assert isinstance(grid.geometry, Geometry3D)
    if not isinstance(grid.geometry, CircularGeometry3D):
        return range(grid.geometry.rows)
    corner = math.hypot(*grid.domain_shape[1:]) * grid.pixel_size / 2
    spare = 3 if grid.geometry.slant else 1  # rows that interpolation reads
    return Reach(grid.geometry, grid.pixel_size, grid.source_slice, corner).rows_meeting(slices, spare)


def _fdk_runs(
    be: Backend, values: Array, grid: Projector, slices: range, window: str, extent: Extent
) -> Iterator[tuple[Filter, ConeEngine, slice]]:
    """A few views at a time."""
    assert isinstance(grid.geometry, Geometry3D)
    if not (rows := rows_for_fdk(grid, slices)):
        return
    geometry = grid.geometry.cropped(rows)
    circle = geometry.circle
    assert isinstance(circle, CircularGeometry3D)
    views = Filter(be, values, circle, window, extent)
    shape = (len(slices), *grid.domain_shape[1:])
    source_slice = grid.source_slice - slices.start
    engine = cone_engine(be, geometry.widened(*views.margins), shape, grid.pixel_size, source_slice, filtered=True)
    for first in range(0, len(values), VIEWS_AT_ONCE):
        some = slice(first, first + VIEWS_AT_ONCE)
        yield views, engine.of_views(be, np.arange(len(values))[some]), some


def fdk(
    be: Backend, values: Array, grid: Projector, slices: range, window: str, extent: Extent, progress: bool | None
) -> Array:
    """Some slices of a volume, by Feldkamp, Davis and Kress's method (1984). `values` holds their `rows_for_fdk`.

    Each row is filtered by itself, so a slab is the same as that part of the whole.
    """
    shape = (len(slices), *grid.domain_shape[1:])
    be.require_memory(math.prod(shape) * be.dtype.itemsize, "filtered back projection")
    volume = be.zeros(shape)
    with Bar(progress, len(values), "view") as bar:
        for views, engine, some in _fdk_runs(be, values, grid, slices, window, extent):
            bar.show(some.start, "back projecting")
            engine.add_back(be, volume, volume, 0.0, views.filtered(some))
            let_go(values)
    return volume


def filtered_adjoint(be: Backend, image: Array, grid: Projector, window: str, extent: Extent) -> Array:
    """Of either, for a whole image or volume and a sample that is not truncated."""
    sinogram = be.zeros(grid.range_shape)
    if grid.geometry.is_3d:
        slices = range(len(image))
        rows = rows_for_fdk(grid, slices)
        values = sinogram[:, rows.start : rows.stop]
        for views, engine, some in _fdk_runs(be, values, grid, slices, window, extent):
            filtered = be.zeros((engine.every_view.size, *engine.range_shape[1:]))
            engine.forward(be, filtered, image)
            values[some] = views.adjoint(filtered, some)
        return sinogram
    views = Filter(be, sinogram, as_circular(grid.geometry), window, extent)
    turns, to_bins, to_source, axis = _smearing(be, views.geometry, grid.pixel_size)
    widest_bin = (1 + to_source * math.hypot(*image.shape) / 2) / to_bins + 0.01
    filtered = be.zeros(views.geometry.sinogram_shape)
    sizes = (*image.shape, views.geometry.bins)
    be.kernels.pixel_backproject_adjoint(
        filtered, image, turns, to_bins, to_source, axis, widest_bin, *sizes, filtered.size
    )
    return be.array(views.adjoint(filtered))
