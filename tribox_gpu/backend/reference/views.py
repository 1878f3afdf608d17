"""NumPy reference versions of the kernels in views.cu."""

import numpy as np

from ..arrays import Array

TILE = 16
SPLINE_REACH = 8


def tiles_shape(views: int, rows: int, bins: int) -> tuple[int, ...]:
    return rows, -(-bins // TILE), 2, views, TILE


def _band(x: Array, pitch: int, views: int, rows: int, bins: int) -> Array:
    steps = np.array([pitch, bins, 1]) * x.itemsize
    return np.lib.stride_tricks.as_strided(x, (views, rows, bins), steps.tolist())


def _halves(tiles: Array, views: int, rows: int, bins: int) -> Array:
    """Return the tiles as [half, view, row, tile, bin in the tile]."""
    return tiles.reshape(tiles_shape(views, rows, bins)).transpose(2, 3, 0, 1, 4)


def _put(half: Array, values: Array) -> None:
    half[...] = np.pad(values, ((0, 0), (0, 0), (0, -values.shape[2] % TILE))).reshape(half.shape)


def sort_views(
    sorted: Array, tiles: Array, x: Array, pitch: int, bits: int, half: int, views: int, rows: int, bins: int, n: int
) -> None:
    x = _band(x, pitch, views, rows, bins)
    scale = 2 ** (30 - bits) / np.maximum(np.ptp(x, axis=0), 1e-28)
    order = np.argsort(((x - x.min(axis=0)) * scale).astype(int), axis=0, kind="stable")
    sorted.reshape(rows, views, -1)[..., half : half + bins] = np.take_along_axis(x, order, 0).swapaxes(0, 1)
    numbers, values = _halves(tiles, views, rows, bins)
    _put(numbers, order)
    _put(values, x)


def unsort_medians(
    x: Array, tiles: Array, sorted: Array, pitch: int, half: int, views: int, rows: int, bins: int, n: int
) -> None:
    numbers, values = _halves(tiles, views, rows, bins)
    order = numbers.reshape(views, rows, -1)[..., :bins].astype(int)
    lines = sorted.reshape(-1)[: views * rows * (bins + 2 * half)].reshape(rows, views, -1).swapaxes(0, 1)
    windows = np.lib.stride_tricks.sliding_window_view(lines, 2 * half + 1, axis=2)
    medians = np.stack([np.sort(rank)[..., half] for rank in windows])
    band = _band(x, pitch, views, rows, bins)
    np.put_along_axis(band, order, medians, 0)
    _put(values, band)


def spline_coefficients(out: Array, x: Array, step: int, n: int) -> None:
    weights = (np.sqrt(3) - 2) ** np.abs(np.arange(-SPLINE_REACH, SPLINE_REACH + 1))
    terms = (weight * x.reshape(-1)[k * step :][:n] for k, weight in enumerate(weights / weights.sum()))
    out.reshape(-1)[:n] = sum(terms)


def rotate_views(
    out: Array,
    x: Array,
    map: Array,
    shifts: Array,
    cubic: int,
    origin: int,
    pitch: int,
    view_size: int,
    first_row: int,
    rows: int,
    bins: int,
    n: int,
) -> None:
    def share(offset: Array) -> Array:
        near = np.maximum(1 - np.abs(offset), 0)
        far = np.maximum(2 - np.abs(offset), 0)
        return (far**3 - 4 * near**3) / 6 if cubic else near

    row, bin = np.mgrid[first_row : first_row + rows, :bins]
    down = np.clip(map[0] * row + map[1] * bin + map[2] + shifts[:, :1, None], *map[6:8])
    along = np.clip(map[3] * row + map[4] * bin + map[5] + shifts[:, 1:, None], *map[8:10])
    starts = origin + view_size * np.arange(n // (rows * bins))[:, None, None]
    out.reshape(-1, rows, bins)[...] = sum(
        share(down - i) * share(along - j) * x.reshape(-1)[starts + i * pitch + j]
        for i in np.floor(down).astype(int) + np.arange(-1, 3)[:, None, None, None]
        for j in np.floor(along).astype(int) + np.arange(-1, 3)[:, None, None, None]
    )
