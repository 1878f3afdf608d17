"""Total-variation CT of a volume, whole or in slabs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...solvers.pdhg.memory import Footprint
from ..analysis import Extent, Survey
from ..geometry import Panel, Trajectory
from ..projectors import Reach, Spans, within
from ..sinogram import Sinogram
from .tv import CtModel

# Slices beyond a slab whose rays it takes too, so that its faces feel their neighbours. A small volume needs fewer.
_LEAST_OVERLAP = 4
_MOST_OVERLAP = 8
_SLICES_FOR_EACH = 25
_SEARCH_SLICES = 12
_ENDLESS = 2**40


@dataclass(frozen=True)
class Slab:
    rows: range  # of the detector; none if the slab is out of sight
    slices: range  # that are solved, and may lie beyond the volume
    wanted: range
    views: np.ndarray | None = None  # unless all are taken
    used: np.ndarray | None = None  # [view, row] of those: the rest are masked

    def data(self, survey: Survey) -> Sinogram:
        if self.views is None or self.used is None:
            return survey.rows(self.rows)
        return survey.lines(self.views, self.rows, self.used)


class VolumeModel:
    """A ray must not leave the solved slices inside the sample, or what it meets out there is put into them. So a
    slab, or a volume that the sample runs past, is solved with all the slices that its rows meet, and cut back."""

    def __init__(self, model: CtModel, extent: Extent) -> None:
        A = model.projector
        self.model = model
        assert isinstance(A.geometry, Panel)
        self.geometry = A.geometry
        self.slices = range(A.image_shape[0])
        sides = A.image_shape[1:]
        corner = math.hypot(*sides) * A.pixel_size / 2
        radius = min(max(extent.radius, max(sides) * A.pixel_size / 2), corner) if extent.radius else corner
        self.reach = Reach(self.geometry, A.pixel_size, A.source_slice, radius)
        nearest = 1 - min(extent.radius, corner) / self.geometry.source_distance  # where a shadow is largest
        if isinstance(self.geometry, Trajectory):  # whose heights are mostly travel
            nearest = 1
        half = (len(self.slices) / 2 + 0.5) * self.geometry.slice_thickness(A.pixel_size)
        above, below = (height * nearest > half for height in extent.heights)
        self._sample = range(-_ENDLESS if above else 0, _ENDLESS if below else len(self.slices))

    def slab(self, wanted: range, overlaps: bool = True) -> Slab:
        overlap = min(max(len(self.slices) // _SLICES_FOR_EACH, _LEAST_OVERLAP), _MOST_OVERLAP) if overlaps else 0
        if wanted == self._sample:
            return Slab(range(self.geometry.rows), wanted, wanted)
        return self._slab_seeing(wanted, within(range(wanted.start - overlap, wanted.stop + overlap), self._sample))

    def _slab_seeing(self, wanted: range, seen: range) -> Slab:
        rows = self.reach.rows_meeting(seen)
        met = within(self.reach.slices_met(rows), self._sample) if rows else wanted
        return Slab(rows, range(min(met.start, wanted.start), max(met.stop, wanted.stop)), wanted)

    def model_of(self, slab: Slab) -> CtModel:
        change = (-slab.slices.start, slab.slices.stop - len(self.slices))
        geometry = self.geometry if slab.views is None else self.geometry.of_views(slab.views)
        model = self.model.resized((change, (0, 0), (0, 0)), geometry.cropped(slab.rows))
        extra = (slab.wanted.start - slab.slices.start, slab.slices.stop - slab.wanted.stop)
        model.margins = (extra, *self.model.margins[1:])
        return model

    def footprint(self, slab: Slab) -> Footprint:
        shape = (len(slab.slices), *self.model.projector.image_shape[1:])
        views = self.geometry.angles if slab.views is None else slab.views
        return Footprint(shape, (views.size, len(slab.rows) * self.geometry.bins), self.model.box)

    def slab_for_search(self, survey: Survey) -> Slab:
        """A thin one, on which the weight costs little beside the whole solve."""
        whole = self.slab(self.slices)
        if len(self.slices) <= 2 * _SEARCH_SLICES:
            return whole
        met = self._telling_slices(survey, whole)
        first = min(max((met.start + met.stop - _SEARCH_SLICES) // 2, 0), len(self.slices) - _SEARCH_SLICES)
        return self.slab(range(first, first + _SEARCH_SLICES), overlaps=False)

    def _telling_slices(self, survey: Survey, whole: Slab) -> range:
        row = survey.telling_row_among(whole.rows or range(self.geometry.rows))
        return self.reach.slices_met(range(row, row + 1))


class _Travelling(VolumeModel):
    """For a trajectory. A slab takes the views that see it, and of each the rows that do."""

    geometry: Trajectory

    def __init__(self, model: CtModel, extent: Extent) -> None:
        super().__init__(model, extent)
        furthest = max(len(self.slices), self.geometry.rows / self.geometry.rows_per_slice(self.reach.pixel_size))
        self._limits = within(self._sample, range(-math.ceil(furthest), len(self.slices) + math.ceil(furthest)))
        self._spans: Spans | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_spans": None}

    def _slab_seeing(self, wanted: range, seen: range) -> Slab:
        A = self.model.projector
        self._spans = self._spans or Spans(self.geometry, A.pixel_size, A.source_slice, self.reach.radius, self._limits)
        used = self._spans.meeting(seen)
        if not used.any():
            return Slab(range(0), wanted, wanted)
        views = np.flatnonzero(used.any(axis=1))
        rows = np.flatnonzero(used.any(axis=0))
        met = self._spans.slices_met(used)
        slab = Slab(
            range(rows[0], rows[-1] + 1), range(min(met.start, wanted.start), max(met.stop, wanted.stop)), wanted
        )
        own = used[:, slab.rows]
        return slab if own.all() else replace(slab, views=views, used=own[views])

    def _telling_slices(self, survey: Survey, whole: Slab) -> range:
        A = self.model.projector
        middle = round(A.source_slice - self.geometry.heights[survey.telling_view] / A.pixel_size)
        return range(middle, middle)


def volume_model(model: CtModel, extent: Extent) -> VolumeModel:
    return (_Travelling if isinstance(model.projector.geometry, Trajectory) else VolumeModel)(model, extent)
