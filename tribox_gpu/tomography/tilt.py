"""An axis that leans in the plane of the detector."""

import math

import numpy as np

from .geometry import Panel


def upright(view: np.ndarray, geometry: Panel, tilt: float, shift: float = 0.0, order: int = 3) -> np.ndarray:
    """The view turned about the point where the axis meets the plane of the source, and read `shift` bins further on.

    `tilt` is in degrees, and positive if the top of the axis leans towards higher bins. The corners that were not
    seen repeat the edge.
    """
    import scipy.ndimage

    cos, sin = math.cos(math.radians(tilt)), math.sin(math.radians(tilt))
    aspect = geometry.row_height / geometry.bin_width
    matrix = np.array([[cos, sin / aspect], [-sin * aspect, cos]])
    pivot = np.array([geometry.source_row, geometry.bins / 2 - geometry.offset]) - 0.5
    return scipy.ndimage.affine_transform(
        view, matrix, pivot - matrix @ pivot + [0, shift], order=order, mode="nearest"
    )


def straighten(values: np.ndarray, weights: np.ndarray | None, geometry: Panel, tilt: float) -> None:
    """In place. Masked values must have been filled in."""
    for view in range(len(values) if tilt else 0):
        values[view] = upright(values[view], geometry, tilt)
        if weights is not None:
            weights[view] = upright(weights[view], geometry, tilt, order=1)
