"""NumPy reference versions of the kernels in counts.cu."""

import numpy as np

from ..arrays import Array

MASKED = 1e30
DEAD = 1
NOT_FINITE = 2
ZINGER = 3
BEAM_OFF = 4
ZINGER_RANGES = 6


def mark(kind: int, dtype: np.dtype) -> np.floating:
    """Return the sentinel value of a pixel that is masked for that cause."""
    return dtype.type(kind) * dtype.type(MASKED)


def take_logarithms(
    out: Array, raw: Array, bytes: int, are_counts: int, dark: Array, beam: Array, rows: int, bins: int, n: int
) -> None:
    values = raw.view(f"u{bytes}" if bytes <= 2 else out.dtype).reshape(-1, rows, bins).astype(out.dtype)
    integrals = np.where(beam.reshape(rows, bins) > 0, values, mark(DEAD, out.dtype))
    if are_counts:
        with np.errstate(all="ignore"):
            signal = values - dark.reshape(rows, bins)
            beam = beam.reshape(rows, bins)
            integrals = np.where((signal > 0) & (beam > 0), 0 - np.log(signal / beam), mark(DEAD, out.dtype))
    out.reshape(-1, rows, bins + 2)[..., 1:-1] = np.where(np.isfinite(values), integrals, mark(NOT_FINITE, out.dtype))


def mark_zingers(
    out: Array, lines: Array, triples: Array, levels: Array, row_limits: Array, dense: int, rows: int, bins: int, n: int
) -> None:
    lines = lines.reshape(-1, rows, bins + 2)
    triples = triples.reshape(-1, 3)
    levelled = (lines - levels.reshape(-1, rows, 1))[triples.T]
    own = levelled[1, ..., 1:-1]
    places = [(view, bin) for view in range(3) for bin in range(3) if (view, bin) != (1, 1)]
    around = np.sort(np.stack([levelled[view, ..., bin : bin + bins] for view, bin in places], axis=-1))
    low = around[..., 1]
    high = np.where(around < MASKED, around, -np.inf).max(axis=-1)
    brightest, depths, edges = np.split(row_limits.reshape(rows, 1, -1), [1, 1 + ZINGER_RANGES], axis=2)
    ranges = (around[..., 3:4] > edges).sum(axis=-1)
    deep = low - own > depths[np.arange(rows)[:, None], 0, ranges]
    is_one_sided = (triples[:, 0] == triples[:, 2])[:, None, None] | (around[..., 5] >= MASKED)
    strictness = np.where(is_one_sided, 6, 3).astype(out.dtype)
    lone = (low - own > strictness * (high - low)) & bool(dense)
    found = (around[..., 4] < MASKED) & deep & ((own < brightest[..., 0]) | lone)
    out.reshape(own.shape)[...] = np.where(found, mark(ZINGER, out.dtype), lines[triples[:, 1], :, 1:-1])


def count_marks(out: Array, x: Array, bins: int, n: int) -> None:
    for kind in (DEAD, NOT_FINITE, ZINGER, BEAM_OFF):
        out.reshape(n, 4)[:, kind - 1] = (x.reshape(n, bins) == mark(kind, x.dtype)).sum(axis=1)


def average_pixels(
    out: Array,
    weights: Array,
    x: Array,
    levels: Array,
    given: Array,
    weighted: int,
    tall: int,
    wide: int,
    rows: int,
    bins: int,
    n: int,
) -> None:
    def sums(values: Array) -> Array:
        kept = values[:, : rows - rows % tall, : bins - bins % wide]
        return kept.reshape(len(kept), -1, tall, bins // wide, wide).sum(axis=(2, 4)).reshape(out.shape)

    x = x.reshape(-1, rows, bins)
    own = (x < MASKED) * (given.reshape(x.shape) if weighted else np.ones_like(x))
    total = sums(own)
    out[...] = sums(own * (x - levels.reshape(-1, rows, 1))) / np.where(total > 0, total, 1)
    weights[...] = total / (tall * wide)


def fill_gaps(x: Array, weights: Array, bins: int, n: int) -> None:
    values = x.reshape(n, bins)
    good = weights.reshape(n, bins) > 0
    places = np.arange(bins)
    for line in np.flatnonzero(good.any(axis=1) & ~good.all(axis=1)):
        values[line] = np.interp(places, places[good[line]], values[line, good[line]])
