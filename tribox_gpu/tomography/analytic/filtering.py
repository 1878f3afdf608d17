"""Weighting, padding and filtering views, for filtered back projection of any beam."""

import math
from collections.abc import Callable

import numpy as np

from ...backend import Array, Backend
from ...backend.arrays import to_host
from ..analysis import Extent
from ..geometry import CircularGeometry, CircularGeometry3D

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
    widest = gaps.argmax()
    start = None
    others = np.delete(gaps, widest)
    if others.size and gaps[widest] > 3 * others.max():
        gaps[widest], start = others.mean(), wrapped[order[(widest + 1) % gaps.size]] - others.mean() / 2
    arcs = np.empty_like(gaps)
    arcs[order] = (gaps + np.roll(gaps, 1)) / 2
    return arcs, start


def _ray_weights(geometry: CircularGeometry, overlap: float | None) -> np.ndarray:
    """Weights that make each line count once over the scan.

    In a one-sided scan only lines within `overlap` of the axis are seen twice. Its sign is that of the longer side.
    """
    fan = np.arctan(geometry.positions() / geometry.source_distance)
    if overlap is not None:
        share = (1 + np.sin(np.pi / 2 * np.clip(geometry.positions() / overlap, -1, 1))) / 2
        return _arcs(geometry.angles, math.tau)[0][:, None] * np.cos(fan) * share
    if geometry.parallel:
        return _arcs(geometry.angles, math.pi)[0][:, None]
    arcs, start = _arcs(geometry.angles, math.tau)
    if start is None:
        return arcs[:, None] * np.cos(fan) / 2
    # A short scan sees some lines twice. The two rays share the line by a taper towards the ends of the scan.
    span = arcs.sum()
    along = ((geometry.angles - start) % math.tau)[:, None]

    def taper(angle: np.ndarray) -> np.ndarray:
        return np.sin(np.pi / 2 * np.clip(np.minimum(angle, span - angle) / min(span / 2, 0.5), 0, 1)) ** 2

    own = taper(along)
    opposite = taper((along + math.pi - 2 * fan) % math.tau)
    return arcs[:, None] * np.cos(fan) * own / np.maximum(own + opposite, 1e-300)


def _ramp(size: int, spacing: float, window: str) -> np.ndarray:
    """From the band-limited kernel, since sampling |f| itself gets the mean wrong."""
    lag = np.minimum(np.arange(size), size - np.arange(size))
    kernel = np.where(lag % 2, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    return np.fft.rfft(kernel).real * WINDOWS[window](np.fft.rfftfreq(size)) / spacing


class _Tail:
    """What lies beyond one edge of the detector: air, or where a view is cut off, the rest of a cylinder."""

    def __init__(self, edge: np.ndarray, distance: float, geometry: CircularGeometry, extent: Extent) -> None:
        """`edge` is the last bin of each view and row, and lies that far from the axis."""
        spacing = geometry.pitch_at_axis
        longer_side = np.abs(geometry.positions()).max()
        reach = max(extent.radius, longer_side) * (_ROOM if extent.truncated else 1)
        beyond = distance + spacing * np.arange(1, max(math.ceil((reach - distance) / spacing), 0) + 1)
        is_cut = extent.truncated and not (extent.offset_detector and distance < longer_side)
        self.size = beyond.size
        self._edge = is_cut * edge.clip(0)[..., None].astype(np.float64)
        # A cylinder's squared profile falls with the squared distance of a ray from the axis. The median view that
        # is cut off ends at the sample's radius, and a brighter one further out.
        start = distance**2 / (1 + (distance / geometry.source_distance) ** 2)
        rays = beyond**2 / (1 + (beyond / geometry.source_distance) ** 2)
        cut_off = np.where(self._edge >= 0.1 * self._edge.max(axis=0), self._edge, np.nan)
        self._fall = np.nanmedian(cut_off, axis=0) ** 2 / max(extent.radius**2 - start, spacing**2)
        self._further = np.asarray(rays - start)

    def values(self, views: slice) -> np.ndarray:
        squares = self._edge[views] ** 2
        if not squares.any() or not self.size:
            return np.zeros((*squares.shape[:-1], self.size))
        fall = np.maximum(self._fall, squares / self._further[-1])  # none may end beyond the padding
        return np.sqrt((squares - fall * self._further).clip(0))


def _slants(geometry: CircularGeometry3D) -> np.ndarray:
    """For each detector pixel, the weight for how its ray leans out of the plane of the source."""
    heights = (geometry.source_row - 0.5 - np.arange(geometry.rows)) * geometry.row_height / geometry.magnification
    up = heights[:, None] / geometry.source_distance
    across = geometry.positions() / geometry.source_distance
    slant = math.radians(geometry.slant)  # the back projection measures depth square to the axis
    return np.hypot(1, across) / np.hypot(1, np.hypot(up, across)) * math.cos(slant) * (1 + up * math.tan(slant)) ** 2


class Filter:
    """Makes views ready for the back projection, with `margins` of further bins. Unless the sample is truncated, that
    is linear."""

    def __init__(self, be: Backend, values: Array, geometry: CircularGeometry, window: str, extent: Extent) -> None:
        self.be = be
        self.values = values
        self._tails = []
        self.margins = (0, 0)
        positions = geometry.positions()
        overlap = None
        if extent.offset_detector:
            overlap = math.copysign(np.abs(positions[[0, -1]]).min() or 1e-30, geometry.offset)
        if extent.truncated or extent.offset_detector:
            for column, distance in ((0, -positions[0]), (-1, positions[-1])):
                self._tails.append(_Tail(to_host(values[..., column]), distance, geometry, extent))
            self.margins = (self._tails[0].size, self._tails[1].size)
            geometry = geometry.widened(*self.margins)
        self.geometry = geometry
        self.size = 2 ** math.ceil(math.log2(2 * geometry.bins))
        self._weights = be.array(_ray_weights(geometry, overlap))
        self._ramp = be.array(_ramp(self.size, geometry.pitch_at_axis, window))
        if isinstance(geometry, CircularGeometry3D):
            self._slants = be.array(_slants(geometry))

    def _weighted(self, values: Array, views: slice) -> Array:
        if isinstance(self.geometry, CircularGeometry3D):
            return values * self._slants * self._weights[views][:, None]
        return values * self._weights[views]

    def _sharpened(self, values: Array) -> Array:
        spectrum = self.be.fft.rfft(values, self.size, norm="ortho")  # by default NumPy would work in float64
        spectrum *= self._ramp
        return self.be.array(self.be.fft.irfft(spectrum, self.size, norm="ortho")[..., : self.geometry.bins])

    def filtered(self, views: slice = slice(None)) -> Array:
        be = self.be
        values = be.array(self.values[views])
        if self._tails:
            before, after = (tail.values(views) for tail in self._tails)
            values = be.xp.concatenate([be.array(before[..., ::-1]), values, be.array(after)], axis=-1)
        return self._sharpened(self._weighted(values, views))

    def adjoint(self, filtered: Array, views: slice = slice(None)) -> Array:
        values = self._weighted(self._sharpened(filtered), views)
        return values[..., self.margins[0] : self.geometry.bins - self.margins[1]]
