"""Filtered back projection."""

import math

import numpy as np

from ...backend import Array, Backend
from ...backend.spill import let_go
from ...solvers.console import Bar
from ..geometry import Panel
from ..projectors import VIEWS_AT_ONCE, ConeEngine, Projector, Reach
from ..survey import Extent
from .filtering import Filter


def filtered_image(be: Backend, values: Array, grid: Projector, window: str, extent: Extent) -> Array:
    views = Filter(be, values, grid.geometry, window, extent)
    geometry, (rows, columns) = views.geometry, grid.domain_shape
    count, bins = geometry.sinogram_shape
    be.require_memory((rows * columns + 4 * count * views.size) * values.itemsize, "filtered back projection")
    filtered = be.zeros((count, bins + 3))
    filtered[:, 1 : bins + 1] = views.filtered()
    turns = be.array(np.stack([np.cos(geometry.angles), np.sin(geometry.angles)], axis=1))
    scales = (grid.pixel_size * geometry.magnification / geometry.bin_width, grid.pixel_size / geometry.source_distance)
    image = be.zeros((rows, columns))
    be.kernels.smear(
        image, filtered, turns, *scales, (bins + 1) / 2 - geometry.offset, count, bins, columns, image.size
    )
    return image


def rows_for_fdk(grid: Projector, slices: range) -> range:
    assert isinstance(grid.geometry, Panel)
    corner = math.hypot(*grid.domain_shape[1:]) * grid.pixel_size / 2
    return Reach(grid.geometry, grid.pixel_size, grid.source_slice, corner).rows_meeting(slices, spare=1)


def fdk(
    be: Backend, values: Array, grid: Projector, slices: range, window: str, extent: Extent, progress: bool | None
) -> Array:
    """Some slices of a volume, by Feldkamp, Davis and Kress's method (1984). `values` holds their `rows_for_fdk`.

    Each row is filtered by itself, so a slab is the same as that part of the whole.
    """
    assert isinstance(grid.geometry, Panel)
    shape, rows = (len(slices), *grid.domain_shape[1:]), rows_for_fdk(grid, slices)
    be.require_memory(math.prod(shape) * be.dtype.itemsize, "filtered back projection")
    volume = be.zeros(shape)
    if not rows:
        return volume
    views = Filter(be, values, grid.geometry.cropped(rows), window, extent)
    assert isinstance(views.geometry, Panel)
    engine = ConeEngine(be, views.geometry, shape, grid.pixel_size, grid.source_slice - slices.start, filtered=True)
    with Bar(progress, len(values), "view") as bar:
        for first in range(0, len(values), VIEWS_AT_ONCE):
            bar.show(first, "back projecting")
            some = slice(first, first + VIEWS_AT_ONCE)
            engine.of_views(be, np.arange(len(values))[some]).add_back(be, volume, volume, 0.0, views.filtered(some))
            let_go(values)
    return volume
