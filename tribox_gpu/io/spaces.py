"""The spatial axes of an image, apart from its channels and times, and resampling between grids."""

from collections.abc import Sequence

import numpy as np

from ..diagnostics import warn
from .images import Image, affine_in_millimetres

_ISOTROPY_TOLERANCE = 1.01  # ratio of the longest to the shortest side of a pixel that counts as a cube


def spatial_shape(image: Image) -> list[int]:
    """Return the image's shape without its channels and times."""
    return [side for axis, side in enumerate(image.values.shape) if axis not in image.non_spatial_axes]


def relative_spacing(image: Image, factors: Sequence[int]) -> list[float] | None:
    """Return the file's pixel size, scaled so that the result's finest is one.

    It is None if the result's pixels are cubes.
    """
    if image.affine is None:
        return None
    sides = np.array(spatial_shape(image))
    sizes = np.linalg.norm(image.affine[:3, : len(factors)], axis=0)
    fine = (sizes / factors)[sides > 1]
    if not fine.size or not fine.min() > 0 or fine.max() < _ISOTROPY_TOLERANCE * fine.min():
        return None
    return [float(f"{size:.4g}") for size in sizes / fine.min()]


def channels_first(image: Image) -> np.ndarray:
    """Return the values with the channels and times in front."""
    return np.moveaxis(image.values, image.non_spatial_axes, range(len(image.non_spatial_axes)))


def nearest_values(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate by nearest neighbour at [axis, point], counted in pixels from the corner.

    Outside, the values are zero.
    """
    there = np.floor(places).astype(int)
    inside = ((there >= 0) & (values.shape > there.T).T).all(axis=0)
    return np.where(inside, values.ravel()[np.ravel_multi_index(tuple(there), values.shape, mode="clip")], 0)


def same_planes(before: Image, after: Image, to_before: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the same planes of two images on the grid of the second: the image, or a volume's three middle planes.

    `to_before` takes a place in the second to the same place in the first, both counted in pixels from the corner.
    """
    coarse = channels_first(before)[(0,) * len(before.non_spatial_axes)]
    fine = channels_first(after)[(0,) * len(after.non_spatial_axes)]
    if fine.ndim == 2:
        cuts: list[int | None] = [None]
    elif 1 in fine.shape:
        cuts = [fine.shape.index(1)]
    else:
        cuts = [0, 1, 2]
    planes = []
    for across in cuts:
        places = [
            [side // 2 + 0.5] if axis == across else np.arange(side) + 0.5 for axis, side in enumerate(fine.shape)
        ]
        points = np.reshape(np.meshgrid(*places, [1.0], indexing="ij"), (fine.ndim + 1, -1))
        shape = [side for axis, side in enumerate(fine.shape) if axis != across]
        old = nearest_values(coarse, (to_before @ points)[:-1])
        new = nearest_values(fine, points[:-1])
        planes.append((old.reshape(shape), new.reshape(shape)))
    return planes


def _is_placeholder(affine: np.ndarray) -> bool:
    """Return whether the affine has no rotation and no origin, as when an array is saved without its header."""
    return bool(np.array_equal(affine, np.diag(np.diag(affine))))


def on_grid_of(image: Image, mask: Image) -> np.ndarray:
    """Return the mask's values on the image's grid, by the two affines if both have one."""
    if image.affine is None or mask.affine is None or mask.space is None or mask.values.ndim != 3:
        return mask.values
    to_mask = np.linalg.solve(affine_in_millimetres(mask), affine_in_millimetres(image))
    shape = (*spatial_shape(image), 1)[:3]
    if mask.values.shape == shape and _is_placeholder(mask.affine):
        if not np.allclose(to_mask, np.eye(4), atol=1e-3):
            warn(
                "mask_without_origin",
                "the mask has the first scan's shape, but an affine with no origin, so it is taken voxel for voxel",
            )
        return mask.values
    places = to_mask[:3, :3] @ np.indices(shape).reshape(3, -1) + to_mask[:3, 3:] + 0.5
    values = nearest_values(mask.values, places).reshape(shape)
    marked = np.count_nonzero(mask.values)
    covered = np.count_nonzero(values) * abs(np.linalg.det(to_mask))
    if covered < marked / 2:
        warn(
            "mask_outside_scan",
            f"by its affine, only {covered / marked:.0%} of the mask lies in the first scan: "
            "check that the two share one space",
            fraction_inside=covered / marked,
        )
    return values
