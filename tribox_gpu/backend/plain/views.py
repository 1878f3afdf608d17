"""The twins of views.cu."""

import numpy as np
from numpy import ndarray as A

TILE, SPLINE_REACH = 16, 8


def tiles_shape(views: int, rows: int, bins: int) -> tuple[int, ...]:
    return rows, -(-bins // TILE), views, 2, TILE


def _numbers(tiles: A, views: int, rows: int, bins: int) -> A:
    """Of the views, as [rank, row, tile, bin in the tile]."""
    return tiles.reshape(tiles_shape(views, rows, bins))[..., 1, :].transpose(2, 0, 1, 3)


def sort_views(sorted: A, tiles: A, x: A, half: int, views: int, rows: int, bins: int, n: int) -> None:
    x = x.reshape(views, rows, bins)
    order = np.argsort(x, axis=0)
    sorted.reshape(views, rows, -1)[..., half : half + bins] = np.take_along_axis(x, order, 0)
    numbers = _numbers(tiles, views, rows, bins)
    numbers[...] = np.pad(order, ((0, 0), (0, 0), (0, -bins % TILE))).reshape(numbers.shape)


def unsort_medians(out: A, sorted: A, tiles: A, half: int, views: int, rows: int, bins: int, n: int) -> None:
    order = _numbers(tiles, views, rows, bins).reshape(views, rows, -1)[..., :bins].astype(int)
    lines = sorted.reshape(-1)[: views * rows * (bins + 2 * half)].reshape(views, rows, -1)
    windows = np.lib.stride_tricks.sliding_window_view(lines, 2 * half + 1, axis=2)
    medians = np.stack([np.sort(rank)[..., half] for rank in windows])
    np.put_along_axis(out.reshape(order.shape), order, medians, 0)


def spline_coefficients(out: A, x: A, step: int, n: int) -> None:
    weights = (np.sqrt(3) - 2) ** np.abs(np.arange(-SPLINE_REACH, SPLINE_REACH + 1))
    terms = (weight * x.reshape(-1)[k * step :][:n] for k, weight in enumerate(weights / weights.sum()))
    out.reshape(-1)[:n] = sum(terms)


def turn_views(
    out: A, x: A, map: A, cubic: int, origin: int, pitch: int, view_size: int, first_row: int, rows: int, bins: int,
    n: int,
) -> None:  # fmt: skip
    def share(offset: A) -> A:
        near, far = (np.maximum(reach - np.abs(offset), 0) for reach in (1, 2))
        return (far**3 - 4 * near**3) / 6 if cubic else near

    row, bin = np.mgrid[first_row : first_row + rows, :bins]
    down = np.clip(map[0] * row + map[1] * bin + map[2], *map[6:8])
    along = np.clip(map[3] * row + map[4] * bin + map[5], *map[8:10])
    starts = origin + view_size * np.arange(n // (rows * bins))[:, None, None]
    out.reshape(-1, rows, bins)[...] = sum(
        share(down - i) * share(along - j) * x.reshape(-1)[starts + i * pitch + j]
        for i in np.floor(down).astype(int) + np.arange(-1, 3)[:, None, None]
        for j in np.floor(along).astype(int) + np.arange(-1, 3)[:, None, None]
    )
