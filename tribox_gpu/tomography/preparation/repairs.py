"""Finding what a detector got wrong: blank frames, views without a beam, and zingers. It runs on the host.

Each test asks for something that no sample can cause, so clean data pass unchanged.
"""

import numpy as np

from ...errors import warn

_DEVIATIONS = 7.0
_LEAST_SPIKE = 0.05  # as a line integral, or as a share of the counts
LARGEST_INTEGRAL = 15.0  # no count is that small a share of the beam, so larger values are in other units
_AROUND = np.array([(view, bin) for view in (-1, 0, 1) for bin in (-1, 0, 1) if view or bin])


def listed(numbers: np.ndarray) -> str:
    """As in "3, 50 to 52"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if run.size > 1 else str(run[0]) for run in runs]
    return ", ".join(words[:8]) + (", ..." if len(words) > 8 else "")


def finite_values(values: np.ndarray) -> np.ndarray:
    """Where they are. A scan that is mostly NaN is no scan."""
    finite = np.isfinite(values)
    if 2 * finite.sum() < finite.size:
        raise ValueError(f"the scan holds NaN or infinity in {finite.size - finite.sum()} of {finite.size} values")
    if not finite.all():
        warn(f"{finite.size - finite.sum()} of {finite.size} values are NaN or infinite, and are masked")
    return finite


def without_blank_frames(flats: np.ndarray, dark: np.ndarray | float) -> np.ndarray:
    levels = np.median(np.nan_to_num(flats - dark), axis=1)
    blank = levels < 0.5 * np.quantile(levels, 0.75, method="higher")
    if blank.any() and not blank.all():
        warn(f"flat frame(s) {listed(np.flatnonzero(blank))} of {len(flats)} are blank, and are left out")
        return flats[~blank]
    return flats


def _beside(values: np.ndarray) -> np.ndarray:
    """The median of the two bins on either side."""
    padded = np.pad(values, (2, 2), mode="reflect")
    return np.median([padded[k : k + values.size] for k in (0, 1, 3, 4)], axis=0)


def without_frame_zingers(frames: np.ndarray, views: np.ndarray, name: str) -> np.ndarray:
    """A zinger is bright in one frame only. A lone frame is compared with the views, which share a pixel's gain."""
    if frames.shape[1] < 8 or not np.isfinite(frames).all():
        return frames
    if len(frames) > 1:
        levels = np.median(frames, axis=1, keepdims=True).clip(1e-30)  # the beam may drift
        expected = levels * np.quantile(frames / levels, 0.5, axis=0, method="lower")
        scatter = 1.25 * np.abs(frames - expected).clip(max=np.quantile(np.abs(frames - expected), 0.98)).mean() * 2
    else:
        typical, around = np.median(views, axis=0), _beside(frames[0])
        expected = (around * np.maximum(typical / _beside(typical).clip(1e-30), 1))[None]
        scatter = 1.5 * np.median(np.abs(frames - around))
    spikes = frames - expected > _DEVIATIONS * scatter
    spikes &= frames > (1 + (_LEAST_SPIKE if len(frames) > 1 else 0.25)) * expected
    if spikes.any():  # seldom, and this median is the costly part
        spikes &= frames - expected > _LEAST_SPIKE * np.median(views)
    if spikes.any():
        warn(f"{spikes.sum()} zinger(s) in the {name} field are removed")
        return np.where(spikes, expected, frames)
    return frames


def views_without_beam(signal: np.ndarray) -> np.ndarray:
    """Even their brightest part is dim, and no view lies between them and the rest."""
    bright_bins = np.count_nonzero(signal > 0.2 * signal.max(), axis=1)
    if bright_bins.min() > 0.1 * signal.shape[1] + 2:  # then none is dim, and nothing need be sorted
        return np.zeros(len(signal), bool)
    levels = np.quantile(signal, 0.9, axis=1)
    dim = levels < 0.2 * np.quantile(levels, 0.75)
    if not dim.any() or dim.all() or levels[~dim].min() < 3 * levels[dim].max():
        return np.zeros(len(signal), bool)
    warn(f"view(s) {listed(np.flatnonzero(dim))} were taken with the beam off, and are masked")
    return dim


def _noise_at(levels: np.ndarray, values: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Noise grows with the line integral, so it is measured in six ranges of that."""
    some = slice(None, None, len(values) // 64 + 1)
    values, good = values[some], good[some]
    whole = good[:, 2:] & good[:, 1:-1] & good[:, :-2]
    around = ((values[:, 2:] + values[:, :-2]) / 2)[whole]
    if around.size < 60:
        return np.full(levels.shape, np.inf)
    parts = np.array_split(np.argsort(around), 6)
    errors = np.abs(values[:, 1:-1][whole] - around)
    deviations = [np.quantile(errors[part], 0.8) / (1.28 * 1.22) for part in parts]  # of a value less two others' mean
    return np.maximum.accumulate(deviations)[np.searchsorted([around[part[-1]] for part in parts[:-1]], levels)]


def zingers(values: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Lone line integrals far below all around them.

    A gap between two wires is that too. So a zinger must also be brighter than air, or lie in a smooth part of
    a scan with so many views that a gap would show in the next.
    """
    found, (views, bins) = np.zeros(values.shape, bool), values.shape
    if views < 3 or bins < 8:
        return found
    least = _LEAST_SPIKE * max(1.0, float(np.quantile(values[:: views // 16 + 1], 0.99)) / 3)
    padded = np.pad(np.where(good, values, np.inf), 1, mode="reflect")
    sides, ends = np.minimum(padded[1:-1, :-2], padded[1:-1, 2:]), np.minimum(padded[:-2, 1:-1], padded[2:, 1:-1])
    view, bin = np.nonzero(good & (values < np.maximum(sides, ends) - least))
    around = np.sort(padded[view[:, None] + 1 + _AROUND[:, 0], bin[:, None] + 1 + _AROUND[:, 1]], axis=1)
    usable = np.isfinite(around[:, 4])
    view, bin, around = view[usable], bin[usable], around[usable]
    if not view.size:
        return found
    own, low = values[view, bin], around[:, 1]  # one neighbour may be a zinger too
    spread = np.where(np.isfinite(around), around, -np.inf).max(axis=1) - low
    deep = low - own > np.maximum(_DEVIATIONS * _noise_at(around[:, 3], values, good), least)
    if not deep.any():
        return found
    air = min(float(np.quantile(values[good], 0.05)), 0.0)
    impossible = own < air - np.maximum(_DEVIATIONS * _noise_at(np.array([air]), values, good), least)
    lone = (low - own > 3 * spread) & (3 * views >= bins)
    found[view, bin] = deep & (impossible | lone)
    if found.any():
        warn(f"{found.sum()} of {found.size} values are zingers, lone bright pixels, and are masked")
    return found


def sound_integrals(values: np.ndarray) -> np.ndarray:
    """Which of a file's line integrals to keep."""
    good = finite_values(values)
    values = np.where(good, values, 0)
    if np.median(values.max(axis=1)) < LARGEST_INTEGRAL:
        good[views_without_beam(np.where(good, np.exp(-values.clip(-1, None)), 1))] = False
    return good & ~zingers(values, good)
