"""The mask that marks the part of the first stack that matters."""

import numpy as np

from ...backend import Array
from ...backend.arrays import real_array, require_shape, to_host
from ...diagnostics import warn
from .grids import Grid

_MIN_SOFT_LEVELS = 16  # in a soft mask that is stored as whole numbers
_MIN_DIAMETER = 4.0  # in slice thicknesses: a smaller part has too few pixels to register by
_GROWN_DIAMETER = 6.0  # likewise


def binary_mask(mask: Array, grid: Grid) -> np.ndarray:
    """Return the mask as booleans.

    A binary mask or a label map is true where it is not zero, and a soft mask above half its peak.
    """
    values = np.nan_to_num(to_host(real_array(mask, "the mask", finite=False)), posinf=0, neginf=0)
    require_shape(values.shape, grid.shape, "the mask, which lies on the first scan,")
    levels, counts = np.unique(values[values != 0], return_counts=True)
    if not levels.size:
        raise ValueError("the mask is empty: it must be true or nonzero on the part that matters")
    has_fractions = bool((levels % 1).any())
    has_plateau = levels.size >= _MIN_SOFT_LEVELS and counts[-1] >= counts[levels > levels[-1] / 2].max()
    is_soft = levels[-1] > 0 and (has_fractions or has_plateau)
    return values > levels[-1] / 2 if is_soft else values != 0


def large_enough_to_register(inside: np.ndarray, grid: Grid, thickness: float) -> np.ndarray:
    """Return the mask, dilated with a warning if it is too small."""
    from scipy.ndimage import distance_transform_edt

    diameter = np.cbrt(6 / np.pi * inside.sum() * grid.spacing.prod())  # of a ball as large
    if diameter >= _MIN_DIAMETER * thickness:
        return inside
    margin = (_GROWN_DIAMETER * thickness - diameter) / 2
    warn(
        "mask_dilated",
        f"the mask is about {diameter:.2g} mm across, which is too small to register slices of {thickness:.2g} mm by, "
        f"so it is grown by {margin:.2g} mm. Give a larger mask to choose what is added",
        margin=float(margin),
    )
    return distance_transform_edt(~inside, grid.spacing) <= margin
