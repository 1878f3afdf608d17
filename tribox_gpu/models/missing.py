"""Values that an MR scan lacks: how to recognise them, and how to fill them."""

from collections.abc import Sequence

import numpy as np

from .weights import image_noise

_NOISE_BELOW_ZERO = 6  # standard deviations: a value further below zero is signal
_BRIGHT_EDGE = 0.5  # of the median brightness. An object fades into true zeros, while a mask cuts through tissue


def is_magnitude(image: np.ndarray) -> bool:
    """Whether all that is negative in the image can be noise."""
    lowest = image.min()
    return bool(lowest >= 0 or lowest >= -_NOISE_BELOW_ZERO * image_noise(image))


def masked_zeros(image: np.ndarray, slice_axis: int | None) -> np.ndarray:
    """Where the image is zero because a mask was applied to it, as to a skull-stripped brain.

    A measured background has noise, or is reached through ever darker pixels. So a region of exact zeros is taken for
    a mask if the rest has noise, and a quarter of the pixels along its edge are as bright as tissue. Only the edge
    within each slice counts, since any object ends abruptly between thick slices. NaN is ignored.
    """
    from scipy.ndimage import binary_dilation, binary_propagation, minimum_filter

    zeros = image == 0
    signal = np.isfinite(image) & ~zeros
    none = np.zeros(image.shape, bool)
    if not zeros.any() or not signal.any():
        return none
    masked = binary_propagation(minimum_filter(zeros, 3), mask=zeros)
    in_plane = [axis for axis in range(image.ndim) if axis != slice_axis]
    edge = binary_dilation(masked, axes=in_plane) & signal
    if not edge.any():
        return none
    brightness = np.median(np.abs(image[signal]))
    has_bright_edge = np.quantile(np.abs(image[edge]), 0.75) > _BRIGHT_EDGE * brightness
    inner = np.where(minimum_filter(signal, 3), image, 0)
    has_noise = image_noise(inner, order=1) > 1e-4 * brightness
    return masked if has_bright_edge and has_noise else none


def filled(image: np.ndarray, known: np.ndarray, spacing: Sequence[float] | None = None) -> np.ndarray:
    """The image, with the nearest known value in each place that has none."""
    from scipy.ndimage import distance_transform_edt

    if known.all():
        return image
    nearest = distance_transform_edt(~known, spacing, return_distances=False, return_indices=True)
    return image[tuple(nearest)]
