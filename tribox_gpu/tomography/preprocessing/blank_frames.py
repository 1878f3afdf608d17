"""Detection of flat frames and projections that were taken with the beam off, or without the sample."""

import numpy as np


def blank_frames(flats: np.ndarray) -> np.ndarray:
    """They are above the dark level."""
    levels = np.median(np.nan_to_num(flats).reshape(len(flats), -1), axis=1)
    blank = levels < 0.5 * np.quantile(levels, 0.75, method="higher")
    return blank & ~blank.all()


def views_without_beam(signal: np.ndarray) -> np.ndarray:
    """Even their brightest part is dim, and no view lies between them and the rest. `signal` is [view, pixel]."""
    bright_bins = np.count_nonzero(signal > 0.2 * signal.max(), axis=1)
    if bright_bins.min() > 0.1 * signal.shape[1] + 2:  # then none is dim, and nothing need be sorted
        return np.zeros(len(signal), bool)
    levels = np.quantile(signal, 0.9, axis=1)
    dim = levels < 0.2 * np.quantile(levels, 0.75)
    if not dim.any() or dim.all() or levels[~dim].min() < 3 * levels[dim].max():
        return np.zeros(len(signal), bool)
    return dim


def views_without_sample(signal: np.ndarray, unlit: np.ndarray) -> np.ndarray:
    """They have next to no contrast, and the views beside them much. A sample that leaves the field does so slowly."""
    contrasts = signal.std(axis=1) / signal.mean(axis=1).clip(1e-30)
    typical = np.median(contrasts[~unlit])
    empty = (contrasts < 0.15 * typical) & ~unlit
    is_beside = np.convolve(empty, [1, 1, 1], "same").astype(bool)[: empty.size] & ~empty & ~unlit
    is_sudden = empty.size >= 16 and (contrasts[is_beside] > 0.6 * typical).all()
    return empty & is_sudden & (empty.mean() < 0.2)
