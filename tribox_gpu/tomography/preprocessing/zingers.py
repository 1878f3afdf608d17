"""Zinger removal from flat and dark frames, and the thresholds by which kernels/counts.cu finds zingers in the views.

A zinger is a lone bright pixel, from a scattered X-ray that hit the sensor. Each test asks for something that no sample
can cause, so clean data pass unchanged. It runs on the host.
"""

import numpy as np

from ...backend.reference.counts import MASKED, ZINGER_RANGES

_ZINGER_SIGMAS = 7.0  # standard deviations of the noise; Gaussian noise goes that far once in 10^12 values
_MIN_SPIKE = 0.05  # the smallest zinger worth removing, as a line integral or as a fraction of the counts
_BINS_PER_QUANTILE = 128  # bins of a line that are enough to estimate its level
NO_ZINGERS = np.full(2 * ZINGER_RANGES, np.inf)  # thresholds that nothing exceeds
_MIN_SPIKE_IN_ONE_FRAME = 0.25  # of the counts. With no second frame, a smaller one may be the pixel's gain
_TRIMMED_MEAN_TO_SIGMA = 2.5  # generous, since each frame also pulls the median that it is compared with
_MEDIAN_TO_SIGMA = 1.5  # for Gaussian noise
_QUANTILE_TO_SIGMA = 1.28 * 1.22  # for the 80% quantile of a value less the mean of two others
_DENSE_SAMPLE = 3  # a line integral. In denser samples the smallest zinger grows in proportion
_MIN_BINS = 8  # for a line to have enough neighbours
_MIN_VALUES_PER_RANGE = 10  # to measure the noise


def subsampled_bins(values: np.ndarray) -> np.ndarray:
    """Return enough of each line for a quantile."""
    return values[..., :: values.shape[-1] // _BINS_PER_QUANTILE + 1]


def _neighbour_median(values: np.ndarray) -> np.ndarray:
    """Return, for each pixel, the median of the two bins on either side of it."""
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
    """Return what each frame should read without zingers, and the noise of each row.

    The first is exact only where a zinger is suspected, and a lower bound elsewhere.
    """
    sample = subsampled_bins(frames)
    levels = np.median(sample, axis=2, keepdims=True).clip(1e-30)  # the beam may drift
    errors = np.abs(sample - levels * _lower_median(sample / levels))
    limits = np.quantile(errors, 0.98, axis=(0, 2), keepdims=True)
    noise = _TRIMMED_MEAN_TO_SIGMA * np.minimum(errors, limits).mean(axis=(0, 2))[:, None]
    normalised = frames / levels
    typical = normalised.min(axis=0)
    suspect = (frames - levels * typical > _ZINGER_SIGMAS * noise).any(axis=0)
    typical[suspect] = _lower_median(normalised[:, suspect])
    return levels * typical, noise


def _expected_of_one(frame: np.ndarray, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for a single frame. A pixel that is bright in the views too has a high gain."""
    expected = _neighbour_median(frame)
    noise = _MEDIAN_TO_SIGMA * np.median(np.abs(frame - expected), axis=1, keepdims=True)
    suspect = (frame > (1 + _MIN_SPIKE_IN_ONE_FRAME) * expected).any(axis=1)
    typical = np.median(views[:, suspect], axis=0)
    expected[suspect] *= np.maximum(typical / _neighbour_median(typical).clip(1e-30), 1)
    return expected[None], noise


def without_frame_zingers(frames: np.ndarray, views: np.ndarray) -> tuple[np.ndarray, int]:
    """Return flat or dark frames without their zingers, and how many there were.

    A zinger is bright in one frame only. Both arrays are ``[frame, row, bin]``.
    """
    if frames.shape[2] < _MIN_BINS:
        return frames, 0
    with np.errstate(over="ignore", invalid="ignore"):  # a row that is not finite is left as it is
        if len(frames) > 1:
            expected, noise = _expected_of_several(frames)
            least_spike = _MIN_SPIKE
        else:
            expected, noise = _expected_of_one(frames[0], views)
            least_spike = _MIN_SPIKE_IN_ONE_FRAME
        spikes = frames - expected > _ZINGER_SIGMAS * noise
        if spikes.any():
            spikes &= frames > (1 + least_spike) * expected
            spikes &= frames - expected > _MIN_SPIKE * np.median(subsampled_bins(views), axis=(0, 2))[:, None]
    return (np.where(spikes, expected, frames) if spikes.any() else frames), int(spikes.sum())


def beam_flicker(signal: np.ndarray, beam_off: np.ndarray) -> np.ndarray | None:
    """Return the line integral of air in each view, if the beam's intensity jumps from view to view.

    A view that is brighter than its neighbours would otherwise seem to be full of zingers.
    """
    levels = -np.log(np.quantile(signal[:, :: signal.shape[1] // 256 + 1], 0.97, axis=1).clip(1e-30))
    if beam_off.sum() > beam_off.size - 3 or np.median(np.abs(np.diff(levels[~beam_off], 2))) < _MIN_SPIKE / 3:
        return None
    return np.where(beam_off, 0, levels - np.median(levels[~beam_off]))


def _quantile(values: np.ndarray, share: float) -> float:
    """Return a quantile by selection. For so few values, NumPy's own function costs far more."""
    place = round(share * (values.size - 1))
    return float(np.partition(values, place)[place])


def zinger_limits(values: np.ndarray) -> np.ndarray:
    """Return the ZingerLimits of kernels/counts.cu, from line integrals ``[view, bin]`` that may be masked.

    Noise grows with the line integral, so it is measured in several ranges of that.
    """
    good = values < MASKED / 2
    is_usable = good[:, 2:] & good[:, 1:-1] & good[:, :-2]
    neighbour_mean = ((values[:, 2:] + values[:, :-2]) / 2)[is_usable]
    if neighbour_mean.size < _MIN_VALUES_PER_RANGE * ZINGER_RANGES:
        return NO_ZINGERS
    errors = np.abs(values[:, 1:-1][is_usable] - neighbour_mean)
    starts = np.arange(1, ZINGER_RANGES) * neighbour_mean.size // ZINGER_RANGES
    order = np.argsort(neighbour_mean)
    deviations = [_quantile(part, 0.8) / _QUANTILE_TO_SIGMA for part in np.split(errors[order], starts)]
    least = _MIN_SPIKE * max(1.0, _quantile(values[good], 0.99) / _DENSE_SAMPLE)
    depths = np.maximum(_ZINGER_SIGMAS * np.maximum.accumulate(deviations), least)
    edges = neighbour_mean[order[starts - 1]]
    air = min(_quantile(values[good], 0.05), 0.0)
    return np.array([air - depths[np.searchsorted(edges, air)], *depths, *edges])
