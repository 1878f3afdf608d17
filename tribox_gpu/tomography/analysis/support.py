"""A circular or elliptic outline, from the edges of a sample's shadow."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from ...backend import Shape
from ...noise import noise_level
from ..geometry import CircularGeometry
from ..sinogram import LEVEL, Sinogram, filled, used_views

_RIM = 0.06  # of the shadow's width: the stretch inside an edge from which it is located
_CIRCLE = 0.002
_ELLIPSE = 0.004  # of the radius, besides a quarter of a bin: how far the edges may miss each
_FLATTEST = 0.2
PREFIX = "ellipse:"


class NoOutline(ValueError):
    """The sample is not of that shape, or the scan cannot tell."""


@dataclass(frozen=True)
class Ellipse:
    """In the geometry's unit, with y pointing up. The first half axis is turned by `degrees` from x."""

    x: float
    y: float
    first: float
    second: float
    degrees: float = 0.0

    def __str__(self) -> str:
        return PREFIX + ",".join(f"{value:.6g}" for value in astuple(self))

    @classmethod
    def parse(cls, text: str) -> "Ellipse":
        try:
            found = cls(*map(float, text.removeprefix(PREFIX).split(",")))
        except (TypeError, ValueError):
            found = cls(0, 0, 0, 0)
        if not (min(found.first, found.second) > 0 and np.isfinite(astuple(found)).all()):
            raise ValueError(f"an outline is ellipse:X,Y,HALF_AXIS,HALF_AXIS[,DEGREES], not {text!r}")
        return found

    def reach(self, normals: np.ndarray) -> np.ndarray:
        """From its centre to its tangents with those directions of the normal."""
        turned = normals - math.radians(self.degrees)
        return np.hypot(self.first * np.cos(turned), self.second * np.sin(turned))

    def inside_by(self, normals: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """How far within its tangents those lines lie."""
        return self.reach(normals) - np.abs(distances - self.x * np.cos(normals) - self.y * np.sin(normals))

    def chords(self, geometry: CircularGeometry) -> np.ndarray:
        normals, distances = lines_of(geometry, geometry.angles[:, None], np.arange(geometry.bins))
        reach = self.reach(normals)
        depth = self.inside_by(normals, distances).clip(0)
        return 2 * self.first * self.second / reach**2 * np.sqrt(depth * (2 * reach - depth))

    def mask(self, shape: Shape, pixel_size: float) -> np.ndarray:
        """The pixels that it touches."""
        row, column = np.ix_(*((np.arange(side) - (side - 1) / 2) * pixel_size for side in shape))
        places = (column - self.x + 1j * (-row - self.y)) * np.exp(-1j * math.radians(self.degrees))
        return np.hypot(places.real / (self.first + pixel_size / 2), places.imag / (self.second + pixel_size / 2)) <= 1


def lines_of(geometry: CircularGeometry, angles: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rays, the directions of their normals and their distances from the axis."""
    places = geometry.positions()[0] + bins * geometry.bin_width / geometry.magnification
    fan = np.arctan(places / geometry.source_distance)
    return angles - fan, places * np.cos(fan)


def _edge(view: np.ndarray, threshold: float, rim: int) -> tuple[float, float] | None:
    """Where the shadow starts, and how it grows: by a factor of two over four times the depth, if the rim is round."""
    above = (view[:-1] > threshold) & (view[1:] > threshold)
    if (first := int(above.argmax())) < 1 or first + rim + 2 > view.size:
        return None
    near = np.arange(1, 1 + max(rim // 3, 4))  # a round rim's squared profile is a parabola
    level, slope, bend = np.polynomial.polynomial.polyfit(near, view[first + near] ** 2, 2)
    edge = first - 0.5
    discriminant = slope**2 - 4 * level * bend
    if slope > LEVEL * abs(level) and discriminant > 0:
        edge = first + float(np.clip(-2 * level / (slope + math.sqrt(discriminant)), -3, 0.5))
    shallow, deep = np.interp(edge + np.array([0.25, 1]) * max(rim, 6), np.arange(view.size), view)
    return edge, deep / max(shallow, threshold / 2)


def _threshold(values: np.ndarray) -> float:
    return max(0.05 * float(np.median(values.max(axis=1))), 5 * noise_level(values))


def _tangents(data: Sinogram, geometry: CircularGeometry) -> tuple[np.ndarray, np.ndarray]:
    values = filled(data, geometry.angles).astype(np.float64)
    used = np.flatnonzero(used_views(data))
    threshold = _threshold(values)
    rim = max(round(_RIM * float(np.median((values > threshold).sum(axis=1)))), 4)
    found = []
    for view in used[:: len(used) // 200 + 1]:
        if left := _edge(values[view], threshold, rim):
            found.append((geometry.angles[view], left[0], left[1]))
        if right := _edge(values[view, ::-1], threshold, rim):
            found.append((geometry.angles[view], geometry.bins - 1 - right[0], right[1]))
    if len(found) < 8:
        raise NoOutline("too few views show its edges")
    angles, bins, growth = np.array(found).T
    low, typical, high = np.quantile(growth, [0.15, 0.5, 0.85])
    if typical > 2.7 or high > 1.5 * low:
        raise NoOutline("its shadow starts at corners or flat faces")
    return lines_of(geometry, angles, bins)


def _ellipse(numbers: np.ndarray) -> Ellipse:
    x, y, first, *rest = numbers.tolist()
    return Ellipse(x, y, abs(first), abs(rest[0]), rest[1] % 180) if rest else Ellipse(x, y, abs(first), abs(first))


def fit_outline(data: Sinogram, geometry: CircularGeometry) -> Ellipse:
    """A circle if that will do, since a few directions say little about an ellipse's depth. `data` is on the host."""
    from scipy.optimize import least_squares

    normals, distances = _tangents(data, geometry)
    radius = float(np.ptp(distances)) / 2
    spacing = geometry.pitch_at_axis
    x, y = np.linalg.lstsq(np.stack([np.cos(normals), np.sin(normals)], axis=1), distances, rcond=0.2)[0]
    starts = [
        ([x, y, radius], _CIRCLE),
        *(([x, y, 1.1 * radius, 0.8 * radius, turn], _ELLIPSE) for turn in (10, 70, 130)),
    ]
    for start, allowed in starts:
        scales = [radius, radius, radius, radius, 90][: len(start)]
        found = least_squares(
            lambda p: _ellipse(p).inside_by(normals, distances) / spacing, start, loss="soft_l1", x_scale=scales
        )
        noise = min(np.mean((found.fun[2:] - found.fun[:-2]) ** 2) / 2, 0.5)  # from one view's edge to the next's
        outline = _ellipse(found.x)
        miss = spacing * math.sqrt(max(np.mean(found.fun**2) - noise, 0))
        short, long = sorted([outline.first, outline.second])
        if miss < spacing / 4 + allowed * long and short > _FLATTEST * long:
            return outline
    raise NoOutline("the edges of its shadow fit no circle or ellipse")


def require_within(outline: Ellipse, data: Sinogram, geometry: CircularGeometry) -> None:
    values = filled(data, geometry.angles)
    spacing = geometry.pitch_at_axis
    depths = outline.inside_by(*lines_of(geometry, geometry.angles[:, None], np.arange(geometry.bins)))
    outside = values[depths < -2 * spacing - _ELLIPSE * outline.first]
    if (outside > _threshold(values)).sum() > 0.002 * values.size:
        raise NoOutline("some of it lies outside the one that fits best")
