"""Detector binning and subsampling of the views, on NumPy or CuPy arrays."""

from collections.abc import Sequence

import numpy as np

from ...backend import Array, Backend, backend_for
from ...backend.arrays import as_numbers, count
from ...backend.tensors import takes_tensors
from ..geometry import AnyGeometry
from ..sinogram import Sinogram, as_sinogram, part_of

_BATCH_VALUES = 2**21  # values in a batch: enough that launches cost little, and few enough for a CPU's cache
_BYTES_PER_VALUE = 100  # in all the arrays of the preprocessing together, with a margin


def batch_size(backend: Backend, values_each: int) -> int:
    """Return how many views or rows to process at once. No result depends on it."""
    most = min(_BATCH_VALUES, backend.free_memory() // _BYTES_PER_VALUE) if backend.on_gpu else _BATCH_VALUES
    return max(most // values_each, 1)


def block_means(backend: Backend, data: Sinogram, tall: int, wide: int, levels: Array | None = None) -> Sinogram:
    """Return the weighted means of `tall` x `wide` pixels of ``[view, row, bin]``, with their weights.

    `levels`, one for each line, are subtracted first.
    """
    values = backend.array(data.values)
    views, rows, bins = data.values.shape
    means = backend.xp.empty((views, rows // tall, bins // wide), backend.dtype)
    weights = backend.xp.empty((views, rows // tall, bins // wide), backend.dtype)
    levels = backend.zeros((views, rows)) if levels is None else backend.array(levels)
    given = (values, False) if data.weights is None else (backend.array(data.weights), True)
    backend.kernels.average_pixels(means, weights, values, levels, *given, tall, wide, rows, bins, means.size)
    return Sinogram(means, weights)


@takes_tensors
def bin_detector(sinogram: Array | Sinogram, geometry: AnyGeometry, factor: int) -> tuple[Sinogram, AnyGeometry]:
    """Bin detector pixels by averaging.

    Parameters
    ----------
    sinogram : array or Sinogram
        Line integrals, of shape (views, bins) or (views, rows, bins). Weights are used in the means.
    geometry : ParallelBeam, FanBeam, ConeBeam or Trajectory
        The acquisition geometry.
    factor : int
        How many pixels are averaged along each detector axis. Any remainder at the far end is dropped.

    Returns
    -------
    sinogram : Sinogram
        The binned projections.
    geometry : same type as the input
        With the new pitch and offsets.

    Examples
    --------
    >>> binned, geometry = tb.bin_detector(np.ones((2, 96)), tb.ParallelBeam([0.0, 1.0], bins=96), 2)
    >>> binned.values.shape, geometry.bin_width
    ((2, 48), 2.0)
    """
    data = as_sinogram(sinogram, geometry)
    factor = count(factor, "the binning factor")
    binned_geometry = geometry.binned(factor)
    views = data.reshaped((len(data.values), -1, geometry.bins))
    tall = factor if geometry.is_3d else 1
    with backend_for(data.values) as backend:
        means = block_means(backend, views, tall, factor).reshaped(binned_geometry.sinogram_shape)
    return Sinogram(means.values) if data.weights is None else means, binned_geometry


def view_indices(views: int | slice | Sequence[int] | np.ndarray, total: int) -> np.ndarray:
    """Return the indices of the views that a count, a slice or a list selects among `total`."""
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
    """Keep some of the projections, as for a sparse-view reconstruction.

    Parameters
    ----------
    sinogram : array or Sinogram
        Line integrals, of shape (views, bins) or (views, rows, bins).
    geometry : ParallelBeam, FanBeam, ConeBeam or Trajectory
        The acquisition geometry.
    views : int, slice or sequence of int
        A number of views, spread evenly over the scan; or a slice or a list of their indices.

    Returns
    -------
    sinogram : Sinogram
        The selected projections.
    geometry : same type as the input
        With only their angles or vectors.

    Examples
    --------
    >>> geometry = tb.ParallelBeam(np.deg2rad(np.arange(180)), bins=8)
    >>> sparse, geometry = tb.select_views(np.ones((180, 8)), geometry, 4)
    >>> np.rad2deg(geometry.angles).round().tolist()
    [0.0, 45.0, 90.0, 135.0]
    """
    data = as_sinogram(sinogram, geometry)
    chosen = view_indices(views, geometry.angles.size)
    with backend_for(data.values) as backend:
        kept = part_of(data, backend.array(chosen, np.int64))
    return kept, geometry.of_views(chosen)
