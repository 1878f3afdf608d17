"""Line integrals with their weights."""

import math
from dataclasses import dataclass

import numpy as np

from ..backend import Array, backend_for
from ..backend.arrays import real_array, require_shape, to_host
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


def on_host(sinogram: Sinogram) -> Sinogram:
    return Sinogram(to_host(sinogram.values), None if sinogram.weights is None else to_host(sinogram.weights))


def used_views(sinogram: Sinogram) -> np.ndarray:
    """For each view, whether any of it is not masked."""
    if sinogram.weights is None:
        return np.ones(len(sinogram.values), bool)
    return to_host(sinogram.weights).max(axis=1) > 0


def filled(sinogram: Sinogram, angles: np.ndarray | None = None) -> Array:
    """The values, with masked ones interpolated along the detector, and masked views from the views around them."""
    if sinogram.weights is None:
        return sinogram.values
    with backend_for(sinogram.values) as be:
        if float(sinogram.weights.min()) > 0:
            return sinogram.values
        values, good, used = to_host(sinogram.values).copy(), to_host(sinogram.weights) > 0, used_views(sinogram)
        bins = np.arange(values.shape[1])
        for view in np.flatnonzero(used & ~good.all(axis=1)):
            values[view] = np.interp(bins, bins[good[view]], values[view, good[view]])
        if used.any() and not used.all():
            places, period = (np.arange(used.size), None) if angles is None else (angles, math.tau)
            for column in values.T:
                column[~used] = np.interp(places[~used], places[used], column[used], period=period)
        return be.array(values)


def noise_level(values: np.ndarray) -> float:
    """The deviation of white noise, from second differences along the detector. Edges do not move their median."""
    if values.shape[1] < 3:
        return 0.0
    return float(np.median(np.abs(np.diff(values, 2, axis=1)))) / (0.6745 * math.sqrt(6))


def blurred(values: np.ndarray, sigma: float, shift: float = 0.0) -> np.ndarray:
    """Along the detector, and read `shift` bins further on. SciPy's filter takes too long to import."""
    margin, bins = math.ceil(4 * sigma), values.shape[1]
    size = 2 ** math.ceil(math.log2(bins + 2 * margin))
    spectrum = np.fft.rfft(np.pad(values, ((0, 0), (margin, size - bins - margin)), mode="edge"))
    spectrum *= np.exp(
        -2 * (math.pi * sigma * np.fft.rfftfreq(size)) ** 2 + 1j * math.tau * shift * np.fft.rfftfreq(size)
    )
    return np.fft.irfft(spectrum, size)[:, margin : margin + bins]
