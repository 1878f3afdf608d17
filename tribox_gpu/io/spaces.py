"""The axes of an image that lie in space, apart from its channels and times."""

from collections.abc import Sequence

import numpy as np

from .images import Image
from .units import METRES


def space_of(image: Image) -> list[int]:
    return [side for axis, side in enumerate(image.values.shape) if axis not in image.apart]


def relative_spacing(image: Image, factors: Sequence[int]) -> list[float] | None:
    """The file's, scaled so that the result's finest is one. None if the result's pixels are as good as cubes."""
    if image.affine is None:
        return None
    sides, sizes = np.array(space_of(image)), np.linalg.norm(image.affine[:3, : len(factors)], axis=0)
    fine = (sizes / factors)[sides > 1]
    if not fine.size or not fine.min() > 0 or fine.max() < 1.01 * fine.min():
        return None
    return [float(f"{size:.4g}") for size in sizes / fine.min()]


def in_millimetres(image: Image) -> float:
    return METRES.get(image.unit, 1e-3) / 1e-3


def parts_of(image: Image) -> np.ndarray:
    """With the channels and times in front."""
    return np.moveaxis(image.values, image.apart, range(len(image.apart)))


def same_plane(before: Image, after: Image, to_before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of both, on the grid of the second. In a volume it cuts across the first's thickest slices.

    `to_before` takes a place in the second to the same in the first, both counted in pixels from the corner.
    """
    coarse, fine = (parts_of(image)[(0,) * len(image.apart)] for image in (before, after))
    steps = np.abs(to_before[:-1, :-1]).max(axis=0)  # for each axis of the second, in pixels of the first
    places = [np.arange(side) + 0.5 for side in fine.shape]
    shape = list(fine.shape)
    if fine.ndim == 3:
        across = min(range(3), key=lambda axis: (fine.shape[axis] > 1, -round(steps[axis], 2)))
        places[across] = places[across][[shape.pop(across) // 2]]
    points = np.reshape(np.meshgrid(*places, [1.0], indexing="ij"), (fine.ndim + 1, -1))
    there = np.floor(to_before @ points)[:-1].astype(int)
    inside = ((there >= 0) & (coarse.shape > there.T).T).all(axis=0)
    nearest = coarse.ravel()[np.ravel_multi_index(tuple(there), coarse.shape, mode="clip")]
    return np.where(inside, nearest, 0).reshape(shape), fine[tuple(points[:-1].astype(int))].reshape(shape)
