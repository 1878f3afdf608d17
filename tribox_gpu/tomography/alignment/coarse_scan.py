"""The consistency test for a detector with rows.

Only the rays in the plane of the source are measured from both sides. So, as in consistency.py, a coarse reconstruction
measures how consistent the whole scan is, and the best alignment is the one with the least residual. That needs no full
turn.
"""

import copy
import math

import numpy as np

from ...backend import backend_for, open_backend
from ...noise import noise_level
from ...solvers.driver import solve_auxiliary
from ..analysis import SinogramStatistics, with_footprint
from ..geometry import CircularGeometry3D, Geometry3D, Trajectory
from ..iterative import MAX_HALF_SIDE, CtModel, volume_model
from ..preprocessing import TiltCorrection, bin_detector, view_indices
from ..projectors import Projector
from ..sinogram import Sinogram, used_views
from .consistency import BLUR, Consistency, smoothed

_SIDE = 48  # voxels along each side of the coarse volume, about
_VIEWS = 32  # that are used, for each detector height that the scan covers
_STEPS = 150  # of a solve, each with a subset of the views
_GROUPS = 4  # in which the views are read, so that few are held at full size
_MAX_HELIX_HEIGHTS = 8  # detector heights, beyond which a helix gets no more views
_BORDER = 2  # coarse pixels at the detector's edges that are masked, since the blur is wrong there
_TRIAL_WEIGHT = 1e-3  # of TV, as in consistency.py


def _blurred_both_ways(views: np.ndarray) -> np.ndarray:
    for _ in range(2):
        views = smoothed(views.reshape(-1, views.shape[2])).reshape(views.shape).swapaxes(1, 2)
    return np.ascontiguousarray(views)


class CoarseScan:
    """A few views, binned to few pixels and blurred. `times` runs from -1 to 1 over the scan."""

    def __init__(self, statistics: SinogramStatistics) -> None:
        geometry = statistics.geometry
        extent = statistics.extent
        assert isinstance(geometry, Geometry3D)
        views, rows, bins = geometry.sinogram_shape
        self.factor = min(math.ceil((rows * bins**2) ** (1 / 3) / _SIDE), rows, bins)
        wanted = round(_VIEWS / max(geometry.share_seen(math.inf), 1 / _MAX_HELIX_HEIGHTS))
        self.views = view_indices(min(views, wanted), views)
        self.extent = extent
        self.times = np.interp(self.views, [0, views - 1], [-1, 1])
        small = []
        used = []
        sample = []
        for chosen in np.array_split(self.views, min(_GROUPS, self.views.size)):
            some = statistics.views(chosen)
            small.append(bin_detector(some.values, geometry.of_views(chosen), self.factor)[0].values)
            used.append(used_views(some))
            sample.append(some.values[used[-1].argmax()].copy())
        self.values = _blurred_both_ways(np.concatenate(small) - extent.air)
        self.weights = np.ones_like(self.values) * np.concatenate(used)[:, None, None]
        for lines in (self.weights.swapaxes(0, 1), self.weights.swapaxes(0, 2)):
            if len(lines) >= 6 * _BORDER:
                lines[:_BORDER] = lines[-_BORDER:] = 0
        self._shifts = np.zeros((self.views.size, 2))
        surviving = 1 / (2 * math.sqrt(math.pi) * BLUR * self.factor)
        self.noise = surviving * noise_level(np.array(sample))
        self.roughness = surviving * math.sqrt(np.mean(np.diff(sample, 2) ** 2) / 6) if bins > 2 else 0.0

    def drifts(self) -> np.ndarray:
        """Return a linear and a quadratic drift of about one pixel, down and across, as ``[kind, view, axis]``."""
        time = self.times[:, None]
        return np.array([course * axis for axis in np.eye(2) for course in (time, 1.5 * time**2 - 0.5)])

    def moved(self, by: np.ndarray) -> "CoarseScan":
        """Return the scan with each view read further on, by ``[view, axis]`` in coarse pixels."""
        other = copy.copy(self)
        other._shifts = self._shifts + by
        return other

    def _grid(self, coarse: Geometry3D) -> Projector:
        """Return a projector for a volume that holds the sample."""
        spacing = coarse.pitch_at_axis
        if isinstance(coarse, Trajectory):
            slices, *sides = coarse.grid(None, spacing)[0]
            half = max(with_footprint(self.extent, coarse, slices * spacing).radius, max(sides) * spacing / 2)
            half = min(half, max(sides) * spacing)
        else:
            assert isinstance(coarse, CircularGeometry3D)
            half = min(max(self.extent.radius + 2 * spacing, np.abs(coarse.positions()).max()), coarse.bins * spacing)
            slices = math.ceil((coarse.rows + 2 * abs(coarse.row_offset)) / coarse.rows_per_slice(spacing))
        side = max(math.floor(2 * min(half, MAX_HALF_SIDE * coarse.source_distance) / spacing), 1)
        return Projector(coarse, (slices, side, side), spacing)

    def check_consistency(self, geometry: Geometry3D, tilt: float = 0.0, shift: float = 0.0) -> Consistency:
        """Reconstruct with that geometry of the whole scan, and return the residual.

        The views are first rotated by `tilt` degrees, and read `shift` coarse bins further on.
        """
        coarse = geometry.of_views(self.views).binned(self.factor)
        with backend_for(self.values) as backend:
            values = TiltCorrection(coarse, tilt, self._shifts + np.array([0, shift]))(
                backend, Sinogram(self.values), range(coarse.rows)
            ).values
        size = math.sqrt(np.average(self.values**2, weights=self.weights))
        grid = self._grid(coarse)
        volume = volume_model(CtModel(grid, True, 0.0, None, None), self.extent)
        slab = volume.slab(volume.slices)
        model = volume.model_of(slab)
        data = slab.data(SinogramStatistics(Sinogram(values / (size or 1), self.weights), coarse))
        passes = -(-_STEPS // model.projector.subset_count(open_backend("cpu", np.float32), portable=True))
        problem = model.problem(data, _TRIAL_WEIGHT * grid.pixel_size)
        image = solve_auxiliary(problem, model.hints(), tol=0, max_iter=passes, progress=False).x
        residual = np.zeros_like(values)
        views = slice(None) if slab.views is None else slab.views
        residual[views, slab.rows.start : slab.rows.stop] = size * (model.projector(image) - data.values) * data.weights
        misfit = math.sqrt(np.average(residual**2, weights=self.weights))
        return Consistency(self.views, residual, misfit, size, self.noise, self.roughness)
