"""Which detector rows and which slices of a volume belong together."""

import math
from dataclasses import dataclass

from ..geometry import Panel


@dataclass(frozen=True)
class Reach:
    """A ray climbs as it crosses the sample, so a row meets several slices, and a slice several rows."""

    geometry: Panel
    pixel_size: float
    source_slice: float
    radius: float  # of the sample

    @property
    def _depths(self) -> tuple[float, float]:
        """From the source to the sample's near and far sides, over the distance to the axis."""
        swing = self.radius / self.geometry.source_distance
        return 1 - swing, 1 + swing

    def rows_meeting(self, slices: range, spare: int = 0) -> range:
        g, scale = self.geometry, self.geometry.rows_per_slice(self.pixel_size)
        edges = [
            g.source_row + (k - self.source_slice) * scale / d
            for k in (slices.start, slices.stop)
            for d in self._depths
        ]
        return within(_covering(edges, spare), range(g.rows))

    def slices_met(self, rows: range) -> range:
        """They may lie above or below the volume."""
        g, scale = self.geometry, self.geometry.rows_per_slice(self.pixel_size)
        return _covering(
            [self.source_slice + (r - g.source_row) / scale * d for r in (rows.start, rows.stop) for d in self._depths]
        )


def _covering(places: list[float], spare: int = 0) -> range:
    return range(math.floor(min(places) + 1e-6) - spare, math.ceil(max(places) - 1e-6) + spare)


def within(some: range, limits: range) -> range:
    return range(max(some.start, limits.start), min(some.stop, limits.stop))


def cut_up(slices: range, count: int) -> list[range]:
    return [slices[k * len(slices) // count : (k + 1) * len(slices) // count] for k in range(count)]
