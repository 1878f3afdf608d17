"""From detector counts to the sinogram that is reconstructed. Every step runs on NumPy or CuPy arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from ..backend import Array, Backend, backend_for
from ..backend.arrays import count, number, real_array, require_shape
from ..errors import warn
from .geometry import Geometry, require_geometry


@dataclass(frozen=True, eq=False)
class Sinogram:
    """Line integrals as `values[view, bin]`, and how much each counts. A weight of zero masks a value."""

    values: Array
    weights: Array | None = None


def as_sinogram(sinogram: Array | Sinogram, geometry: Geometry | None = None) -> Sinogram:
    """Checked, dense and real."""
    given = sinogram if isinstance(sinogram, Sinogram) else Sinogram(sinogram)
    values = real_array(given.values, "the sinogram")
    if geometry is not None:
        require_geometry(geometry)
        require_shape(values.shape, geometry.sinogram_shape, "the sinogram (views, bins)")
    elif values.ndim != 2:
        raise ValueError(f"the sinogram must have two axes, (views, bins), but has shape {values.shape}")
    if given.weights is None:
        return Sinogram(values)
    with backend_for(values) as be:
        weights = be.array(real_array(given.weights, "the sinogram's weights"))
    require_shape(weights.shape, values.shape, "the sinogram's weights")
    return Sinogram(values, weights)


def _field(be: Backend, frames: Array | float, bins: int, name: str) -> Array:
    """The mean of the frames of a flat or dark field."""
    frames = be.array(real_array(frames, name, finite=False))
    if frames.size > 1 and (frames.ndim > 2 or frames.shape[-1] != bins):
        raise ValueError(f"{name} has shape {frames.shape}, but ({bins},) or (frames, {bins}) is expected")
    return frames.reshape(-1, frames.shape[-1]).mean(axis=0)


def _air_level(xp: ModuleType, signal: Array, good: Array, width: int) -> Array:
    """For each view, the mean over the edges that see air. An edge in shadow is left out."""
    sums = [xp.where(good[:, edge], signal[:, edge], 0).sum(axis=1) for edge in (slice(width), slice(-width, None))]
    counts = [good[:, edge].sum(axis=1).astype(signal.dtype) for edge in (slice(width), slice(-width, None))]
    left, right = (total / xp.maximum(n, 1) for total, n in zip(sums, counts, strict=True))
    brighter = xp.maximum(left, right)
    return xp.where(xp.minimum(left, right) > 0.9 * brighter, (left + right) / 2, brighter)[:, None]


def line_integrals(
    counts: Array,
    flat: Array | float | None = None,
    dark: Array | float | None = None,
    *,
    air_bins: int | None = None,
    statistical: bool = False,
) -> Sinogram:
    """-log((counts - dark) / (flat - dark)) for `counts[view, bin]`.

    `flat` and `dark` are numbers, rows, or stacks of rows. Without a flat field, or with `air_bins`, each view is
    divided by its level in that many bins at the detector's edges (default: a fortieth of them). Counts that are not
    above the dark level, and dead pixels, are masked with a warning. `statistical` weights each value by its count,
    its inverse variance, scaled to a mean of one.
    """
    counts = real_array(counts, "the scan")
    if counts.ndim != 2:
        raise ValueError(f"the counts must have two axes, (views, bins), but have shape {counts.shape}")
    views, bins = counts.shape
    with backend_for(counts) as be:
        xp = be.xp
        background = 0.0 if dark is None else _field(be, dark, bins, "the dark field")
        signal = counts - background
        good = signal > 0
        if views >= 16:  # a pixel that is stuck while its neighbours vary
            stuck = counts.max(axis=0) == counts.min(axis=0)
            good[:, 1:-1] &= ~(stuck[1:-1] & ~stuck[:-2] & ~stuck[2:])
        transmission = signal
        if flat is not None:
            beam = _field(be, flat, bins, "the flat field") - background
            alive = xp.isfinite(beam) & (beam > 0)
            good &= alive
            transmission = signal / xp.where(alive, beam, 1)
        if flat is None or air_bins is not None:
            width = max(bins // 40, 1) if air_bins is None else count(air_bins, "air_bins")
            if 2 * width > bins:
                raise ValueError(f"air_bins is {width} on each side, but the detector has only {bins} bins")
            air = _air_level(xp, transmission, good, width)
            good &= air > 0
            transmission = transmission / xp.where(air > 0, air, 1)
        masked = good.size - int(good.sum())
        if masked == good.size:
            raise ValueError("no count is above the dark level: are these counts, and are flat and dark swapped?")
        if masked:
            warn(f"{masked} of {good.size} counts are not positive or come from dead pixels, and are masked")
        values = -xp.log(xp.where(good, transmission, 1))
        weights = xp.where(good, signal, 0) if statistical else good.astype(be.dtype)
        if statistical:
            weights *= (good.size - masked) / float(weights.sum(dtype=np.float64))
        return Sinogram(values, weights if masked or statistical else None)


def filled(sinogram: Sinogram) -> Array:
    """The values, with masked ones interpolated along the detector."""
    values, weights = sinogram.values, sinogram.weights
    if weights is None:
        return values
    with backend_for(values) as be:
        xp, good = be.xp, (weights > 0).reshape(-1)
        if good.all():
            return values
        places = xp.arange(good.size)
        return be.array(xp.interp(places, places[good], values.reshape(-1)[good])).reshape(values.shape)


def bin_detector(sinogram: Array | Sinogram, geometry: Geometry, factor: int) -> tuple[Sinogram, Geometry]:
    """Average groups of `factor` bins. Bins left over at the far end are dropped, and the offset allows for that."""
    data, factor = as_sinogram(sinogram, geometry), count(factor, "the binning factor")
    bins, dropped = divmod(geometry.bins, factor)
    if not bins:
        raise ValueError(f"cannot bin by {factor}: the detector has only {geometry.bins} bins")

    def means(array: Array) -> Array:
        return array[:, : bins * factor].reshape(-1, bins, factor).mean(axis=2)

    offset = (geometry.offset - dropped / 2) / factor
    binned = geometry.replace(bins=bins, bin_width=geometry.bin_width * factor, offset=offset)
    with backend_for(data.values) as be:
        if data.weights is None:
            return Sinogram(means(data.values)), binned
        weights = means(data.weights)
        return Sinogram(means(data.values * data.weights) / be.xp.where(weights > 0, weights, 1), weights), binned


def select_views(
    sinogram: Array | Sinogram, geometry: Geometry, views: int | slice | Sequence[int] | np.ndarray
) -> tuple[Sinogram, Geometry]:
    """Keep some views: a slice, a list of indices, or a number of them spread evenly over the scan."""
    data, total = as_sinogram(sinogram, geometry), geometry.angles.size
    if isinstance(views, slice) or np.ndim(views):
        chosen = np.arange(total)[views if isinstance(views, slice) else np.asarray(views)]
    elif (wanted := count(views, "views")) <= total:
        chosen = np.arange(wanted) * total // wanted
    else:
        raise ValueError(f"cannot choose {wanted} views: the scan has {total}")
    if not chosen.size:
        raise ValueError(f"{views} chooses none of the {total} views")
    with backend_for(data.values) as be:
        rows = be.array(chosen, np.int64)
        kept = Sinogram(data.values[rows], None if data.weights is None else data.weights[rows])
    return kept, geometry.replace(angles=geometry.angles[chosen])


def suppress_rings(sinogram: Array | Sinogram, width: int = 11) -> Sinogram:
    """Remove stripes narrower than half of `width` bins, which become rings.

    This is the sorting method of Vo, Atwood and Drakopoulos (Optics Express 26, 2018): sort each bin's values over
    the views, take a running median across bins, and put the values back. It needs many views to work well.
    """
    data, half = as_sinogram(sinogram), count(number(width, "width"), "width", at_least=3) // 2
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
