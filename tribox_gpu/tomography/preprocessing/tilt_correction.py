"""Correction of an in-plane tilt of the rotation axis, and of shifts, by resampling the projections."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ...backend import Array, Backend
from ...backend.reference.views import SPLINE_REACH
from ..geometry import Geometry3D
from ..sinogram import Sinogram

_EXTRAPOLATION = 2  # pixels past an edge of the detector, beyond which a view is continued as a constant
_PADDING = _EXTRAPOLATION + 2 + SPLINE_REACH  # pixels that a cubic spline then needs around the detector


class TiltCorrection:
    """Rotates projections about the point where the central ray meets the detector, and shifts them.

    `tilt` is in degrees, and is positive if the top of the axis is inclined towards higher bins. `shifts` are rows and
    bins by which each view is read further on, for all views or for each. Corners that were not measured repeat the
    edge.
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
        """Return the input rows that are needed for these output rows."""
        corners = [self._map[0] @ (row, bin, 1) for row in (rows.start, rows.stop - 1) for bin in (0, self._bins - 1)]
        highest = min(corners) + self._shifts[:, 0].min()
        lowest = max(corners) + self._shifts[:, 0].max()
        first, last = np.clip([highest - _PADDING, lowest + _PADDING], 0, self._rows - 1).astype(int)
        return range(first, last + 1)

    def _resampled(self, backend: Backend, views: Array, rows: range, shifts: Array, cubic: bool) -> Array:
        """Return those rows of the corrected views, by cubic spline or by linear interpolation."""
        x = backend.xp.pad(backend.array(views), ((0, 0), (_PADDING, _PADDING), (_PADDING, _PADDING)), mode="edge")
        pitch = x.shape[2]
        origin = (_PADDING - self.rows_for(rows).start) * pitch + _PADDING
        for step in (1, pitch) if cubic else ():
            before = x
            x = backend.zeros(x.shape)
            backend.kernels.spline_coefficients(x, before, step, x.size - 2 * SPLINE_REACH * step)
            origin -= SPLINE_REACH * step
        limits = [-_EXTRAPOLATION, self._rows - 1 + _EXTRAPOLATION, -_EXTRAPOLATION, self._bins - 1 + _EXTRAPOLATION]
        table = backend.array(np.append(self._map, limits))
        out = backend.xp.empty((len(x), len(rows), self._bins), backend.dtype)
        layout = (origin, pitch, x[0].size, rows.start, *out.shape[1:], out.size)
        backend.kernels.rotate_views(out, x, table, shifts, cubic, *layout)
        return out

    def __call__(
        self, backend: Backend, data: Sinogram, rows: range, views: np.ndarray | slice = slice(None)
    ) -> Sinogram:
        """Return those corrected rows, on the device.

        `data` has the `rows_for` them, of those views, with masked values filled in.
        """
        shifts = backend.array(
            self._shifts[views] if len(self._shifts) > 1 else self._shifts.repeat(len(data.values), 0)
        )
        weights = None if data.weights is None else self._resampled(backend, data.weights, rows, shifts, cubic=False)
        return Sinogram(self._resampled(backend, data.values, rows, shifts, cubic=True), weights)
