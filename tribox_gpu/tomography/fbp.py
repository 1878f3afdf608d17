"""Filtered back projection."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..backend import Array, backend_for
from .geometry import Geometry
from .prepare import Sinogram, as_sinogram, filled
from .projectors.projector import Projector

WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}


def _arcs(angles: np.ndarray, period: float) -> tuple[np.ndarray, float | None]:
    """The arc that each view stands for, and the angle where the scan starts if it leaves a wedge out."""
    wrapped = angles % period
    order = np.argsort(wrapped)
    gaps = np.diff(wrapped[order], append=wrapped[order[0]] + period)
    widest, start = gaps.argmax(), None
    others = np.delete(gaps, widest)
    if others.size and gaps[widest] > 3 * others.max():
        gaps[widest], start = others.mean(), wrapped[order[(widest + 1) % gaps.size]] - others.mean() / 2
    arcs = np.empty_like(gaps)
    arcs[order] = (gaps + np.roll(gaps, 1)) / 2
    return arcs, start


def _ray_weights(geometry: Geometry) -> np.ndarray:
    """Weights that make each line count once over the scan."""
    if math.isinf(geometry.source_distance):
        return _arcs(geometry.angles, math.pi)[0][:, None]
    fan = np.arctan(geometry.positions() / geometry.source_distance)
    arcs, start = _arcs(geometry.angles, math.tau)
    if start is None:
        return arcs[:, None] * np.cos(fan) / 2
    # A short scan sees some lines twice. The two rays share the line by a taper towards the ends of the scan.
    span, along = arcs.sum(), ((geometry.angles - start) % math.tau)[:, None]

    def taper(angle: np.ndarray) -> np.ndarray:
        return np.sin(np.pi / 2 * np.clip(np.minimum(angle, span - angle) / min(span / 2, 0.5), 0, 1)) ** 2

    own, opposite = taper(along), taper((along + math.pi - 2 * fan) % math.tau)
    return arcs[:, None] * np.cos(fan) * own / np.maximum(own + opposite, 1e-300)


def _ramp(size: int, spacing: float, window: str) -> np.ndarray:
    """From the band-limited kernel, since sampling |f| itself gets the mean wrong."""
    lag = np.minimum(np.arange(size), size - np.arange(size))
    kernel = np.where(lag % 2, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    return np.fft.rfft(kernel).real * WINDOWS[window](np.fft.rfftfreq(size)) / spacing


def fbp(
    sinogram: Array | Sinogram,
    geometry: Geometry,
    shape: int | Sequence[int] | None = None,
    pixel_size: float | None = None,
    window: str = "ramp",
) -> Array:
    """The filtered back projection, on the grid that `reconstruct_ct` would use.

    `window` is "ramp", "shepp-logan" or "hann". Views may be uneven, and a fan-beam scan may be short.
    """
    if window not in WINDOWS:
        raise ValueError(f"window must be one of {', '.join(WINDOWS)}, not {window!r}")
    values = filled(as_sinogram(sinogram, geometry))
    grid = Projector(geometry, shape, pixel_size, "native")  # checks the geometry
    (rows, columns), (views, bins) = grid.domain_shape, values.shape
    spacing, size = geometry.bin_width / geometry.magnification, 2 ** math.ceil(math.log2(2 * bins))
    with backend_for(values) as be:
        be.require_memory((rows * columns + 4 * views * size) * values.itemsize, "filtered back projection")
        spectrum = be.fft.rfft(values * be.array(_ray_weights(geometry)), size)
        filtered = be.zeros((views, bins + 3))
        filtered[:, 1 : bins + 1] = be.fft.irfft(spectrum * be.array(_ramp(size, spacing, window)), size)[:, :bins]
        turns = be.array(np.stack([np.cos(geometry.angles), np.sin(geometry.angles)], axis=1))
        scales = (grid.pixel_size / spacing, grid.pixel_size / geometry.source_distance)
        image = be.zeros((rows, columns))
        axis = (bins + 1) / 2 - geometry.offset
        be.kernels.smear(image, filtered, turns, *scales, axis, views, bins, columns, image.size)
        return image
