"""Noise that grows with brightness and is shared by neighbours, as in a photon-counting microscope."""

import math

import numpy as np

from ..operators.resample import Blur

_BLOCK = 8  # pixels along a side, over which noise is measured
_FEWEST_BLOCKS = 144
_MOST_VALUES = 2**20
_RANGES = (0, 0.2, 0.4, 0.6, 0.75, 0.87, 0.95, 1)  # of brightness, as quantiles
_GROWS = 1.3
_CLEARLY_GROWS = 3.0  # from the dimmest range to the brightest
_MOST_SPREAD = 3.0  # of most blocks' variances at one brightness. Gaussian noise gives 2, and detail far more
_WIDTHS = (0.0, 0.35, 0.4, 0.45, 0.5, 0.6, 0.7, 0.85, 1.0)  # of blurs that may have made white noise shared


def _in_blocks(planes: np.ndarray, side: int) -> np.ndarray:
    rows, columns = (length // side for length in planes.shape[1:])
    return planes[:, : rows * side, : columns * side].reshape(-1, rows, side, columns, side).mean(axis=(2, 4))


def _variances(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's brightness, and the variance of what alternates in it, as white noise would have it."""
    alternating = np.diff(np.diff(planes, 2, axis=1), 2, axis=2) / 6
    levels = _in_blocks(planes[:, 1:-1, 1:-1], _BLOCK).ravel()
    variances = _in_blocks(alternating**2, _BLOCK).ravel()
    return levels[variances > 0], variances[variances > 0]


class _Curve:
    """The typical variance at each brightness."""

    def __init__(self, levels: np.ndarray, variances: np.ndarray) -> None:
        ranges = np.split(np.argsort(levels), (np.array(_RANGES[1:-1]) * levels.size).astype(int))
        self._levels = np.array([np.median(levels[own]) for own in ranges])
        self._variances = np.maximum.accumulate([np.median(variances[own]) for own in ranges])
        shares = variances / self(levels)
        # The dimmest range may have too few photons to be even.
        self.is_noise = all(np.divide(*np.quantile(shares[own], [0.85, 0.15])) < _MOST_SPREAD for own in ranges[1:])
        self.growth = self._variances[-1] / self._variances[0]

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        """Beyond the brightest range it goes on at its mean slope."""
        slope = np.ptp(self._variances) / (np.ptp(self._levels) or math.inf)
        return np.interp(levels, self._levels, self._variances) + slope * np.maximum(levels - self._levels[-1], 0)


def _shared(white: np.ndarray, width: float) -> np.ndarray:
    return Blur(white.shape, [0] * (white.ndim - 2) + [width, width])(white)


def _width_and_gain(sharing: float) -> tuple[float, float]:
    """The blur after which bins of 2 x 2 show so many times the noise that pixels do, and what those then show."""
    white = np.random.default_rng(0).standard_normal((1, 256, 256))
    samples = [_shared(white, width) for width in _WIDTHS]
    fine = [np.median(_variances(sample)[1]) for sample in samples]
    coarse = [4 * np.median(_variances(_in_blocks(sample, 2))[1]) for sample in samples]
    width = float(np.interp(math.log(sharing), np.log(np.divide(coarse, fine)), _WIDTHS))
    return width, float(np.median(_variances(_shared(white, width))[1]))


def noise_like(image: np.ndarray, seed: int) -> np.ndarray | None:
    """Fresh noise of the kind that the image has. None unless that clearly grows with brightness.

    Detail alternates too, but not as evenly. So at either scale, what is uneven is not taken for noise.
    """
    if image.ndim < 2 or min(image.shape[-2:]) < 4 * _BLOCK:
        return None
    planes = image.reshape(-1, *image.shape[-2:])
    planes = planes[:: planes.size // _MOST_VALUES + 1].astype(np.float64)
    fine = _variances(planes)
    coarse = _variances(_in_blocks(planes, 2))
    if fine[0].size < _FEWEST_BLOCKS or coarse[0].size < _FEWEST_BLOCKS // 6:
        return None
    curve = _Curve(*fine)
    is_even_in_bins = _Curve(*coarse).is_noise
    if not curve.is_noise or curve.growth < (_GROWS if is_even_in_bins else _CLEARLY_GROWS):
        return None
    sharing = float(np.median(4 * coarse[1] / curve(coarse[0]))) if is_even_in_bins else 1.0
    width, gain = _width_and_gain(sharing)
    white = np.random.default_rng(seed).choice(np.array([-1, 1], image.dtype), image.shape)
    deviations = np.sqrt(curve(_shared(image, 1.5)) / gain)
    return (deviations * _shared(white, width)).astype(image.dtype)
