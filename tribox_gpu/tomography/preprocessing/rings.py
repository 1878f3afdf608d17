"""Stripes in a sinogram, which become rings."""

from dataclasses import replace

from ...backend import Array, Backend, backend_for
from ...backend.arrays import count, number
from ...backend.reference.views import TILE, tiles_shape
from ...backend.tensors import takes_tensors
from ..sinogram import Sinogram, as_sinogram, filled
from .binning import batch_size


def remove_rings(be: Backend, values: Array, width: int) -> None:
    """In place, from a dense [view, row, bin] with masked values filled in."""
    half = count(number(width, "width"), "width", at_least=3) // 2
    views, rows, bins = values.shape
    height = batch_size(be, views * bins)
    pitch = rows * bins
    for first in range(0, rows, height):
        band = values.reshape(-1)[first * bins :]
        own = min(height, rows - first)
        sizes = (half, views, own, bins, own * (bins + TILE))
        tiles = be.scratch("tiles", tiles_shape(views, own, bins))
        room = be.scratch("sorted", (views * own * (bins + 2 * half) + TILE,))
        ranks = room[:-TILE].reshape(-1, bins + 2 * half)
        be.kernels.sort_views(ranks, tiles, band, pitch, (views - 1).bit_length(), *sizes)
        ranks[:, :half], ranks[:, -half:] = ranks[:, half, None], ranks[:, -half - 1, None]
        be.kernels.unsort_medians(band, tiles, room, pitch, *sizes)


@takes_tensors
def suppress_rings(sinogram: Array | Sinogram, width: int = 11) -> Sinogram:
    """Remove stripes narrower than half of `width` bins, which become rings.

    This is the sorting method of Vo, Atwood and Drakopoulos (Optics Express 26, 2018): sort each bin's values over
    the views, take a running median across bins, and put the values back. It needs many views to work well.
    """
    data = as_sinogram(sinogram)
    values = filled(data)
    with backend_for(values) as be:
        smooth = be.clone(values)
        remove_rings(be, smooth.reshape(len(values), -1, values.shape[-1]), width)
    return replace(data, values=smooth)
