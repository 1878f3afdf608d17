"""Row-to-slice coverage: which detector rows see which slices of a volume."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..geometry import CircularGeometry3D, Trajectory


@dataclass(frozen=True)
class RowCoverage:
    """The coverage of a circular orbit. A ray rises as it crosses the sample, so a row meets several slices."""

    geometry: CircularGeometry3D
    pixel_size: float
    source_slice: float
    radius: float  # of the sample

    def _constants(self) -> tuple[float, float, float, list[float]]:
        """Return the cosine and sine of the slant, a slice's thickness over the source's distance, and two depths.

        Those are of the sample's near and far sides, in slices from the axis.
        """
        geometry = self.geometry
        thickness = self.geometry.slice_thickness(self.pixel_size)
        slant = math.radians(geometry.slant)
        reach = self.radius / thickness
        return math.cos(slant), math.sin(slant), thickness / geometry.source_distance, [-reach, reach]

    def rows_meeting(self, slices: range, spare: int = 0) -> range:
        """Return the rows whose rays meet those slices, with `spare` more on each side."""
        geometry = self.geometry
        cos, sin, to_source, sides = self._constants()
        edges = []
        for down, beyond in itertools.product(
            (slices.start - self.source_slice, slices.stop - self.source_slice), sides
        ):
            depth = max(1 + to_source * (beyond * cos + down * sin), 1e-3)
            edges.append(
                geometry.source_row + geometry.rows_per_slice(self.pixel_size) * (down * cos - beyond * sin) / depth
            )
        return intersect(_covering(edges, spare), range(geometry.rows))

    def slices_met(self, rows: range) -> range:
        """Return the slices that those rows meet. They may lie above or below the volume."""
        geometry = self.geometry
        cos, sin, to_source, sides = self._constants()
        edges = []
        for row, beyond in itertools.product((rows.start, rows.stop), sides):
            at_axis = (row - geometry.source_row) / geometry.rows_per_slice(self.pixel_size)
            down = (at_axis * (1 + to_source * beyond * cos) + beyond * sin) / max(cos - at_axis * to_source * sin, 0.1)
            edges.append(self.source_slice + down)
        return _covering(edges)


class TrajectoryCoverage:
    """For each view and row, the slices within `limits` that its rays meet within `radius` of the axis."""

    def __init__(
        self, geometry: Trajectory, pixel_size: float, source_slice: float, radius: float, limits: range
    ) -> None:
        edges = np.arange(geometry.rows + 1) - 0.5
        ends = []
        for bin in np.linspace(-0.5, geometry.bins - 0.5, 3):
            starts, rays = geometry.rays(edges, np.full(edges.size, bin))
            level = np.hypot(rays[..., 0], rays[..., 1]).clip(1e-9)
            nearest = -np.vecdot(starts[..., :2], rays[..., :2]) / level**2
            for side in (-radius, radius):
                places = source_slice - (starts[..., 2] + rays[..., 2] * (nearest + side / level)) / pixel_size
                ends += [places[:, :-1].astype(np.float32), places[:, 1:].astype(np.float32)]
        self._first = np.floor(np.min(ends, axis=0).clip(limits.start, limits.stop)).astype(np.int32)
        self._stop = np.ceil(np.max(ends, axis=0).clip(limits.start, limits.stop)).astype(np.int32)
        # With the views sorted by their first slice, those near a slab are found without looking at all the others.
        view_firsts = self._first.min(axis=1)
        self._order = np.argsort(view_firsts, kind="stable")
        self._sorted_firsts = view_firsts[self._order]
        self._tallest = int((self._stop.max(axis=1) - view_firsts).max())

    def meeting(self, slices: range) -> tuple[np.ndarray, np.ndarray]:
        """Return the views that meet those slices, and which of their rows do, as ``[view, row]``."""
        limits = np.array([slices.start - self._tallest, slices.stop], self._sorted_firsts.dtype)
        start, stop = np.searchsorted(self._sorted_firsts, limits)
        near = np.sort(self._order[start:stop])
        lines = (self._first[near] < slices.stop) & (self._stop[near] > slices.start)
        is_used = lines.any(axis=1)
        return near[is_used], lines[is_used]

    def slices_met(self, views: np.ndarray, lines: np.ndarray) -> range:
        """Return the slices that those lines of those views meet."""
        return range(int(self._first[views][lines].min()), int(self._stop[views][lines].max()))


def _covering(places: list[float], spare: int = 0) -> range:
    """Return the whole numbers that cover those positions."""
    return range(math.floor(min(places) + 1e-6) - spare, math.ceil(max(places) - 1e-6) + spare)


def intersect(some: range, limits: range) -> range:
    """Return the intersection of two ranges."""
    return range(max(some.start, limits.start), min(some.stop, limits.stop))


def split_evenly(slices: range, count: int) -> list[range]:
    """Split a range into `count` nearly equal parts."""
    return [slices[k * len(slices) // count : (k + 1) * len(slices) // count] for k in range(count)]
