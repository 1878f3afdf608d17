"""Filtered back projection."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..backend import Array, Backend, backend_for
from ..backend.arrays import to_host
from ..errors import warn
from .extent import WIDER, Extent, measure_extent
from .geometry import Geometry
from .projectors.projector import Projector
from .sinogram import Sinogram, as_sinogram, filled

WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}
_ROOM = 1.5  # for padding, in radii of the sample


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


def _ray_weights(geometry: Geometry, overlap: float | None) -> np.ndarray:
    """Weights that make each line count once over the scan.

    In a one-sided scan only lines within `overlap` of the axis are seen twice. Its sign is that of the longer side.
    """
    fan = np.arctan(geometry.positions() / geometry.source_distance)
    if overlap is not None:
        share = (1 + np.sin(np.pi / 2 * np.clip(geometry.positions() / overlap, -1, 1))) / 2
        return _arcs(geometry.angles, math.tau)[0][:, None] * np.cos(fan) * share
    if math.isinf(geometry.source_distance):
        return _arcs(geometry.angles, math.pi)[0][:, None]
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


def _padded(be: Backend, values: Array, geometry: Geometry, extent: Extent) -> tuple[Array, Geometry]:
    """On a detector that reaches past the sample on both sides. A cut view goes on as a cylinder's would."""
    spacing, positions = geometry.bin_width / geometry.magnification, geometry.positions()
    reach, tails = max(extent.radius, np.abs(positions).max()) * (_ROOM if extent.truncated else 1), []
    for column, distance in ((0, -positions[0]), (-1, positions[-1])):
        beyond = distance + spacing * np.arange(1, max(math.ceil((reach - distance) / spacing), 0) + 1)
        edge = to_host(values[:, column]).clip(0)[:, None].astype(np.float64)
        if not extent.truncated or not edge.any() or (extent.one_sided and distance < np.abs(positions).max()):
            tails.append(np.zeros((len(edge), beyond.size)))
            continue
        # A cylinder's squared profile falls with the squared distance of a ray from the axis. The median view that
        # is cut off ends at the sample's radius, and a brighter one further out.
        start, rays = (u**2 / (1 + (u / geometry.source_distance) ** 2) for u in (distance, beyond))
        fall = np.median(edge[edge > 0.1 * edge.max()]) ** 2 / max(extent.radius**2 - start, spacing**2)
        fall = np.maximum(fall, edge**2 / (rays[-1] - start))  # none may end beyond the padding
        tails.append(np.sqrt((edge**2 - fall * (rays - start)).clip(0)))
    before, after = (tail.shape[1] for tail in tails)
    wider = geometry.replace(bins=geometry.bins + before + after, offset=geometry.offset + (after - before) / 2)
    return be.xp.concatenate([be.array(tails[0][:, ::-1]), values, be.array(tails[1])], axis=1), wider


def fbp(
    sinogram: Array | Sinogram,
    geometry: Geometry,
    shape: int | Sequence[int] | None = None,
    pixel_size: float | None = None,
    window: str = "ramp",
    *,
    repair: bool = True,
) -> Array:
    """The filtered back projection, on the grid that `reconstruct_ct` would use.

    `window` is "ramp", "shepp-logan" or "hann". Views may be uneven, and a fan-beam scan may be short.
    `repair` allows for a sample that is wider than the detector, and for a full turn with the axis near its edge.
    """
    if window not in WINDOWS:
        raise ValueError(f"window must be one of {', '.join(WINDOWS)}, not {window!r}")
    data = as_sinogram(sinogram, geometry)
    values, extent = filled(data, geometry.angles), measure_extent(data, geometry) if repair else Extent()
    grid = Projector(geometry, *geometry.grid(shape, pixel_size, extent.one_sided), "native")  # checks the geometry
    overlap = None
    if extent.one_sided:
        overlap = math.copysign(np.abs(geometry.positions()[[0, -1]]).min() or 1e-30, geometry.offset)
    if extent.truncated:
        warn(f"{WIDER}, so the views are padded. Values near the rim are uncertain")
    with backend_for(values) as be:
        if extent.truncated or extent.one_sided:
            values, geometry = _padded(be, values, geometry, extent)
        (rows, columns), (views, bins) = grid.domain_shape, values.shape
        spacing, size = geometry.bin_width / geometry.magnification, 2 ** math.ceil(math.log2(2 * bins))
        be.require_memory((rows * columns + 4 * views * size) * values.itemsize, "filtered back projection")
        spectrum = be.fft.rfft(values * be.array(_ray_weights(geometry, overlap)), size)
        filtered = be.zeros((views, bins + 3))
        filtered[:, 1 : bins + 1] = be.fft.irfft(spectrum * be.array(_ramp(size, spacing, window)), size)[:, :bins]
        turns = be.array(np.stack([np.cos(geometry.angles), np.sin(geometry.angles)], axis=1))
        scales = (grid.pixel_size / spacing, grid.pixel_size / geometry.source_distance)
        image = be.zeros((rows, columns))
        axis = (bins + 1) / 2 - geometry.offset
        be.kernels.smear(image, filtered, turns, *scales, axis, views, bins, columns, image.size)
        return image
