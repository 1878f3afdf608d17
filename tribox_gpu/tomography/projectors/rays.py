"""A geometry as the tables that kernels/ray.cu reads."""

import math
from dataclasses import dataclass

import numpy as np

from ...backend import Shape
from ..geometry import Geometry

_AXIS_PARALLEL = 3e-7  # a right angle that went through float32 is still a right angle
_PARALLEL, _ALIKE, _MIXED = range(3)  # as in kernels/ray.cu


def _lines(geometry: Geometry, pixel_size: float) -> tuple[np.ndarray, np.ndarray]:
    """With X and Y counted in columns and rows from the image's centre, a ray is nx X + ny Y + shift = 0.

    The three are linear in the bin. Returns them for bin 0 of each view, and their increments.
    """
    cos, sin = np.cos(geometry.angles), np.sin(geometry.angles)
    step = geometry.bin_width / geometry.magnification
    tilt = step / geometry.source_distance
    increment = np.stack([tilt * sin, tilt * cos, np.full_like(cos, -step / pixel_size)])
    central = np.stack([cos, -sin, np.zeros_like(cos)])
    return central + (geometry.offset - (geometry.bins - 1) / 2) * increment, increment


def shadows(geometry: Geometry, shape: Shape, pixel_size: float) -> tuple[np.ndarray, np.ndarray]:
    """For each view, the map from a pixel to the first ray that can touch it, and how many rays can."""
    first, increment = _lines(geometry, pixel_size)
    # A pixel's shadow is widest in the corner nearest to the source and for the most oblique ray.
    depth = -increment[2] - (np.abs(increment[0]) * shape[1] + np.abs(increment[1]) * shape[0]) / 2
    extent = np.maximum(*(np.abs(first + k * increment)[:2].sum(axis=0) for k in (0, geometry.bins - 1)))
    rounding = 1e-3 + 1e-6 * (geometry.bins + max(shape) / depth)
    reach = extent / (2 * depth) + rounding
    spans = np.minimum(np.floor(2 * reach) + 1, geometry.bins).astype(np.int32)
    above, below = (first + (reach - 1) * increment) / -increment[2], increment / increment[2]
    # The map is a ratio of linear functions. Its slope is (above' - map below') / below, and only the part of
    # it that lands on the detector counts.
    nearest = depth / -increment[2]
    bounds = []
    for axis in (0, 1):
        ends = np.stack([above[axis] - ray * below[axis] for ray in (0, geometry.bins)]) / nearest
        bounds += [np.minimum(ends.min(axis=0), 0) - rounding, np.maximum(ends.max(axis=0), 0) + rounding]
    return np.concatenate([above, below, bounds]).T, spans


@dataclass(frozen=True)
class Rays:
    position: np.ndarray
    slope: np.ndarray
    steep: np.ndarray


def trace(geometry: Geometry, shape: Shape, pixel_size: float) -> Rays:
    first, increment = _lines(geometry, pixel_size)
    nx, ny, shift = (first[..., None] + increment[..., None] * np.arange(geometry.bins)).reshape(3, -1)
    steep = np.abs(nx) >= np.abs(ny)
    major = np.where(steep, nx, ny)
    slope = -np.where(steep, ny, nx) / major
    position = (np.where(steep, shape[1], shape[0]) + 2) / 2 - shift / major
    # A ray along an axis stays in one row or column. Exactly on an edge it takes the higher one, as in ASTRA.
    level = np.abs(slope) < _AXIS_PARALLEL
    return Rays(np.where(level, np.floor(position + 1e-4) + 0.5, position), np.where(level, 0, slope), steep)


def ray_table(rays: Rays) -> np.ndarray:
    """Position, slope and signed sharpness, as three rows."""
    sharpness = np.where(rays.steep, 1, -1) / np.maximum(np.abs(rays.slope), _AXIS_PARALLEL)
    return np.stack([rays.position, rays.slope, sharpness])


def view_kinds(geometry: Geometry, rays: Rays) -> np.ndarray:
    if math.isinf(geometry.source_distance):
        return np.full(geometry.angles.size, _PARALLEL)
    steep = rays.steep.reshape(geometry.sinogram_shape)
    return np.where(steep.all(axis=1) == steep.any(axis=1), _ALIKE, _MIXED)
