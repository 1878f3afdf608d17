"""Values that an MR scan lacks: how to recognise them, and how to fill them."""

from collections.abc import Sequence

import numpy as np

from ..noise import image_noise

_NOISE_BELOW_ZERO = 6  # standard deviations: a value further below zero is signal
_MIN_NOISE = 1e-4  # of the median brightness: less is rounding
_BRIGHT_EDGE = 0.5  # of the median brightness, which a quarter of the pixels along a mask's edge exceed


def is_magnitude(image: np.ndarray) -> bool:
    """Return whether all negative values in the image can be noise."""
    lowest = image.min()
    return bool(lowest >= 0 or lowest >= -_NOISE_BELOW_ZERO * image_noise(image))


def unmeasured_zeros(image: np.ndarray) -> np.ndarray:
    """Find the regions of exact zeros in an image that has noise elsewhere.

    No measurement gives them. NaN is ignored.
    """
    from scipy.ndimage import binary_propagation, minimum_filter

    zeros = image == 0
    signal = np.isfinite(image) & ~zeros
    if not zeros.any() or not signal.any():
        return np.zeros(image.shape, bool)
    inner = np.where(minimum_filter(signal, 3), image, 0)
    if image_noise(inner, order=1) <= _MIN_NOISE * np.median(np.abs(image[signal])):
        return np.zeros(image.shape, bool)
    return binary_propagation(minimum_filter(zeros, 3), mask=zeros)


def masked_zeros(image: np.ndarray, slice_axis: int | None) -> np.ndarray:
    """Find those regions of zeros, if they cut through tissue, as the mask of a skull-stripped brain does.

    A background that was set to zero is reached through ever darker pixels, and its zeros are about right. Only the
    edge within each slice is looked at, since any object ends abruptly between thick slices.
    """
    from scipy.ndimage import binary_dilation

    zeros = unmeasured_zeros(image)
    if not zeros.any():
        return zeros
    signal = np.isfinite(image) & (image != 0)
    in_plane = [axis for axis in range(image.ndim) if axis != slice_axis]
    edge = binary_dilation(zeros, axes=in_plane) & signal
    if edge.any() and np.quantile(np.abs(image[edge]), 0.75) < _BRIGHT_EDGE * np.median(np.abs(image[signal])):
        return np.zeros(image.shape, bool)
    return zeros


def filled(image: np.ndarray, known: np.ndarray, spacing: Sequence[float] | None = None) -> np.ndarray:
    """Return the image, with the nearest known value in each place that has none."""
    from scipy.ndimage import distance_transform_edt

    if known.all():
        return image
    nearest = distance_transform_edt(~known, spacing, return_distances=False, return_indices=True)
    return image[tuple(nearest)]
