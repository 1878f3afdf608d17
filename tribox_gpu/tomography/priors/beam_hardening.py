"""Estimation of beam hardening. A path whose true line integral is p is modelled to read ``b = p / (1 + C p)``."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from ..preprocessing import linearized
from ..sinogram import Sinogram

_STRONGEST = 0.7  # the largest C b that a fit may give, at the darkest ray. The correction has its pole at one
_SAMPLES = 20_000  # rays that a fit uses
_CHORD_CLASSES = 20  # into which rays are sorted, by their chords through the support
_FIRST_CLASSES = range(3, 7)  # with which a fit starts. Shorter chords are too sensitive to the support's position
_MIN_CLASSES = 9  # that must lie on one curve, for its bend to be measured
_MIN_PATH = 0.1  # of the longest path: shorter ones are left out of a fit
_CURVE_TOLERANCE = 0.01  # of the line integral, beside the noise, by which a ray may miss the curve
_MIN_ON_CURVE = 0.1  # the fraction of a class's rays that must lie on the curve, for the fit to go on
_SOLID_CLASS = 0.95  # likewise, for the class to count as free of holes
_MAX_COMPLETE_WEDGE = 5  # degrees of missing wedge, in a scan that counts as complete
_INSIDE_SAMPLE = 0.3  # of the typical attenuation
_EVEN_REGION = 0.03  # the largest gradient there, per pixel and relative to the value
_MIN_EVEN_PIXELS = 50


def fit_curve(data: Sinogram, paths: np.ndarray, hardening: float | None) -> tuple[float, float]:
    """Return the attenuation, and C unless that is given, from the path of each ray through one material."""
    from scipy.optimize import least_squares

    used = (paths > _MIN_PATH * paths.max()) & (True if data.weights is None else data.weights > 0)
    if not used.any() or not data.values[used].max() > 0:
        raise ValueError("cannot fit a material: the scan shows no object")
    measured = data.values[used][:: used.sum() // _SAMPLES + 1].astype(np.float64)
    paths = paths[used][:: used.sum() // _SAMPLES + 1].astype(np.float64)
    darkest = measured.max()
    guess = float(np.quantile(measured / paths, 0.9))

    def unpacked(numbers: np.ndarray) -> tuple[float, float]:
        return float(numbers[0] * guess), float(numbers[1] / darkest) if hardening is None else hardening

    def residuals(numbers: np.ndarray) -> np.ndarray:
        attenuation, curve = unpacked(numbers)
        return (measured - attenuation * paths / (1 + curve * attenuation * paths)) / darkest

    return unpacked(least_squares(residuals, [1.0, 0.1], bounds=([0.01, 0], [100, _STRONGEST])).x)


class ShellFit(NamedTuple):
    """A fit to the rays that cross only the solid outer shell of a sample."""

    attenuation: float
    hardening: float
    solid: float  # the longest chord up to which no ray meets a hole


def fit_shell(data: Sinogram, chords: np.ndarray, hardening: float | None) -> ShellFit | None:
    """Fit the curve to the rays that meet no hole, or return None if those are too short.

    `chords` are through the support. The shortest graze the sample's surface. Longer ones join a class at a time, if
    they lie on the curve so far. A fit to all would trade attenuation against hardening wherever most rays cross holes.
    """
    known = np.ones(chords.shape, bool) if data.weights is None else data.weights > 0
    classes = np.where(known, np.floor(_CHORD_CLASSES * chords / chords.max()), -1)
    used = (classes >= _FIRST_CLASSES.start) & (classes < _FIRST_CLASSES.stop)
    if used.sum() < 8 or not data.values[used].max() > 0:
        return None
    solid = next_class = _FIRST_CLASSES.stop
    while True:
        curve = fit_curve(Sinogram(data.values, used), np.where(used, chords, 0), hardening)
        expected = curve[0] * chords / (1 + curve[1] * curve[0] * chords)
        residuals = np.abs(data.values - expected)
        on_curve = residuals < 5 * np.median(residuals[used]) + _CURVE_TOLERANCE * expected
        fraction = on_curve[classes == next_class].mean() if (classes == next_class).any() else 1.0
        if next_class == _CHORD_CLASSES or fraction < _MIN_ON_CURVE:
            break
        used |= (classes == next_class) & on_curve
        if solid == next_class and fraction > _SOLID_CLASS:
            solid += 1
        next_class += 1
    if next_class < _MIN_CLASSES:
        return None
    return ShellFit(*curve, solid / _CHORD_CLASSES * float(chords.max()))


def sees_all_directions(geometry: Geometry) -> bool:
    """Tell whether the scan has no missing wedge to speak of."""
    return geometry.unseen_degrees < _MAX_COMPLETE_WEDGE


def least_cupping_curve(data: Sinogram, reconstruct: Callable[[Sinogram], np.ndarray]) -> float:
    """Return the C that leaves the least cupping between the edges of an image, for any number of materials."""
    from scipy.ndimage import binary_erosion, gaussian_filter
    from scipy.optimize import minimize_scalar

    def slopes(hardening: float) -> tuple[np.ndarray, np.ndarray]:
        image = gaussian_filter(reconstruct(linearized(data, hardening)), 1.5)
        return image, np.hypot(*np.gradient(image))

    image, slope = slopes(0.0)
    typical = np.sum(image.clip(0) ** 1.5) / max(np.sum(image.clip(0) ** 0.5), 1e-30)
    between_edges = binary_erosion((image > _INSIDE_SAMPLE * typical) & (slope < _EVEN_REGION * image), iterations=2)
    if between_edges.sum() < _MIN_EVEN_PIXELS:
        raise ValueError("cannot fit the hardening: the image has no even regions. Give it as a number")

    def unevenness(hardening: float) -> float:
        image, slope = slopes(hardening)
        return float(slope[between_edges].mean() / image[between_edges].mean())

    strongest = _STRONGEST / float(data.values.max())
    return float(minimize_scalar(unevenness, bounds=(0, strongest), options={"xatol": 1e-3 * strongest}).x)
