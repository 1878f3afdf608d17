"""Fewer views and bins. Every step runs on NumPy or CuPy arrays."""

from collections.abc import Sequence

import numpy as np

from ...backend import Array, Backend, backend_for
from ...backend.arrays import as_numbers, count
from ...backend.tensors import takes_tensors
from ..geometry import AnyGeometry
from ..sinogram import Sinogram, as_sinogram, part_of

_BATCH_VALUES = 2**21  # enough for the launches to cost little, and few enough for a CPU's cache
_BATCH_BYTES = 100  # for each value, in all the steps' arrays and with room to spare


def batch_size(be: Backend, values_each: int) -> int:
    """How many views or rows to work on at once. No result depends on it."""
    most = min(_BATCH_VALUES, be.free_memory() // _BATCH_BYTES) if be.on_gpu else _BATCH_VALUES
    return max(most // values_each, 1)


def averaged(be: Backend, data: Sinogram, tall: int, wide: int, levels: Array | None = None) -> Sinogram:
    """The means of blocks of pixels of [view, row, bin], less a level for each line. It always has weights."""
    values = be.array(data.values)
    views, rows, bins = data.values.shape
    means = be.xp.empty((views, rows // tall, bins // wide), be.dtype)
    weights = be.xp.empty((views, rows // tall, bins // wide), be.dtype)
    levels = be.zeros((views, rows)) if levels is None else be.array(levels)
    given = (values, False) if data.weights is None else (be.array(data.weights), True)
    be.kernels.average_pixels(means, weights, values, levels, *given, tall, wide, rows, bins, means.size)
    return Sinogram(means, weights)


@takes_tensors
def bin_detector(sinogram: Array | Sinogram, geometry: AnyGeometry, factor: int) -> tuple[Sinogram, AnyGeometry]:
    """Average groups of `factor` bins, and of as many rows of a cone. What is left over at the far end is dropped,
    and the offsets allow for that."""
    data = as_sinogram(sinogram, geometry)
    factor = count(factor, "the binning factor")
    smaller = geometry.binned(factor)
    views = data.reshaped((len(data.values), -1, geometry.bins))
    tall = factor if geometry.is_3d else 1
    with backend_for(data.values) as be:
        means = averaged(be, views, tall, factor).reshaped(smaller.sinogram_shape)
    return Sinogram(means.values) if data.weights is None else means, smaller


def chosen_views(views: int | slice | Sequence[int] | np.ndarray, total: int) -> np.ndarray:
    views = as_numbers(views)
    if isinstance(views, slice) or np.ndim(views):
        chosen = np.arange(total)[views if isinstance(views, slice) else np.asarray(views)]
    elif (wanted := count(views, "views")) <= total:
        chosen = np.arange(wanted) * total // wanted
    else:
        raise ValueError(f"cannot choose {wanted} views: the scan has {total}")
    if not chosen.size:
        raise ValueError(f"{views} chooses none of the {total} views")
    return chosen


@takes_tensors
def select_views(
    sinogram: Array | Sinogram, geometry: AnyGeometry, views: int | slice | Sequence[int] | np.ndarray
) -> tuple[Sinogram, AnyGeometry]:
    """Keep some views: a slice, a list of indices, or a number of them spread evenly over the scan."""
    data = as_sinogram(sinogram, geometry)
    chosen = chosen_views(views, geometry.angles.size)
    with backend_for(data.values) as be:
        kept = part_of(data, be.array(chosen, np.int64))
    return kept, geometry.of_views(chosen)
