"""The standard deviation of white noise, from the median absolute value of finite differences (Donoho, 1995).

Edges and outliers are few, so they hardly move the median.
"""

import math

import numpy as np

from .backend import Array, backend_for
from .backend.arrays import namespace

_GAUSSIAN_MAD = 0.6745  # the median absolute value of a standard normal variable
_DEFAULT_ORDER = 3  # of the differences in an image: detail hardly survives them
_MAX_SAMPLES = 2**20  # pixels that are looked at; the median of more is no better


def difference_gain(order: int) -> int:
    """Return the factor by which differences of that order multiply the variance of white noise."""
    return math.comb(2 * order, order)


def noise_from_differences(differences: Array, variance_gain: float, ignore_nan: bool = False) -> float:
    """Return the standard deviation of the noise in the data that these are the differences of.

    Parameters
    ----------
    differences : array
        On any device.
    variance_gain : float
        The sum of the squared coefficients of the difference filter.
    ignore_nan : bool
        Whether NaN is left out. The result is then zero if all are NaN.
    """
    xp = namespace(differences)
    if ignore_nan:
        median = float(np.nan_to_num(xp.nanmedian(abs(differences))))
    else:
        median = float(xp.median(abs(differences)))
    return median / (_GAUSSIAN_MAD * math.sqrt(variance_gain))


def noise_level(values: np.ndarray, ignore_nan: bool = False) -> float:
    """Return the standard deviation of the noise, from second differences along the last axis."""
    if values.shape[-1] < 3:
        return 0.0
    return noise_from_differences(np.diff(values, 2), difference_gain(2), ignore_nan)


def image_noise(image: Array, order: int = _DEFAULT_ORDER) -> float:
    """Return the standard deviation of an image's noise, from differences along all axes at once.

    A background of zeros is left out. A lower order takes in more detail, and misses less of noise that was filtered.
    """
    with backend_for(image) as backend:
        values = image.reshape([side for side in image.shape if side > 1] or [1])
        if values.size > _MAX_SAMPLES:
            kept = max(_MAX_SAMPLES * len(values) // values.size, 2 * _DEFAULT_ORDER)
            first = max((len(values) - kept) // 2, 0)
            values = values[first : first + kept]
        is_inside = values != 0
        differences = values.astype(np.float64)
        variance_gain = 1.0
        for axis, side in enumerate(values.shape):
            axis_order = min(order, side - 1)
            differences = backend.xp.diff(differences, axis_order, axis)
            variance_gain *= difference_gain(axis_order)
            is_inside = backend.xp.take(is_inside, backend.xp.arange(side - axis_order) + axis_order // 2, axis)
        differences = differences[is_inside]
        if not differences.size or variance_gain == 1:
            return 0.0
        return noise_from_differences(differences, variance_gain)
