"""How far the sample reaches, and what air reads, as the detector's edges tell."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ...backend import backend_for
from ...backend.arrays import to_host
from ...noise import noise_level
from ..geometry import CircularGeometry, Trajectory
from ..sinogram import LEVEL, Sinogram, filled

_NEAREST_END = 1.1
_FURTHEST_END = 3.0  # of a sample that is cut off, in distances from the axis to the edge
_USUAL_END = 2.0  # likewise, where its profile does not fall towards the edge
_END_OF_A_ROD = 1.25
_END_ALONG = 1.5  # the second for any trajectory
WIDER = "the sample is wider than the detector (truncated views)"


@dataclass(frozen=True)
class Extent:
    radius: float = 0.0  # of the sample about the axis; an estimate if it is truncated
    truncated: bool = False  # some of the sample is seen from no side in some directions
    one_sided: bool = False  # a full turn, in which only the detector's longer side sees the sample's rim
    air: float = 0.0  # what it reads, if that is clearly not zero
    # How far its shadow reaches above and below the plane of the source, scaled to the axis. Infinity is past the edge.
    heights: tuple[float, float] = (0.0, 0.0)

    @property
    def reach(self) -> tuple[bool, float]:
        """By which extents are ordered."""
        return self.truncated, self.radius

    def exceeds(self, shape: tuple[int, ...], pixel_size: float, surely: bool = False) -> bool:
        """Whether an image is too small for the sample. Unless that is truncated, its corners might still hold it."""
        if self.truncated and not surely:
            return self.radius > min(shape) * pixel_size / 2
        return self.radius > (math.hypot(*shape) / 2 + 1) * pixel_size


def _raised(strip: np.ndarray, peak: float, noise: float) -> np.ndarray:
    """The views in which an edge reads more than zero. `strip` runs inwards from that edge."""
    return strip[:, :2].min(axis=1) > max(0.02 * peak, 5 * noise)


def _slopes(strip: np.ndarray, peak: float, noise: float) -> bool:
    """Air that does not read zero is level, and a sample is not."""
    width = strip.shape[1] // 2
    raised = _raised(strip, peak, noise)
    if raised.sum() < max(len(strip) / 100, 1):
        return False
    slope = strip[raised, width:].mean() - strip[raised, :width].mean()
    least = peak * (0.01 if strip[raised, 0].mean() < 0.25 * peak else 0.001)
    return bool(abs(slope) > max(least, 4 * noise * math.sqrt(2 / (width * raised.sum()))))


def _cut_edges(strips: list[np.ndarray], peak: float, noise: float) -> list[bool]:
    """A sample can be level too, but not air that is far above that at the other edge, or half as high as the peak."""
    sloping = [_slopes(strip, peak, noise) for strip in strips]
    levels = [float(np.median(strip[:, 0])) for strip in strips]
    return [
        sloping[own]
        or levels[own] - levels[other] > max(0.15 * peak, 5 * noise)
        or (sloping[other] and levels[own] > peak / 2)
        for own, other in ((0, 1), (1, 0))
    ]


def _end_of_cylinder(distances: np.ndarray, profile: np.ndarray) -> float:
    """Both run inwards from an edge. A cylinder's squared profile is linear in the squared distance from its axis."""
    outer = slice(max(distances.size // 8, 4))
    constant, slope = np.polynomial.polynomial.polyfit((distances[outer] / distances[0]) ** 2, profile[outer] ** 2, 1)
    falls = -slope > LEVEL * abs(constant)
    ratio = math.sqrt(max(constant, 0) / -slope) if falls else _USUAL_END
    return distances[0] * min(max(ratio, _NEAREST_END), _FURTHEST_END)


def _flickers(strip: np.ndarray, peak: float, noise: float) -> bool:
    """Whether the edge reads less than zero about as often as more, which no sample causes."""
    return 3 * _raised(-strip, peak, noise).sum() > _raised(strip, peak, noise).sum() > 0


def _is_crossed(strip: np.ndarray, peak: float, noise: float) -> bool:
    """Whether the edge sees air in some views, and much more in others."""
    low, high = np.quantile(strip[:, :2].min(axis=1), [0.05, 0.9])
    return bool(high - low > max(0.15 * peak, 10 * noise) and abs(low) < 0.2 * high)


def _ends_soon(profile: np.ndarray) -> bool:
    """It runs inwards from an edge. If it falls away quickly, what crosses the edge is a rod or a wall."""
    return bool(profile[: max(profile.size // 6, 4)].min() < 0.5 * profile[0])


def measure_extent(data: Sinogram, geometry: CircularGeometry, robust: bool = True) -> Extent:
    """Unless it `robust` of a beam that flickers, and of rods, it is as release 0.2.0 had it."""
    if geometry.bins < 12:
        return Extent()
    values = filled(data, geometry.angles)
    width = max(geometry.bins // 40, 2)
    with backend_for(values):
        strips = [to_host(values[:, : 2 * width]), to_host(values[:, -2 * width :])[:, ::-1]]
        lasting_noise = noise_level(to_host(values.mean(axis=0))[None])  # with that of the flat field
        profile = to_host(values.max(axis=0)).astype(np.float64)
    positions = geometry.positions()
    distances = np.abs(positions) / np.hypot(1, positions / geometry.source_distance)
    peak = float(profile.max())
    noise = noise_level(np.concatenate(strips))
    cut = _cut_edges(strips, peak, noise)
    if robust:
        cut = [
            _is_crossed(strip, peak, noise) or (is_cut and not _flickers(strip, peak, noise))
            for strip, is_cut in zip(strips, cut, strict=True)
        ]

    levels = [float(np.median(strip[:, :width])) for strip, is_cut in zip(strips, cut, strict=True) if not is_cut]
    air = min(levels, key=abs, default=0.0)
    if abs(air) <= max(0.015 * abs(peak - air), 6 * lasting_noise / math.sqrt(width)):
        air = 0.0
    nearer = 0 if geometry.offset > 0 else 1
    least_offset = geometry.bins / (10 if robust and all(cut) else 50)
    one_sided = cut[nearer] and geometry.is_full_turn and abs(geometry.offset) >= least_offset
    if one_sided:
        cut[nearer] = False
    ends = []
    for strip, inwards in itertools.compress(zip(strips, (1, -1), strict=True), cut):
        typical = np.median(to_host(values)[strip[:, 0] >= min(0.02 * peak, strip[:, 0].max())], axis=0)
        if robust and _ends_soon(typical[::inwards]):
            ends.append(_END_OF_A_ROD * distances[::inwards][0])
        else:
            ends.append(_end_of_cylinder(distances[::inwards], typical[::inwards].astype(np.float64)))
    seen = distances[profile - air > max(0.05 * (peak - air), 6 * noise)]
    return Extent(float(max(ends, default=seen.max(initial=0))), any(cut), one_sided, air)


def extent_along(views: np.ndarray, geometry: Trajectory) -> Extent:
    """From some whole views, which are all that `geometry` has. Its heights count from the origin."""
    step = max(min(views.shape[1:]) // 128, 1)
    views = views[:, ::step, ::step]
    if min(views.shape[1:]) < 2:
        return Extent()
    lowest = np.minimum(
        np.minimum(views[:, 1:, 1:], views[:, :-1, 1:]), np.minimum(views[:, 1:, :-1], views[:, :-1, :-1])
    )
    is_lit = lowest > max(0.03 * lowest.max(), 2.5 * noise_level(views))
    if not is_lit.any():
        return Extent()
    if geometry.is_flat:
        rim = np.concatenate([is_lit[:, 0], is_lit[:, -1], is_lit[:, :, 0], is_lit[:, :, -1]], axis=1)
        return Extent(truncated=bool(rim.mean() > 0.01))
    places = step * (np.indices(is_lit.shape[1:]).reshape(2, -1) + 0.5)
    starts, rays = geometry.rays(*places)
    is_lit = is_lit.reshape(len(views), -1)
    level = np.square(rays[..., :2]).sum(axis=2).clip(1e-2)
    nearest = starts - rays * (np.vecdot(starts[..., :2], rays[..., :2]) / level)[..., None]
    distances = np.hypot(nearest[..., 0], nearest[..., 1])
    heights = nearest[..., 2]
    pixel = step * max(geometry.bin_width, geometry.row_height) / geometry.magnification
    radius = distances[is_lit].max() + pixel
    at_the_rim = distances > distances.max(axis=1, keepdims=True) - pixel / 2
    is_cut = (is_lit & at_the_rim).any(axis=1).mean() > 0.1
    above, below = (
        math.inf if way[is_lit].max() > way.max() - 2 * pixel else float(way[is_lit].max())
        for way in (heights, -heights)
    )
    return Extent(float(radius * (_END_ALONG if is_cut else 1)), bool(is_cut), heights=(above, below))


def with_footprint(extent: Extent, geometry: Trajectory, thickness: float) -> Extent:
    """A board that runs past the detector may reach as far as any ray crosses a volume that thick."""
    if not (geometry.is_flat and extent.truncated):
        return extent
    return replace(extent, radius=float(geometry.footprint(thickness / 2).max()))
