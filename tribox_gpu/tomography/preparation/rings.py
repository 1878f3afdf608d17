"""Stripes in a sinogram, which become rings."""

from dataclasses import replace

from ...backend import Array, Backend, backend_for
from ...backend.arrays import count, number
from ...backend.plain.views import TILE, tiles_shape
from ...backend.tensors import takes_tensors
from ..sinogram import Sinogram, as_sinogram, filled
from .reduction import batch_size


def without_rings(be: Backend, values: Array, width: int) -> Array:
    """For [view, row, bin], with masked values filled in."""
    half, (views, rows, bins) = count(number(width, "width"), "width", at_least=3) // 2, values.shape
    smooth, height = be.xp.empty_like(values), batch_size(be, views * bins)
    for first in range(0, rows, height):
        band = be.array(values[:, first : first + height])
        sizes = (half, *band.shape, band.size)
        tiles = be.scratch("tiles", tiles_shape(*band.shape))
        room = be.scratch("sorted", (band.size // bins * (bins + 2 * half) + TILE,))
        ranks = room[:-TILE].reshape(-1, bins + 2 * half)
        be.kernels.sort_views(ranks, tiles, band, *sizes)
        ranks[:, :half], ranks[:, -half:] = ranks[:, half, None], ranks[:, -half - 1, None]
        medians = be.scratch("medians", band.shape)
        be.kernels.unsort_medians(medians, room, tiles, *sizes)
        smooth[:, first : first + height] = medians
    return smooth


@takes_tensors
def suppress_rings(sinogram: Array | Sinogram, width: int = 11) -> Sinogram:
    """Remove stripes narrower than half of `width` bins, which become rings.

    This is the sorting method of Vo, Atwood and Drakopoulos (Optics Express 26, 2018): sort each bin's values over
    the views, take a running median across bins, and put the values back. It needs many views to work well.
    """
    data = as_sinogram(sinogram)
    values = filled(data)
    with backend_for(values) as be:
        smooth = without_rings(be, values.reshape(len(values), -1, values.shape[-1]), width)
    return replace(data, values=smooth.reshape(values.shape))
