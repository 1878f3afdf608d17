"""Undoing a known tilt of the axis in the detector's plane, and a known beam hardening."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ...backend import Array, Backend
from ...backend.reference.views import SPLINE_REACH
from ..geometry import Geometry3D
from ..sinogram import Sinogram

_BEYOND = 2  # pixels past an edge, from where on a view is level
_RIM = _BEYOND + 2 + SPLINE_REACH


class TiltCorrection:
    """Of views, about the point where the axis meets the plane of the source. They are read further on by `shifts`:
    rows and bins, for all or for each.

    `tilt` is in degrees, and positive if the top of the axis leans towards higher bins. The corners that were not
    seen repeat the edge.
    """

    def __init__(self, geometry: Geometry3D, tilt: float, shifts: ArrayLike = (0.0, 0.0)) -> None:
        cos = math.cos(math.radians(tilt))
        sin = math.sin(math.radians(tilt))
        aspect = geometry.row_height / geometry.bin_width
        matrix = np.array([[cos, sin / aspect], [-sin * aspect, cos]])
        pivot = np.array([geometry.source_row, geometry.source_bin]) - 0.5
        self._map = np.column_stack([matrix, pivot - matrix @ pivot])
        self._shifts = np.asarray(shifts, np.float64).reshape(-1, 2)
        self._rows = geometry.rows
        self._bins = geometry.bins

    def rows_for(self, rows: range) -> range:
        """Those that are read to make them."""
        corners = [self._map[0] @ (row, bin, 1) for row in (rows.start, rows.stop - 1) for bin in (0, self._bins - 1)]
        highest = min(corners) + self._shifts[:, 0].min()
        lowest = max(corners) + self._shifts[:, 0].max()
        first, last = np.clip([highest - _RIM, lowest + _RIM], 0, self._rows - 1).astype(int)
        return range(first, last + 1)

    def _sampled(self, be: Backend, views: Array, rows: range, shifts: Array, cubic: bool) -> Array:
        x = be.xp.pad(be.array(views), ((0, 0), (_RIM, _RIM), (_RIM, _RIM)), mode="edge")
        pitch = x.shape[2]
        origin = (_RIM - self.rows_for(rows).start) * pitch + _RIM
        for step in (1, pitch) if cubic else ():
            before = x
            x = be.zeros(x.shape)
            be.kernels.spline_coefficients(x, before, step, x.size - 2 * SPLINE_REACH * step)
            origin -= SPLINE_REACH * step
        limits = [-_BEYOND, self._rows - 1 + _BEYOND, -_BEYOND, self._bins - 1 + _BEYOND]
        table = be.array(np.append(self._map, limits))
        out = be.xp.empty((len(x), len(rows), self._bins), be.dtype)
        layout = (origin, pitch, x[0].size, rows.start, *out.shape[1:], out.size)
        be.kernels.rotate_views(out, x, table, shifts, cubic, *layout)
        return out

    def __call__(self, be: Backend, data: Sinogram, rows: range, views: np.ndarray | slice = slice(None)) -> Sinogram:
        """Those rows, on the device. `data` has their `rows_for` of those views, with masked values filled in."""
        shifts = be.array(self._shifts[views] if len(self._shifts) > 1 else self._shifts.repeat(len(data.values), 0))
        weights = None if data.weights is None else self._sampled(be, data.weights, rows, shifts, cubic=False)
        return Sinogram(self._sampled(be, data.values, rows, shifts, cubic=True), weights)
