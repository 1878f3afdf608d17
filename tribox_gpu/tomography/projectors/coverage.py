"""Which detector rows and which slices of a volume belong together."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..geometry import CircularGeometry3D, Trajectory


@dataclass(frozen=True)
class Reach:
    """A ray climbs as it crosses the sample, so a row meets several slices, and a slice several rows."""

    geometry: CircularGeometry3D
    pixel_size: float
    source_slice: float
    radius: float  # of the sample

    def _ends(self) -> tuple[float, float, float, list[float]]:
        """The cosine and sine of the lean; a slice's thickness over the source's distance; and in slices, how far the
        sample's near and far sides are from the axis."""
        g = self.geometry
        thickness = self.geometry.slice_thickness(self.pixel_size)
        slant = math.radians(g.slant)
        reach = self.radius / thickness
        return math.cos(slant), math.sin(slant), thickness / g.source_distance, [-reach, reach]

    def rows_meeting(self, slices: range, spare: int = 0) -> range:
        g = self.geometry
        cos, sin, to_source, sides = self._ends()
        edges = []
        for down, beyond in itertools.product(
            (slices.start - self.source_slice, slices.stop - self.source_slice), sides
        ):
            depth = max(1 + to_source * (beyond * cos + down * sin), 1e-3)
            edges.append(g.source_row + g.rows_per_slice(self.pixel_size) * (down * cos - beyond * sin) / depth)
        return within(_covering(edges, spare), range(g.rows))

    def slices_met(self, rows: range) -> range:
        """They may lie above or below the volume."""
        g = self.geometry
        cos, sin, to_source, sides = self._ends()
        edges = []
        for row, beyond in itertools.product((rows.start, rows.stop), sides):
            at_axis = (row - g.source_row) / g.rows_per_slice(self.pixel_size)
            down = (at_axis * (1 + to_source * beyond * cos) + beyond * sin) / max(cos - at_axis * to_source * sin, 0.1)
            edges.append(self.source_slice + down)
        return _covering(edges)


class Spans:
    """For each view and row of a trajectory, the slices that its rays meet within `radius` of the axis, as far as
    those lie within `limits`."""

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

    def meeting(self, slices: range) -> np.ndarray:
        """[view, row]: whether it does."""
        return (self._first < slices.stop) & (self._stop > slices.start)

    def slices_met(self, lines: np.ndarray) -> range:
        return range(int(self._first[lines].min()), int(self._stop[lines].max()))


def _covering(places: list[float], spare: int = 0) -> range:
    return range(math.floor(min(places) + 1e-6) - spare, math.ceil(max(places) - 1e-6) + spare)


def within(some: range, limits: range) -> range:
    return range(max(some.start, limits.start), min(some.stop, limits.stop))


def cut_up(slices: range, count: int) -> list[range]:
    return [slices[k * len(slices) // count : (k + 1) * len(slices) // count] for k in range(count)]
