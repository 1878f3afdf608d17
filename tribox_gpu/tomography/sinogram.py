"""Line integrals with their weights."""

import math
from dataclasses import dataclass

import numpy as np

from ..backend import Array, backend_for
from ..backend.arrays import real_array, require_shape, to_host
from .geometry import Geometry, Panel, require_geometry

LEVEL = 1e-5  # a profile's relative slope, below which rounding could decide its sign


@dataclass(frozen=True, eq=False)
class Sinogram:
    """Line integrals as `values[view, bin]` or `[view, row, bin]`, and how much each counts. Zero masks a value."""

    array_fields = ("values", "weights")

    values: Array
    weights: Array | None = None


def as_sinogram(sinogram: Array | Sinogram, geometry: Geometry | None = None) -> Sinogram:
    """Checked, dense and real."""
    given = sinogram if isinstance(sinogram, Sinogram) else Sinogram(sinogram)
    values = real_array(given.values, "the sinogram")
    if geometry is not None:
        require_geometry(geometry)
        axes = "(views, rows, bins)" if isinstance(geometry, Panel) else "(views, bins)"
        require_shape(values.shape, geometry.sinogram_shape, f"the sinogram {axes}")
    elif values.ndim not in (2, 3):
        raise ValueError(f"the sinogram must be (views, bins) or (views, rows, bins), but has shape {values.shape}")
    if given.weights is None:
        return Sinogram(values)
    with backend_for(values) as be:
        weights = be.array(real_array(given.weights, "the sinogram's weights"))
    require_shape(weights.shape, values.shape, "the sinogram's weights")
    return Sinogram(values, weights)


def on_host(sinogram: Sinogram) -> Sinogram:
    return Sinogram(to_host(sinogram.values), None if sinogram.weights is None else to_host(sinogram.weights))


def part_of(sinogram: Sinogram, index: slice | Array | tuple[slice | int, ...]) -> Sinogram:
    return Sinogram(sinogram.values[index], None if sinogram.weights is None else sinogram.weights[index])


def rows_of(sinogram: Sinogram, rows: range) -> Sinogram:
    return part_of(sinogram, np.s_[:, rows.start : rows.stop])


def stacked(slices: list[Sinogram]) -> Sinogram:
    values = np.stack([data.values for data in slices])
    if all(data.weights is None for data in slices):
        return Sinogram(values)
    return Sinogram(values, np.stack([np.ones_like(d.values) if d.weights is None else d.weights for d in slices]))


def _mean(values: Array, axis: int) -> Array:
    """NumPy is slow along a short last axis. Below eight terms it too adds them in order, so the bits are the same."""
    terms = values.shape[axis]
    if not isinstance(values, np.ndarray) or axis != values.ndim - 1 or terms >= 8:
        return values.mean(axis=axis)
    return sum(values[..., k] for k in range(terms)) / terms


def mean_over(sinogram: Sinogram, axis: int) -> Sinogram:
    """Each value counts by its weight."""
    if sinogram.weights is None:
        return Sinogram(_mean(sinogram.values, axis))
    weights = _mean(sinogram.weights, axis)
    return Sinogram(_mean(sinogram.values * sinogram.weights, axis) / (weights + (weights == 0)), weights)


def used_views(sinogram: Sinogram) -> np.ndarray:
    """For each view, whether any of it is not masked."""
    if sinogram.weights is None:
        return np.ones(len(sinogram.values), bool)
    return to_host(sinogram.weights).reshape(len(sinogram.weights), -1).max(axis=1) > 0


def filled(sinogram: Sinogram, angles: np.ndarray | None = None) -> Array:
    """The values, with masked ones interpolated along the detector, and masked views from the views around them."""
    if sinogram.weights is None:
        return sinogram.values
    with backend_for(sinogram.values) as be:
        if float(sinogram.weights.min()) > 0:
            return sinogram.values
        host = on_host(sinogram)
        values = host.values.copy()
        fill_in(values, host.weights, angles)
        return be.array(values)


def _fill_lines(values: np.ndarray, known: np.ndarray, places: np.ndarray, period: float | None = None) -> None:
    """Whole lines along the first axis, from the known ones."""
    if known.any() and not known.all():
        for column in values.T:
            column[~known] = np.interp(places[~known], places[known], column[known], period=period)


def fill_in(values: np.ndarray, weights: np.ndarray | None, angles: np.ndarray | None = None) -> None:
    """The same in place, on the host. A masked row of a detector is filled from the rows around it."""
    if weights is None:
        return
    if values.ndim == 3:
        rows = np.arange(values.shape[1])
        for row in rows:
            fill_in(values[:, row], weights[:, row], angles)
        alive = np.array([weights[:, row].any() for row in rows])
        for view in values:
            _fill_lines(view, alive, rows)
        return
    good, bins = weights > 0, np.arange(values.shape[1])
    used = good.sum(axis=1) > 0
    for view in np.flatnonzero(used & ~good.all(axis=1)):
        values[view] = np.interp(bins, bins[good[view]], values[view, good[view]])
    if angles is None:
        _fill_lines(values, used, np.arange(used.size))
    else:
        _fill_lines(values, used, angles, math.tau)


def noise_level(values: np.ndarray) -> float:
    """The deviation of white noise, from second differences along the detector. Edges do not move their median."""
    if values.shape[-1] < 3:
        return 0.0
    return float(np.median(np.abs(np.diff(values, 2)))) / (0.6745 * math.sqrt(6))


def blurred(values: np.ndarray, sigma: float, shift: float = 0.0) -> np.ndarray:
    """Along the detector, and read `shift` bins further on. SciPy's filter takes too long to import."""
    margin, bins = math.ceil(4 * sigma), values.shape[1]
    size = 2 ** math.ceil(math.log2(bins + 2 * margin))
    spectrum = np.fft.rfft(np.pad(values, ((0, 0), (margin, size - bins - margin)), mode="edge"))
    spectrum *= np.exp(
        -2 * (math.pi * sigma * np.fft.rfftfreq(size)) ** 2 + 1j * math.tau * shift * np.fft.rfftfreq(size)
    )
    return np.fft.irfft(spectrum, size)[:, margin : margin + bins]
