"""Test arguments for the preprocessing kernels."""

from typing import Any

import numpy as np

from ..backend import reference


def count_cases(rows: int, bins: int, seed: int) -> dict[str, tuple[Any, ...]]:
    """Return cases that vary with the seed: each stored type, and binning by one to three.

    A fifth of the values are masked or low.
    """
    rng = np.random.default_rng(seed)
    shape = (4, rows, bins)
    noise = rng.standard_normal
    stored = ("u2", None, "u1")[seed % 3]
    counts = rng.integers(0, 250, shape).astype(float)
    if stored is None:
        counts[rng.random(shape) < 0.1] = np.nan
    fields = (rng.integers(0, 30, shape[1:]), rng.integers(0, 9, shape[1:]) * 30)
    lines = rng.integers(-2, 3, (4, rows, bins + 2)) / 16 - (rng.random((4, rows, bins + 2)) < 0.1)
    kinds = rng.integers(-35, 5, lines.shape)
    limits = np.tile([-0.95, 0.5, 0.6, 0.7, 0.8, 0.9, 1.1, -0.1, -0.05, 0.01, 0.05, 0.1], (rows, 1))
    triples = np.array([[1, 0, 1], [3, 1, 2], [0, 2, 3]])
    levels = rng.integers(0, 2, (4, rows)) / 16
    tall = min(seed % 3 + 1, rows)
    wide = min((seed + 1) % 3 + 1, bins)
    means = noise((4, rows // tall, bins // wide))
    weights = rng.random(shape) * (kinds[..., 2:] < -15)

    def raw(dtype: np.dtype) -> np.ndarray:
        return counts.astype(stored or dtype).view(np.uint8)

    def marked(dtype: np.dtype) -> np.ndarray:
        return np.where(kinds > 0, kinds.astype(dtype) * dtype.type(reference.MASKED), lines)

    def size(dtype: np.dtype) -> int:
        return np.dtype(stored or dtype).itemsize

    return {
        "take_logarithms": (lines, raw, size, seed % 4 != 1, *fields, rows, bins, counts.size),
        "mark_zingers": (
            noise((3, rows, bins)),
            marked,
            triples,
            levels,
            limits,
            seed % 2,
            rows,
            bins,
            3 * rows * bins,
        ),
        "count_marks": (np.ones((4 * rows, 4)), marked, bins + 2, 4 * rows),
        "average_pixels": (
            means,
            means,
            lambda dtype: marked(dtype)[..., 2:],
            levels,
            weights,
            seed % 2,
            tall,
            wide,
            rows,
            bins,
            means.size,
        ),
        "fill_gaps": (noise(shape), weights, bins, 4 * rows),
    }


def view_cases(rows: int, bins: int, seed: int) -> dict[str, tuple[Any, ...]]:
    """Return cases for the kernels of ring suppression and tilt correction."""
    rng = np.random.default_rng(seed)
    half = (5, 1, 7, 8, 2)[seed % 5]
    views = (23, 1, 2, 16, 33)[seed % 5]
    noise = rng.standard_normal
    x = rng.standard_normal((views, rows + 1, bins))
    ranks = noise(views * rows * (bins + 2 * half) + reference.TILE)
    tiles = np.zeros(reference.tiles_shape(views, rows, bins))
    bits = (views - 1).bit_length()
    sizes = (half, views, rows, bins, rows * (bins + reference.TILE))
    reference.sort_views(ranks[: -reference.TILE], tiles, x, x[0].size, bits, *sizes)
    padded = noise((2, rows + 8, bins + 8))
    step = 1 + seed % 2 * 6
    rotation = np.array([0.99, 0.14, -1.3, -0.14, 0.99, 2.2, -2, rows + 1, -2, bins + 1])
    maps = (rotation, noise((2, 2)))
    layout = (4 * (bins + 8) + 4, bins + 8, padded[0].size)
    return {
        "sort_views": (noise(ranks.size - reference.TILE), 0 * tiles, x, x[0].size, bits, *sizes),
        "unsort_medians": (x, tiles, ranks, x[0].size, *sizes),
        "spline_coefficients": (x, noise(x.size + 2 * reference.SPLINE_REACH * step), step, x.size),
        "rotate_views": (noise((2, rows, bins)), padded, *maps, 1 - seed % 2, *layout, 1, rows, bins, 2 * rows * bins),
    }
