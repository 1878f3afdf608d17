"""Beam hardening: a path whose true line integral is p reads b = p / (1 + C p)."""

import math
from collections.abc import Callable

import numpy as np

from ..geometry import Geometry
from ..preparation import straightened
from ..sinogram import Sinogram

_STRONGEST = 0.7  # C b at the darkest ray, in a fit; the curve has its pole at one
_SAMPLES = 20_000


def fit_curve(data: Sinogram, paths: np.ndarray, hardening: float | None, from_above: bool) -> tuple[float, float]:
    """The attenuation, and C unless that is given, from each ray's path through one material.

    With `from_above` the paths may be too long, as they are where holes are not known. Low readings then count little.
    """
    from scipy.optimize import least_squares

    used = (paths > 0.1 * paths.max()) & (True if data.weights is None else data.weights > 0)
    if not used.any() or not data.values[used].max() > 0:
        raise ValueError("cannot fit a material: the scan shows no object")
    read, paths = (values[used][:: used.sum() // _SAMPLES + 1].astype(np.float64) for values in (data.values, paths))
    darkest, guess = read.max(), float(np.quantile(read / paths, 0.9))

    def unpacked(numbers: np.ndarray) -> tuple[float, float]:
        return float(numbers[0] * guess), float(numbers[1] / darkest) if hardening is None else hardening

    def misses(numbers: np.ndarray) -> np.ndarray:
        attenuation, curve = unpacked(numbers)
        miss = (read - attenuation * paths / (1 + curve * attenuation * paths)) / (0.01 * darkest)
        return np.where(miss < 0, -np.sqrt(0.3 * np.log1p(miss**2)), miss) if from_above else miss

    return unpacked(least_squares(misses, [1.0, 0.1], bounds=([0.01, 0], [100, _STRONGEST])).x)


def unseen_degrees(geometry: Geometry) -> float:
    """The widest gap between the views' directions."""
    wrapped = np.sort(geometry.angles % math.pi)
    return math.degrees(np.diff(wrapped, append=wrapped[0] + math.pi).max())


def sees_all_directions(geometry: Geometry) -> bool:
    return unseen_degrees(geometry) < 5


def flattening_curve(data: Sinogram, reconstruct: Callable[[Sinogram], np.ndarray]) -> float:
    """The C that leaves the least slope in an image between its edges, for any number of materials."""
    from scipy.ndimage import binary_erosion, gaussian_filter
    from scipy.optimize import minimize_scalar

    def slopes(hardening: float) -> tuple[np.ndarray, np.ndarray]:
        image = gaussian_filter(reconstruct(straightened(data, hardening)), 1.5)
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
