"""Ring artifact suppression, by the sorting method of Vo, Atwood and Drakopoulos (Optics Express 26, 2018)."""

from dataclasses import replace

from ...backend import Array, Backend, backend_for
from ...backend.arrays import count, number
from ...backend.reference.views import TILE, tiles_shape
from ...backend.tensors import takes_tensors
from ..sinogram import Sinogram, as_sinogram, filled
from .binning import batch_size

_MAX_NARROW_WIDTH = 101  # bins; a median up to this wide is allowed even on a narrower detector


def remove_rings(backend: Backend, values: Array, width: int) -> None:
    """Remove stripes in place, from dense ``values[view, row, bin]`` whose masked values are filled in."""
    half_width = count(number(width, "width"), "width", at_least=3) // 2
    views, rows, bins = values.shape
    if width > max(bins, _MAX_NARROW_WIDTH):
        raise ValueError(f"the median that suppresses rings cannot be {width} bins wide: the detector has {bins}")
    height = batch_size(backend, views * bins)
    pitch = rows * bins
    for first in range(0, rows, height):
        band = values.reshape(-1)[first * bins :]
        band_rows = min(height, rows - first)
        sizes = (half_width, views, band_rows, bins, band_rows * (bins + TILE))
        tiles = backend.scratch("tiles", tiles_shape(views, band_rows, bins))
        buffer = backend.scratch("sorted", (views * band_rows * (bins + 2 * half_width) + TILE,))
        ranks = buffer[:-TILE].reshape(-1, bins + 2 * half_width)
        backend.kernels.sort_views(ranks, tiles, band, pitch, (views - 1).bit_length(), *sizes)
        ranks[:, :half_width], ranks[:, -half_width:] = ranks[:, half_width, None], ranks[:, -half_width - 1, None]
        backend.kernels.unsort_medians(band, tiles, buffer, pitch, *sizes)


@takes_tensors
def suppress_rings(sinogram: Array | Sinogram, width: int = 11) -> Sinogram:
    """Remove the stripes in a sinogram that become ring artifacts.

    Each bin's values are sorted over the views, filtered by a running median across the bins, and put back. This is
    TomoPy's ``remove_stripe_based_sorting``. It needs many views to work well.

    Parameters
    ----------
    sinogram : array or Sinogram
        Line integrals, of shape (views, bins) or (views, rows, bins).
    width : int
        The size of the median filter, in bins. Stripes narrower than half of it are removed.

    Returns
    -------
    Sinogram
        Of the same shape, with the same weights.

    Examples
    --------
    >>> striped = np.ones((50, 32))
    >>> striped[:, 10] += 0.5
    >>> float(tb.suppress_rings(striped).values.max())
    1.0
    """
    data = as_sinogram(sinogram)
    values = filled(data)
    with backend_for(values) as backend:
        smooth = backend.clone(values)
        remove_rings(backend, smooth.reshape(len(values), -1, values.shape[-1]), width)
    return replace(data, values=smooth)
