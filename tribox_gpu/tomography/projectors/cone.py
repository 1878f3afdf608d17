"""The engine for detectors with rows."""

import copy
import math

import numpy as np

from ...backend import Array, Backend, Shape
from ...backend.plain.cone import pillars_size, rimmed_shape
from ..geometry import Panel
from .engines import Running

_SHARING = 8  # rows or slices to a GPU thread, as in kernels/gpu/pillars.cuh
VIEWS_AT_ONCE = 16  # of a back projection, which keeps a copy of them


def secants(geometry: Panel) -> np.ndarray:
    """For each detector pixel, one over the cosine between its ray and the central ray."""
    heights = (np.arange(geometry.rows) + 0.5 - geometry.source_row) * geometry.row_height / geometry.magnification
    return np.hypot(1, np.hypot(heights[:, None], geometry.positions()) / geometry.source_distance)


class ConeEngine:
    """kernels/cone.cu: matrix-free, matched and deterministic. With `filtered` its back projection is FDK's."""

    def __init__(
        self, be: Backend, geometry: Panel, shape: Shape, pixel_size: float, source_slice: float, filtered: bool = False
    ) -> None:
        self.shape, self.range_shape, self.filtered = shape, geometry.sinogram_shape, filtered
        to_bins = pixel_size * geometry.magnification / geometry.bin_width
        scales = (pixel_size / geometry.source_distance, to_bins, geometry.rows_per_slice(pixel_size))
        places = (geometry.bins / 2 - geometry.offset, geometry.source_row, source_slice)
        turns = np.stack([np.cos(geometry.angles), np.sin(geometry.angles)], axis=1)
        lengths = np.ones(self.range_shape[1:]) if filtered else pixel_size * secants(geometry)
        self.beam, self.turns, self.lengths = map(be.array, (np.array([*scales, *places]), turns, lengths))
        self.every_view = be.array(np.arange(geometry.angles.size), np.int32)
        self.sizes, self._host_turns = (*shape, geometry.rows, geometry.bins), turns

    def of_views(self, be: Backend, views: np.ndarray) -> "ConeEngine":
        """Its sinograms hold only those."""
        fewer = copy.copy(self)
        fewer.turns, fewer.every_view = be.array(self._host_turns[views]), self.every_view[: views.size]
        return fewer

    def spare_size(self, be: Backend) -> int:
        slices, rows, columns = self.shape
        return pillars_size(slices, rows * columns) if be.on_gpu else slices * rows * columns

    def forward(
        self, be: Backend, out: Array, x: Array, chosen: Array | None = None, spare: Array | None = None
    ) -> None:
        """Only the chosen views of `out` are written."""
        chosen = self.every_view if chosen is None else chosen
        pillars, (_, rows, bins) = x, self.range_shape
        if be.on_gpu:
            pillars = be.scratch("pillars", (self.spare_size(be),)) if spare is None else spare
            be.kernels.stand_pillars(pillars, x, self.shape[0], x.size)
        threads = chosen.size * bins * -(-rows // _SHARING)
        be.kernels.cone_forward(
            out, x, pillars, self.beam, self.turns, self.lengths, chosen, chosen.size, *self.sizes, threads
        )

    def back(
        self, be: Backend, out: Array, y: Array, chosen: Array | None = None, running: Running | None = None
    ) -> None:
        if chosen is not None:
            self._back(be, out, y, chosen, running)
            return
        for first in range(0, len(self.turns), VIEWS_AT_ONCE):
            some = self.every_view[first : first + VIEWS_AT_ONCE]
            self._back(be, out, y, some, (out, 0.0) if first else None)

    def add_back(self, be: Backend, total: Array, leading: Array, gain: float, y: Array) -> None:
        self._back(be, leading, y, self.every_view, (total, gain))

    def _back(self, be: Backend, out: Array, y: Array, chosen: Array, running: Running | None) -> None:
        views, rows, bins = self.range_shape
        held = max(chosen.size, min(views, VIEWS_AT_ONCE))
        one_view = math.prod(rimmed_shape(rows, bins)) if be.on_gpu else (bins + 2) * -(-rows // 16) * 16
        work = be.scratch("copied views", (held * one_view,))
        if be.on_gpu:
            be.kernels.rim_views(work, y, self.lengths, chosen, chosen.size, rows, bins, chosen.size * one_view)
        total, gain = running or (out, 0.0)
        threads = -(-self.shape[0] // _SHARING) * math.prod(self.shape[1:])
        be.kernels.cone_back(
            out, total, gain, running is not None, self.filtered, y, work, self.beam, self.turns, self.lengths, chosen,
            chosen.size, *self.sizes, threads,
        )  # fmt: skip
