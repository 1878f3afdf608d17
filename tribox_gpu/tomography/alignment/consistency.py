"""Whether any image could explain a scan.

Every consistent scan has equal mass in each view, equal opposite rays, and more such ties. One small solve tests them
all at once, for any beam and any angles, and whatever the weight, the grid or the method of the real run.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...backend import open_backend
from ...solvers.driver import solve_with_hints
from ...solvers.hints import SolveHints
from ..analysis import Extent, Survey, measure_extent
from ..geometry import CircularGeometry, as_circular
from ..iterative import NEAREST_SOURCE, CtModel
from ..preprocessing import bin_detector, select_views
from ..projectors import Projector
from ..sinogram import Sinogram, blurred, used_views
from .centre_of_rotation import UndeterminedOffset, estimate_offset

_BINS = 64
_TRIAL_VIEWS = 240
_VIEWS_PROJECTED = 1500
_FEWEST_STEPS = 60
_FEWEST_PASSES = 10  # of that solve; with few subsets it swings at first
BLUR = 1.2  # bins: a wire thinner than a pixel is then within the small image's reach
_NOISE_LEFT = 1 / math.sqrt(2 * math.sqrt(math.pi) * BLUR)
_POOR = 0.04  # measured scans with beam hardening and drift stay below this share of the data
_SUSPECT = 0.004  # above this other angles are tried
_BETTER = 0.6  # of the misfit, for other angles to be taken


@dataclass(frozen=True)
class Coarse:
    """A scan on few bins. Masked values are filled in, and only whole views stay masked."""

    data: Sinogram
    geometry: CircularGeometry
    noise: float  # what is left of it after binning and blurring
    # Likewise for all that is as fine as a bin. What is finer still, such as a wire, looks inconsistent.
    roughness: float


@dataclass(frozen=True)
class Consistency:
    """Of the coarse scan. Sizes are root mean squares."""

    views: np.ndarray  # those that were used
    residual: np.ndarray
    misfit: float
    size: float
    noise: float
    roughness: float

    @property
    def share(self) -> float:
        return self.misfit / self.size if self.size else 0.0

    @property
    def is_suspect(self) -> bool:
        return self.misfit > max(_SUSPECT * self.size, 1.5 * self.noise)

    @property
    def is_poor(self) -> bool:
        return self.misfit > max(_POOR * self.size, 2 * self.noise, 2 * self.roughness)


def coarsened(row: Survey) -> Coarse:
    values = row.values.astype(np.float32)
    factor = -(-row.geometry.bins // _BINS)
    small, binned = bin_detector(values, as_circular(row.geometry), factor)
    weights = np.ones_like(small.values) * used_views(row.data)[:, None]
    roughness = math.sqrt(np.mean(np.diff(values, 2, axis=1) ** 2) / 6) if row.geometry.bins > 2 else 0.0
    left = _NOISE_LEFT / math.sqrt(factor)
    return Coarse(Sinogram(small.values, weights), binned, left * row.noise, left * roughness)


def smoothed(values: np.ndarray, shift: float = 0.0) -> np.ndarray:
    return blurred(values, BLUR, shift).astype(np.float32)


def assess(scan: Coarse, extent: Extent) -> Consistency:
    data = scan.data
    geometry = scan.geometry
    assert data.weights is not None
    spacing = geometry.pitch_at_axis
    half = max(extent.radius + 3 * spacing, np.abs(geometry.positions()).max())
    side = max(math.floor(2 * min(half, NEAREST_SOURCE * geometry.source_distance) / spacing), 1)
    # A ray along a row reads that row alone, so it is moved to the row's centre.
    off_centre = geometry.offset + (side - geometry.bins) / 2
    shift = round(off_centre) - off_centre
    geometry = geometry.replace(offset=geometry.offset + shift)
    values = smoothed(data.values - extent.air, shift)
    weights = data.weights.copy()
    if geometry.bins >= 12:
        weights[:, :2] = weights[:, -2:] = 0  # the blur is wrong where a view is cut off
    size = math.sqrt(np.average(values**2, weights=weights))
    A = Projector(geometry, side, spacing)
    views = len(values)
    problem = CtModel(A, True, 0.0, None, None).problem(Sinogram(values / (size or 1), weights), 1e-3 * spacing)
    subsets = A.subset_count(open_backend("cpu", np.float32), portable=False)
    passes = max(_VIEWS_PROJECTED // views, _FEWEST_STEPS // subsets, _FEWEST_PASSES)
    image = solve_with_hints(problem, SolveHints(computes_gap=False), tol=0, max_iter=passes, progress=False).x
    residual = (size * A(image) - values) * weights
    misfit = math.sqrt(np.average(residual**2, weights=weights))
    return Consistency(np.arange(views), residual, misfit, size, scan.noise, scan.roughness)


def _trial(scan: Coarse, angles: np.ndarray, realign: bool) -> tuple[Consistency, Extent]:
    geometry = scan.geometry.with_angles(angles)
    if realign:
        with suppress(UndeterminedOffset):
            geometry = geometry.replace(offset=estimate_offset(scan.data, geometry)[0])
    data, fewer = select_views(scan.data, geometry, min(angles.size, _TRIAL_VIEWS))
    extent = measure_extent(scan.data, geometry)
    return assess(replace(scan, data=data, geometry=fewer), extent), extent


def better_angles(row: Survey, others: Mapping[str, np.ndarray], likely: str) -> str | None:
    """The name of other angles that fit the scan, and far better than its own. A `likely` one need only match.

    The row's geometry must have the offset that suits its angles best, so that a wrong one does not count against them.
    """
    if not others:
        return None
    scan = coarsened(row)
    geometry = row.geometry
    own, own_extent = _trial(scan, geometry.angles, realign=False)
    best = None
    least = math.inf
    for name, angles in others.items():
        if name != likely and not own.is_suspect:
            continue
        other, extent = _trial(scan, angles, realign=True)
        if other.is_poor or (extent.truncated and not own_extent.truncated):
            continue
        if name == likely:
            needed = max(1.2 * own.misfit, other.roughness)
        elif np.ptp(angles) < 0.9 * np.ptp(geometry.angles):  # these are easier to fit
            needed = own.misfit / 4
        else:
            needed = _BETTER * own.misfit
        if other.misfit < min(needed, least):
            best = name
            least = other.misfit
    return best
