"""Beam hardening: a path whose true line integral is p reads b = p / (1 + C p)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from ..preprocessing import linearized
from ..sinogram import Sinogram

_STRONGEST = 0.7  # C b at the darkest ray, in a fit; the curve has its pole at one
_SAMPLES = 20_000
_SHELLS = 20
_FIRST_SHELLS = range(3, 7)
_FEWEST_SHELLS = 9  # of rays, by their chords through an outline


def fit_curve(data: Sinogram, paths: np.ndarray, hardening: float | None) -> tuple[float, float]:
    """The attenuation, and C unless that is given, from each ray's path through one material."""
    from scipy.optimize import least_squares

    used = (paths > 0.1 * paths.max()) & (True if data.weights is None else data.weights > 0)
    if not used.any() or not data.values[used].max() > 0:
        raise ValueError("cannot fit a material: the scan shows no object")
    read = data.values[used][:: used.sum() // _SAMPLES + 1].astype(np.float64)
    paths = paths[used][:: used.sum() // _SAMPLES + 1].astype(np.float64)
    darkest = read.max()
    guess = float(np.quantile(read / paths, 0.9))

    def unpacked(numbers: np.ndarray) -> tuple[float, float]:
        return float(numbers[0] * guess), float(numbers[1] / darkest) if hardening is None else hardening

    def misses(numbers: np.ndarray) -> np.ndarray:
        attenuation, curve = unpacked(numbers)
        return (read - attenuation * paths / (1 + curve * attenuation * paths)) / darkest

    return unpacked(least_squares(misses, [1.0, 0.1], bounds=([0.01, 0], [100, _STRONGEST])).x)


class RimFit(NamedTuple):
    attenuation: float
    hardening: float
    solid: float  # the longest chord up to which no ray meets a hole


def fit_rim(data: Sinogram, chords: np.ndarray, hardening: float | None) -> RimFit | None:
    """From the rays that meet no hole, or None if those are too short. `chords` are through the outline.

    The shortest graze the rim. Longer ones join a shell at a time, if they lie on the curve so far. A fit to all would
    trade attenuation against hardening wherever most rays cross holes.
    """
    known = np.ones(chords.shape, bool) if data.weights is None else data.weights > 0
    shells = np.where(known, np.floor(_SHELLS * chords / chords.max()), -1)
    used = (shells >= _FIRST_SHELLS.start) & (shells < _FIRST_SHELLS.stop)
    if used.sum() < 8 or not data.values[used].max() > 0:
        return None
    solid = reach = _FIRST_SHELLS.stop
    while True:
        curve = fit_curve(Sinogram(data.values, used), np.where(used, chords, 0), hardening)
        expected = curve[0] * chords / (1 + curve[1] * curve[0] * chords)
        misses = np.abs(data.values - expected)
        on_curve = misses < 5 * np.median(misses[used]) + 0.01 * expected
        share = on_curve[shells == reach].mean() if (shells == reach).any() else 1.0
        if reach == _SHELLS or share < 0.1:
            break
        used |= (shells == reach) & on_curve
        solid += solid == reach and share > 0.95
        reach += 1
    if reach < _FEWEST_SHELLS:
        return None
    return RimFit(*curve, solid / _SHELLS * float(chords.max()))


def sees_all_directions(geometry: Geometry) -> bool:
    return geometry.unseen_degrees < 5


def flattening_curve(data: Sinogram, reconstruct: Callable[[Sinogram], np.ndarray]) -> float:
    """The C that leaves the least slope in an image between its edges, for any number of materials."""
    from scipy.ndimage import binary_erosion, gaussian_filter
    from scipy.optimize import minimize_scalar

    def slopes(hardening: float) -> tuple[np.ndarray, np.ndarray]:
        image = gaussian_filter(reconstruct(linearized(data, hardening)), 1.5)
        return image, np.hypot(*np.gradient(image))

    image, slope = slopes(0.0)
    typical = np.sum(image.clip(0) ** 1.5) / max(np.sum(image.clip(0) ** 0.5), 1e-30)
    between_edges = binary_erosion((image > 0.3 * typical) & (slope < 0.03 * image), iterations=2)
    if between_edges.sum() < 50:
        raise ValueError("cannot fit the hardening: the image has no even regions. Give it as a number")

    def unevenness(hardening: float) -> float:
        image, slope = slopes(hardening)
        return float(slope[between_edges].mean() / image[between_edges].mean())

    strongest = _STRONGEST / float(data.values.max())
    return float(minimize_scalar(unevenness, bounds=(0, strongest), options={"xatol": 1e-3 * strongest}).x)
