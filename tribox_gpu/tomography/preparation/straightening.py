"""Undoing a known tilt of the axis in the detector's plane, and a known beam hardening."""

import math
from dataclasses import replace

import numpy as np

from ...backend import backend_for
from ...threads import map_in_threads
from ..geometry import Panel
from ..sinogram import Sinogram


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

    def turn(view: int) -> None:
        values[view] = upright(values[view], geometry, tilt)
        if weights is not None:
            weights[view] = upright(weights[view], geometry, tilt, order=1)

    if tilt:
        list(map_in_threads(turn, range(len(values))))


def straightened(data: Sinogram, hardening: float | None) -> Sinogram:
    if not hardening:
        return data
    with backend_for(data.values):
        darkest = float(data.values.max())
        if hardening * darkest > 0.95:
            raise ValueError(
                f"hardening {hardening:g} is too strong for line integrals of up to {darkest:.3g}: "
                "their product must be below 0.95"
            )
        return replace(data, values=data.values / (1 - hardening * data.values))
