"""What a scan tells of its sample, worked out once."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from ...backend import Array, backend_for
from ...backend.arrays import on_gpu, to_host
from ...noise import noise_level
from ..geometry import CircularGeometry, Geometry, Geometry3D, Trajectory, as_circular
from ..preprocessing import linearized
from ..sinogram import Sinogram, filled, mean_over, on_host, part_of, rows_of
from .truncation import Extent, extent_along, measure_extent

_BANDS = 8
_VIEWS = 16
_FAINT = 0.3  # of the strongest row: too little of the sample to go by


class Survey:
    """A sinogram or a detector's views, with its geometry. Each figure is found when it is first asked for."""

    def __init__(self, data: Sinogram, geometry: Geometry, robust: bool = True) -> None:
        """`robust` is as for `measure_extent`."""
        self.data = data
        self.geometry = geometry
        self.robust = robust

    def rows(self, rows: range) -> Sinogram:
        """Of a detector. This and the next two are all that a survey of one reads."""
        return rows_of(self.data, rows)

    def views(self, views: np.ndarray) -> Sinogram:
        """On the host, with masked values filled in."""
        with backend_for(self.data.values) as be:
            some = on_host(part_of(self.data, be.array(views, np.int64)))
        return replace(some, values=filled(some))

    def lines(self, views: np.ndarray, rows: range, used: np.ndarray) -> Sinogram:
        """Those views and rows, masked but for the lines that are `used`."""
        with backend_for(self.data.values) as be:
            some = part_of(self.rows(rows), be.array(views, np.int64))
            mask = be.array(used[..., None])
            return Sinogram(
                be.array(some.values), mask * (be.xp.ones_like(some.values) if some.weights is None else some.weights)
            )

    @cached_property
    def values(self) -> Array:
        """With masked ones filled in."""
        return filled(self.data, self.geometry.angles)

    @cached_property
    def noise(self) -> float:
        return noise_level(to_host(self.values).astype(np.float64))

    @cached_property
    def extent(self) -> Extent:
        if not isinstance(self.geometry, Geometry3D):
            return measure_extent(*self._between_borders(), self.robust)
        if isinstance(poses := self.geometry, Trajectory):
            if poses.circle is not None:
                return self.seen_by(poses.circle).extent
            views = np.union1d(self._chosen, [poses.heights.argmin(), poses.heights.argmax()])
            return extent_along(self.views(views).values, poses.of_views(views))
        extents = [band.extent for band in self._bands]
        widest = max(extents, key=lambda extent: extent.reach)
        air = float(np.median([extent.air for extent in extents]))
        one_sided = any(extent.one_sided for extent in extents)
        return replace(widest, one_sided=one_sided, air=air, heights=_heights(self._some_views, self.geometry, air))

    @cached_property
    def telling_row(self) -> int:
        return self.telling_row_among(range(self._some_views.shape[1]))

    def telling_row_among(self, rows: range) -> int:
        """Of those that see enough of the sample, the one nearest to the plane of the source, where a cone is a fan."""
        assert isinstance(self.geometry, Geometry3D)
        strengths = self._some_views.std(axis=2).mean(axis=0)[rows]
        if self._is_sound[rows].any():
            strengths *= self._is_sound[rows]
        strong = np.array(rows)[strengths >= _FAINT * strengths.max()]
        return int(strong[np.abs(strong + 0.51 - self.geometry.source_row).argmin()])

    @cached_property
    def row(self) -> "Survey":
        """One sinogram, on the host: the telling row, if there are several."""
        if isinstance(self.geometry, Geometry3D):
            return self.band(self.telling_row, height=1)
        return Survey(on_host(self.data), self.geometry, self.robust) if on_gpu(self.data.values) else self

    def _between_borders(self) -> tuple[Sinogram, CircularGeometry]:
        """Filled in, and without the bins at its edges that are masked in every view."""
        geometry = as_circular(self.geometry)
        weights = self.data.weights
        known = np.arange(0) if weights is None else np.flatnonzero(to_host(weights).max(axis=0))
        if not (known.size and self.robust) or np.ptp(known) + 1 == geometry.bins:
            return Sinogram(self.values), geometry
        first = int(known[0])
        stop = int(known[-1]) + 1
        offset = geometry.offset + (first + stop - geometry.bins) / 2
        return Sinogram(self.values[:, first:stop]), geometry.replace(bins=stop - first, offset=offset)

    def sample_rows(self) -> list["Survey"]:
        """For fits: a band at the telling row, and then those of the others that see the sample."""
        if isinstance(self.geometry, Trajectory):
            if self.geometry.circle is None:
                raise ValueError(
                    "an outline, a hardening or a material is fitted only to a circular scan: give its value"
                )
            return self.seen_by(self.geometry.circle).sample_rows()
        return [self.band(self.telling_row), *self._bands] if isinstance(self.geometry, Geometry3D) else [self.row]

    def band(self, row: int, height: int = 2) -> "Survey":
        """The mean of a few rows from that one on, on the host."""
        assert isinstance(self.geometry, Geometry3D)
        first = max(min(row, self.geometry.rows - height), 0)
        rows = self.rows(range(first, min(first + height, self.geometry.rows)))
        with backend_for(rows.values):
            return Survey(mean_over(on_host(rows), 1), self.geometry.plane(), self.robust)

    def seen_by(self, geometry: Geometry) -> Self:
        """The same data, with another alignment."""
        other = copy.copy(self)
        other.geometry = geometry
        for name in ("values", "extent", "telling_row", "row", "_bands"):
            vars(other).pop(name, None)
        return other

    def linearized(self, hardening: float | None) -> "Survey":
        return Survey(linearized(self.data, hardening), self.geometry, self.robust) if hardening else self

    @property
    def _chosen(self) -> np.ndarray:
        views = self.geometry.angles.size
        return np.arange(0, views, -(-views // _VIEWS))

    @cached_property
    def _some(self) -> Sinogram:
        return self.views(self._chosen)

    @property
    def telling_view(self) -> int:
        """One that sees the sample well, in the middle of those that do."""
        strengths = self._some_views.std(axis=(1, 2))
        strong = self._chosen[strengths >= 0.7 * strengths.max()]
        return int(strong[strong.size // 2])

    @property
    def _some_views(self) -> np.ndarray:
        return self._some.values

    @cached_property
    def _is_sound(self) -> np.ndarray:
        """For each row. One that is filled in tells nothing."""
        if self._some.weights is None or not self.robust:
            return np.ones(self._some_views.shape[1], bool)
        known = (self._some.weights > 0).mean(axis=(0, 2))
        return known >= 0.8 * known.max()

    @cached_property
    def _bands(self) -> list["Survey"]:
        """Spread over the rows that see the sample."""
        strengths = self._some_views.max(axis=2).mean(axis=0)
        strongest = strengths[self._is_sound].max()
        strong = np.flatnonzero(self._is_sound & (strengths >= min(_FAINT * strongest, strongest)))
        places = (2 * np.arange(_BANDS) + 1) * strong.size // (2 * _BANDS)
        return [self.band(row) for row in np.unique(strong[places])]


def _heights(views: np.ndarray, geometry: Geometry3D, air: float) -> tuple[float, float]:
    pairs = (views[..., 1:] + views[..., :-1]) / 2 if geometry.bins > 1 else views
    profile = np.quantile(pairs.max(axis=2), 0.9, axis=0) - air
    lit = np.flatnonzero(profile > max(0.02 * profile.max(), 4 * noise_level(views[0])))
    if not lit.size:
        return 0.0, 0.0
    row = geometry.row_height / geometry.magnification
    above = math.inf if lit[0] == 0 else (geometry.source_row - lit[0]) * row
    below = math.inf if lit[-1] == geometry.rows - 1 else (lit[-1] + 1 - geometry.source_row) * row
    return float(above), float(below)
