"""Fewer views and bins, and fewer rings. Every step runs on NumPy or CuPy arrays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...backend import Array, backend_for
from ...backend.arrays import as_numbers, count, number
from ...backend.tensors import takes_tensors
from ..geometry import AnyGeometry, Panel
from ..sinogram import Sinogram, as_sinogram, filled, mean_over, part_of
from .by_rows import by_rows


def binned(geometry: AnyGeometry, factor: int) -> AnyGeometry:
    bins, dropped = divmod(geometry.bins, factor)
    if not bins:
        raise ValueError(f"cannot bin by {factor}: the detector has only {geometry.bins} bins")
    changes = {
        "bins": bins,
        "bin_width": geometry.bin_width * factor,
        "offset": (geometry.offset - dropped / 2) / factor,
    }
    if isinstance(geometry, Panel):
        rows, dropped = divmod(geometry.rows, factor)
        if not rows:
            raise ValueError(f"cannot bin by {factor}: the detector has only {geometry.rows} rows")
        row_offset = (geometry.row_offset - dropped / 2) / factor
        changes |= {"rows": rows, "row_height": geometry.row_height * factor, "row_offset": row_offset}
    return geometry.replace(**changes)


def _in_groups(data: Sinogram, axis: int, factor: int) -> Sinogram:
    """The means of groups along an axis, less what is left over."""
    shape, groups = data.values.shape, data.values.shape[axis] // factor
    kept, split = (
        part_of(data, (*[slice(None)] * axis, slice(groups * factor))),
        (*shape[:axis], groups, factor, *shape[axis + 1 :]),
    )
    return mean_over(
        Sinogram(kept.values.reshape(split), None if kept.weights is None else kept.weights.reshape(split)), axis + 1
    )


@takes_tensors
def bin_detector(sinogram: Array | Sinogram, geometry: AnyGeometry, factor: int) -> tuple[Sinogram, AnyGeometry]:
    """Average groups of `factor` bins, and of as many rows of a cone. What is left over at the far end is dropped,
    and the offsets allow for that."""
    data, factor = as_sinogram(sinogram, geometry), count(factor, "the binning factor")
    smaller = binned(geometry, factor)
    with backend_for(data.values):
        for axis in range(1, data.values.ndim):
            data = _in_groups(data, axis, factor)
    return data, smaller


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
    data, chosen = as_sinogram(sinogram, geometry), chosen_views(views, geometry.angles.size)
    with backend_for(data.values) as be:
        kept = part_of(data, be.array(chosen, np.int64))
    return kept, geometry.with_angles(geometry.angles[chosen])


@takes_tensors
def suppress_rings(sinogram: Array | Sinogram, width: int = 11) -> Sinogram:
    """Remove stripes narrower than half of `width` bins, which become rings.

    This is the sorting method of Vo, Atwood and Drakopoulos (Optics Express 26, 2018): sort each bin's values over
    the views, take a running median across bins, and put the values back. It needs many views to work well.
    """
    data, half = as_sinogram(sinogram), count(number(width, "width"), "width", at_least=3) // 2
    if data.values.ndim == 3:
        return by_rows(data.values, lambda row: suppress_rings(part_of(data, np.s_[:, row]), width))
    values = filled(data)
    with backend_for(values) as be:
        xp, bins = be.xp, values.shape[1]
        order, columns = xp.argsort(values, axis=0), xp.arange(bins)
        window = xp.clip(columns[:, None] + xp.arange(-half, half + 1), 0, bins - 1)
        smooth = xp.empty_like(values)
        for first in range(0, len(values), 64):  # a few ranks at a time, to bound the memory
            ranks = order[first : first + 64]
            smooth[ranks, columns] = xp.sort(values[ranks, columns][:, window], axis=2)[:, :, half]
    return replace(data, values=smooth)
