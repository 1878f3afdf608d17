"""Finding what a detector got wrong, from its fields and a sample of its views. It runs on the host.

Each test asks for something that no sample can cause, so clean data pass unchanged.
"""

import numpy as np

from ...backend.reference.counts import MASKED, ZINGER_RANGES

_DEVIATIONS = 7.0
_LEAST_SPIKE = 0.05  # as a line integral, or as a share of the counts
_BINS_FOR_A_LEVEL = 128
NO_ZINGERS = np.full(2 * ZINGER_RANGES, np.inf)  # as limits


def some_bins(values: np.ndarray) -> np.ndarray:
    """Enough of each line for a quantile."""
    return values[..., :: values.shape[-1] // _BINS_FOR_A_LEVEL + 1]


def _beside(values: np.ndarray) -> np.ndarray:
    """The median of the two bins on either side."""
    padded = np.pad(values, ((0, 0), (2, 2)), mode="reflect")
    bins = values.shape[1]
    a = padded[:, 0 : 0 + bins]
    b = padded[:, 1 : 1 + bins]
    c = padded[:, 3 : 3 + bins]
    d = padded[:, 4 : 4 + bins]
    return (np.maximum(np.minimum(a, b), np.minimum(c, d)) + np.minimum(np.maximum(a, b), np.maximum(c, d))) / 2


def _lower_median(values: np.ndarray) -> np.ndarray:
    return np.sort(values, axis=0)[(len(values) - 1) // 2]


def _expected_of_several(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each frame should read, which is exact only where it may be exceeded, and each row's scatter."""
    some = some_bins(frames)
    levels = np.median(some, axis=2, keepdims=True).clip(1e-30)  # the beam may drift
    errors = np.abs(some - levels * _lower_median(some / levels))
    limits = np.quantile(errors, 0.98, axis=(0, 2), keepdims=True)
    scatter = 2.5 * np.minimum(errors, limits).mean(axis=(0, 2))[:, None]
    shares = frames / levels
    typical = shares.min(axis=0)
    suspect = (frames - levels * typical > _DEVIATIONS * scatter).any(axis=0)
    typical[suspect] = _lower_median(shares[:, suspect])
    return levels * typical, scatter


def _expected_of_one(frame: np.ndarray, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Likewise. The views share a pixel's gain."""
    expected = _beside(frame)
    scatter = 1.5 * np.median(np.abs(frame - expected), axis=1, keepdims=True)
    suspect = (frame > 1.25 * expected).any(axis=1)
    typical = np.median(views[:, suspect], axis=0)
    expected[suspect] *= np.maximum(typical / _beside(typical).clip(1e-30), 1)
    return expected[None], scatter


def without_frame_zingers(frames: np.ndarray, views: np.ndarray) -> tuple[np.ndarray, int]:
    """And how many there were. A zinger is bright in one frame only. Both arrays are [frame, row, bin]."""
    if frames.shape[2] < 8:
        return frames, 0
    with np.errstate(over="ignore", invalid="ignore"):  # a row that is not finite is left as it is
        expected, scatter = _expected_of_several(frames) if len(frames) > 1 else _expected_of_one(frames[0], views)
        spikes = frames - expected > _DEVIATIONS * scatter
        if spikes.any():
            spikes &= frames > (1 + (_LEAST_SPIKE if len(frames) > 1 else 0.25)) * expected
            spikes &= frames - expected > _LEAST_SPIKE * np.median(some_bins(views), axis=(0, 2))[:, None]
    return (np.where(spikes, expected, frames) if spikes.any() else frames), int(spikes.sum())


def beam_flicker(signal: np.ndarray, unlit: np.ndarray) -> np.ndarray | None:
    """A view that is brighter than those beside it would otherwise seem to have zingers."""
    levels = -np.log(np.quantile(signal[:, :: signal.shape[1] // 256 + 1], 0.97, axis=1).clip(1e-30))
    if unlit.sum() > unlit.size - 3 or np.median(np.abs(np.diff(levels[~unlit], 2))) < _LEAST_SPIKE / 3:
        return None
    return np.where(unlit, 0, levels - np.median(levels[~unlit]))


def _quantile(values: np.ndarray, share: float) -> float:
    """NumPy's own costs far more than the selection, for so few values."""
    place = round(share * (values.size - 1))
    return float(np.partition(values, place)[place])


def zinger_limits(values: np.ndarray) -> np.ndarray:
    """The ZingerLimits of kernels/counts.cu, from line integrals [view, bin] that may be masked.

    Noise grows with the line integral, so it is measured in several ranges of that.
    """
    good = values < MASKED / 2
    whole = good[:, 2:] & good[:, 1:-1] & good[:, :-2]
    around = ((values[:, 2:] + values[:, :-2]) / 2)[whole]
    if around.size < 10 * ZINGER_RANGES:
        return NO_ZINGERS
    errors = np.abs(values[:, 1:-1][whole] - around)
    starts = np.arange(1, ZINGER_RANGES) * around.size // ZINGER_RANGES
    order = np.argsort(around)
    # Of a value less two others' mean.
    deviations = [_quantile(part, 0.8) / (1.28 * 1.22) for part in np.split(errors[order], starts)]
    least = _LEAST_SPIKE * max(1.0, _quantile(values[good], 0.99) / 3)
    depths = np.maximum(_DEVIATIONS * np.maximum.accumulate(deviations), least)
    edges = around[order[starts - 1]]
    air = min(_quantile(values[good], 0.05), 0.0)
    return np.array([air - depths[np.searchsorted(edges, air)], *depths, *edges])
