"""What a few rows of a detector tell about the whole sample."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...backend import Shape, backend_for
from ...backend.arrays import to_host
from ..geometry import Geometry, Panel
from ..sinogram import Sinogram, filled, mean_over, noise_level, on_host, part_of, rows_of
from .extent import Extent, measure_extent

_BANDS, _VIEWS = 8, 16
_FAINT = 0.3  # of the strongest row: too little of the sample to go by


def band(data: Sinogram, row: int, height: int = 2) -> Sinogram:
    """The mean of a few rows from that one on, on the host."""
    first = max(min(row, data.values.shape[1] - height), 0)
    with backend_for(data.values):
        return mean_over(on_host(rows_of(data, range(first, first + height))), 1)


def _some_views(data: Sinogram) -> np.ndarray:
    with backend_for(data.values):
        return to_host(filled(on_host(part_of(data, np.s_[:: -(-len(data.values) // _VIEWS)]))))


def nearest_strong_row(rows: np.ndarray, strengths: np.ndarray, geometry: Panel) -> int:
    """Of those that see enough of the sample, the one nearest to the plane of the source, where a cone is a fan."""
    strong = rows[strengths >= _FAINT * strengths.max()]
    return int(strong[np.abs(strong + 0.51 - geometry.source_row).argmin()])


def telling_row(data: Sinogram, geometry: Panel, rows: range | None = None) -> int:
    among = np.array(rows or range(geometry.rows))
    return nearest_strong_row(among, _some_views(data).std(axis=2).mean(axis=0)[among], geometry)


def _heights(views: np.ndarray, geometry: Panel, air: float) -> tuple[float, float]:
    pairs = (views[..., 1:] + views[..., :-1]) / 2 if geometry.bins > 1 else views
    profile = np.quantile(pairs.max(axis=2), 0.9, axis=0) - air
    lit = np.flatnonzero(profile > max(0.02 * profile.max(), 4 * noise_level(views[0])))
    if not lit.size:
        return 0.0, 0.0
    row = geometry.row_height / geometry.magnification
    above = math.inf if lit[0] == 0 else (geometry.source_row - lit[0]) * row
    below = math.inf if lit[-1] == geometry.rows - 1 else (lit[-1] + 1 - geometry.source_row) * row
    return float(above), float(below)


def _strong_rows(strengths: np.ndarray) -> np.ndarray:
    strong = np.flatnonzero(strengths >= min(_FAINT * strengths.max(), strengths.max()))
    return np.unique(strong[(2 * np.arange(_BANDS) + 1) * strong.size // (2 * _BANDS)])


def measure_panel(data: Sinogram, geometry: Panel) -> Extent:
    views = _some_views(data)
    rows = _strong_rows(views.max(axis=2).mean(axis=0))
    extents = [measure_extent(band(data, row), geometry.plane()) for row in rows]
    widest, air = max(extents, key=lambda e: (e.truncated, e.radius)), float(np.median([e.air for e in extents]))
    one_sided = any(extent.one_sided for extent in extents)
    return replace(widest, one_sided=one_sided, air=air, heights=_heights(views, geometry, air))


def volume_grid(
    geometry: Panel, shape: int | Sequence[int] | None, pixel_size: float | None, extent: Extent
) -> tuple[Shape, float]:
    """A volume is centred on the plane of the source. If the detector is not, and sees the sample beyond the default
    volume, that is made taller."""
    sides, pixel_size = geometry.grid(shape, pixel_size, extent.one_sided)
    further = extent.heights[geometry.row_offset > 0]
    is_free, is_off_centre = shape is None or np.size(shape) == 2, abs(geometry.row_offset) > geometry.rows / 50
    if is_free and is_off_centre and further > sides[0] * pixel_size / 2:
        sides = (sides[0] + 2 * round(abs(geometry.row_offset) / geometry.rows_per_slice(pixel_size)), *sides[1:])
    return sides, pixel_size


def extent_and_grid(
    data: Sinogram, geometry: Geometry, shape: int | Sequence[int] | None, pixel_size: float | None, repair: bool
) -> tuple[Extent, tuple[Shape, float]]:
    """Of a slice or a volume. Without `repair` the sample is taken to fit the detector."""
    if isinstance(geometry, Panel):
        extent = measure_panel(data, geometry) if repair else Extent()
        return extent, volume_grid(geometry, shape, pixel_size, extent)
    extent = measure_extent(data, geometry) if repair else Extent()
    return extent, geometry.grid(shape, pixel_size, extent.one_sided)


def sample_rows(data: Sinogram, geometry: Panel) -> Iterator[Sinogram]:
    """The row that tells most, and then those of the others that see the sample."""
    strengths = _some_views(data).max(axis=2).mean(axis=0)
    for row in (telling_row(data, geometry), *_strong_rows(strengths)):
        yield band(data, row)
