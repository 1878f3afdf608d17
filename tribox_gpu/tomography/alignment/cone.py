"""Aligning a cone by how well any volume can explain it.

Only the rays in the plane of the source are measured from both sides. So, as in consistency.py, a small solve tells
how consistent the whole scan is, and the alignment is the one that leaves least. That needs no full turn.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...solvers.driver import solve
from ..geometry import Panel
from ..preparation import bin_detector, binned, upright
from ..projectors import Projector
from ..sinogram import Sinogram, noise_level, part_of, rows_of, used_views
from ..survey import Extent
from ..tv import NEAREST_SOURCE, CtModel, VolumeModel
from .consistency import BLUR, Consistency

_SIDE, _VIEWS, _PASSES = 48, 48, 25
_RIM = 2  # coarse pixels at the detector's edges, where the blur is wrong
_PROBES = np.array([0.3, 0.15])  # degrees and coarse bins, for the derivatives
_MOST_STEPS, _LONGEST_STEP = 6, 8.0  # in probes


@dataclass(frozen=True)
class Alignment:
    tilt: float
    offset: float
    fit: Consistency


class CoarseScan:
    """A few views on few pixels, blurred. `data` is on the host, with its masked values filled in."""

    def __init__(self, data: Sinogram, geometry: Panel, extent: Extent) -> None:
        import scipy.ndimage

        views, rows, bins = geometry.sinogram_shape
        self.factor = min(math.ceil((rows * bins**2) ** (1 / 3) / _SIDE), rows, bins)
        self.views, self.extent = np.arange(min(views, _VIEWS)) * views // min(views, _VIEWS), extent
        one_view, small, used = geometry.with_angles(geometry.angles[:1]), [], []
        for view in self.views:
            part = part_of(data, np.s_[view : view + 1])
            small.append(bin_detector(part.values, one_view, self.factor)[0].values[0])
            used.append(used_views(part)[0])
        self.values = scipy.ndimage.gaussian_filter(np.array(small) - extent.air, (0, BLUR, BLUR), mode="nearest")
        self.weights = np.ones_like(self.values) * np.array(used)[:, None, None]
        for lines in (self.weights.swapaxes(0, 1), self.weights.swapaxes(0, 2)):
            if len(lines) >= 6 * _RIM:
                lines[:_RIM] = lines[-_RIM:] = 0
        sample, left = (
            data.values[self.views[:: len(self.views) // 4 + 1]],
            1 / (2 * math.sqrt(math.pi) * BLUR * self.factor),
        )
        self.noise = left * noise_level(sample)
        self.roughness = left * math.sqrt(np.mean(np.diff(sample, 2) ** 2) / 6) if bins > 2 else 0.0

    def assess(self, geometry: Panel, tilt: float = 0.0, shift: float = 0.0) -> Consistency:
        """`geometry` is the whole scan's. The views are first turned, and read `shift` coarse bins further on."""
        small = binned(geometry.with_angles(geometry.angles[self.views]), self.factor)
        values = np.array([upright(view, small, tilt, shift) for view in self.values])
        size, spacing = (
            math.sqrt(np.average(self.values**2, weights=self.weights)),
            small.bin_width / small.magnification,
        )
        half = min(max(self.extent.radius + 2 * spacing, np.abs(small.positions()).max()), small.bins * spacing)
        side = max(math.floor(2 * min(half, NEAREST_SOURCE * small.source_distance) / spacing), 1)
        slices = math.ceil((small.rows + 2 * abs(small.row_offset)) / small.rows_per_slice(spacing))
        volume = VolumeModel(
            CtModel(Projector(small, (slices, side, side), spacing), True, 0.0, None, None), self.extent
        )
        model = volume.model_of(slab := volume.slab(volume.slices))
        data = rows_of(Sinogram(values / (size or 1), self.weights), slab.rows)
        image = solve(model.problem(data, 1e-3 * spacing), tol=0, max_iter=_PASSES, progress=False).x
        residual = np.zeros_like(values)
        residual[:, slab.rows.start : slab.rows.stop] = size * (model.projector(image) - data.values) * data.weights
        misfit = math.sqrt(np.average(residual**2, weights=self.weights))
        return Consistency(residual, misfit, size, self.noise, self.roughness)

    def align(self, geometry: Panel, start: Alignment, free: tuple[bool, bool]) -> Alignment:
        """Gauss-Newton steps on the residual. `free` says whether the tilt may change, and whether the offset may."""
        probes = np.diag(_PROBES)[list(free)]
        place, best, slopes = np.array([start.tilt, 0.0]), start.fit, None
        for _ in range(_MOST_STEPS):
            if slopes is None:
                changes = [self.assess(geometry, *place + probe).residual - best.residual for probe in probes]
                slopes = np.reshape(changes, (len(probes), -1)).T.astype(np.float64)
            step = -np.linalg.lstsq(slopes, best.residual.ravel(), rcond=1e-4)[0]
            length = float(np.abs(step).max())
            if length < 0.03:
                break
            move = step @ probes * min(1, _LONGEST_STEP / length)
            if (tried := self.assess(geometry, *place + move)).misfit >= best.misfit:
                break
            place, best, slopes = place + move, tried, slopes if length < 2 else None
        return Alignment(float(place[0]), geometry.offset - float(place[1]) * self.factor, best)
