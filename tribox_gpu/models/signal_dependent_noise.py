"""A model of noise that grows with the signal and is spatially correlated, as in a photon-counting microscope.

The noise level function is estimated from second differences in small blocks, and the correlation from how that
estimate changes after 2 x 2 binning.
"""

import math

import numpy as np

from ..operators.resample import Blur

_BLOCK = 8  # pixels along a side, over which noise is measured
_MIN_BLOCKS = 144  # about twenty for each range of brightness
_MAX_VALUES = 2**20  # pixels that are looked at
_RANGES = (0, 0.2, 0.4, 0.6, 0.75, 0.87, 0.95, 1)  # of brightness, as quantiles
_MIN_GROWTH = 1.3  # of the variance from the dimmest range to the brightest, for noise to count as signal-dependent
_MIN_GROWTH_WITH_TEXTURE = 3.0  # the same, if the binned image shows texture
# ratio of the 85% to the 15% quantile of the variances at one brightness. Gaussian noise gives 2, and texture far more.
_MAX_SPREAD = 3.0
# standard deviations, in pixels, of the Gaussian blurs that may have correlated the noise
_WIDTHS = (0.0, 0.35, 0.4, 0.45, 0.5, 0.6, 0.7, 0.85, 1.0)
_BRIGHTNESS_BLUR = 1.5  # pixels: the smoothing that estimates a pixel's brightness without its noise


def _in_blocks(planes: np.ndarray, side: int) -> np.ndarray:
    rows, columns = (length // side for length in planes.shape[1:])
    return planes[:, : rows * side, : columns * side].reshape(-1, rows, side, columns, side).mean(axis=(2, 4))


def _variances(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each block's brightness, and its noise variance as estimated from mixed second differences."""
    second_differences = np.diff(np.diff(planes, 2, axis=1), 2, axis=2) / 6
    levels = _in_blocks(planes[:, 1:-1, 1:-1], _BLOCK).ravel()
    variances = _in_blocks(second_differences**2, _BLOCK).ravel()
    return levels[variances > 0], variances[variances > 0]


class _NoiseLevelFunction:
    """The typical noise variance at each brightness."""

    def __init__(self, levels: np.ndarray, variances: np.ndarray) -> None:
        ranges = np.split(np.argsort(levels), (np.array(_RANGES[1:-1]) * levels.size).astype(int))
        self._levels = np.array([np.median(levels[members]) for members in ranges])
        self._variances = np.maximum.accumulate([np.median(variances[members]) for members in ranges])
        ratios = variances / self(levels)
        # The dimmest range may have too few photons for a Gaussian spread.
        self.is_noise = all(
            np.divide(*np.quantile(ratios[members], [0.85, 0.15])) < _MAX_SPREAD for members in ranges[1:]
        )
        self.growth = self._variances[-1] / self._variances[0]

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        """Return the variances. Beyond the brightest range the function continues at its mean slope."""
        slope = np.ptp(self._variances) / (np.ptp(self._levels) or math.inf)
        return np.interp(levels, self._levels, self._variances) + slope * np.maximum(levels - self._levels[-1], 0)


def _blurred_in_plane(white: np.ndarray, width: float) -> np.ndarray:
    return Blur(white.shape, [0] * (white.ndim - 2) + [width, width])(white)


def _width_and_gain(correlation: float) -> tuple[float, float]:
    """Return the blur of white noise that has this correlation, and the variance that `_variances` reports for it.

    `correlation` is the ratio of the noise estimate after 2 x 2 binning to that before, which is one for white noise.
    """
    white = np.random.default_rng(0).standard_normal((1, 256, 256))
    samples = [_blurred_in_plane(white, width) for width in _WIDTHS]
    fine = [np.median(_variances(sample)[1]) for sample in samples]
    coarse = [4 * np.median(_variances(_in_blocks(sample, 2))[1]) for sample in samples]
    width = float(np.interp(math.log(correlation), np.log(np.divide(coarse, fine)), _WIDTHS))
    return width, float(np.median(_variances(_blurred_in_plane(white, width))[1]))


def noise_like(image: np.ndarray, seed: int) -> np.ndarray | None:
    """Return fresh noise of the kind that the image has, or None unless that clearly grows with the brightness.

    Texture raises second differences too, but less evenly than noise. So at either scale, uneven variances are not
    taken for noise.
    """
    if image.ndim < 2 or min(image.shape[-2:]) < 4 * _BLOCK:
        return None
    planes = image.reshape(-1, *image.shape[-2:])
    planes = planes[:: planes.size // _MAX_VALUES + 1].astype(np.float64)
    fine = _variances(planes)
    coarse = _variances(_in_blocks(planes, 2))
    if fine[0].size < _MIN_BLOCKS or coarse[0].size < _MIN_BLOCKS // 6:
        return None
    curve = _NoiseLevelFunction(*fine)
    is_noise_when_binned = _NoiseLevelFunction(*coarse).is_noise
    if not curve.is_noise or curve.growth < (_MIN_GROWTH if is_noise_when_binned else _MIN_GROWTH_WITH_TEXTURE):
        return None
    correlation = float(np.median(4 * coarse[1] / curve(coarse[0]))) if is_noise_when_binned else 1.0
    width, gain = _width_and_gain(correlation)
    white = np.random.default_rng(seed).choice(np.array([-1, 1], image.dtype), image.shape)
    deviations = np.sqrt(curve(_blurred_in_plane(image, _BRIGHTNESS_BLUR)) / gain)
    return (deviations * _blurred_in_plane(white, width)).astype(image.dtype)
