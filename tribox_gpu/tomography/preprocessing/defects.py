"""Pixels, lines and borders of a detector that cannot be used, found on the whole panel from a sample of its views.

A sample moves from view to view, and a fault does not. What a sample can hold still is symmetric about the axis, so
each test also asks for something that such a part lacks. Images are [row, bin], and views [view, row, bin].
"""

from collections.abc import Callable

import numpy as np

from ...diagnostics import format_indices, warn
from ...noise import difference_gain, noise_from_differences

_FEWEST_VIEWS = 12
_LEAST_STEP = 0.05
_DEVIATIONS = 7.0  # by which a pixel's gain must differ: as a logarithm, and against the others'
_REACH = 3  # pixels from the middle of a cluster to those that it is compared with, at most
_MOST_BAD = 0.05  # of the pixels: more that stand out are a pattern of the sample or the detector
_DEAD = 0.01
_SHADED = 0.1  # shares of the open beam
_NOISY = 4  # steps between stored values by which a working pixel varies, if it is never to read the same by chance
Pixels = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the transmissions at those rows and bins, as [view, pixel]


def _beside(places: np.ndarray, by: int, side: int) -> np.ndarray:
    """Those that far on. In place of one past an edge, that twice as far the other way."""
    return np.where((places + by >= 0) & (places + by < side), places + by, places - 2 * by).clip(0, side - 1)


def _shifted(image: np.ndarray, by: int) -> np.ndarray:
    return image[:, _beside(np.arange(image.shape[1]), by, image.shape[1])]


def _excess(image: np.ndarray, reach: int) -> np.ndarray:
    """Over the two pixels that far along the row, where those agree with each other, and otherwise zero."""
    before = _shifted(image, -reach)
    after = _shifted(image, reach)
    excess = image - (before + after) / 2
    return np.where(np.abs(excess) > 2 * np.abs(before - after), excess, 0)


def _excesses(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest at any reach, and whether the next pixels show all of it: the shadow of a real thing is blurred."""
    nearest = largest = _excess(image, 1)
    for reach in range(2, _REACH + 1):
        other = _excess(image, reach)
        largest = np.where(np.abs(other) > np.abs(largest), other, largest)
    return largest, np.abs(nearest) > 0.85 * np.abs(largest)


def _are_lasting(
    read: Pixels, shape: tuple[int, ...], places: tuple[np.ndarray, ...], excess: np.ndarray
) -> np.ndarray:
    """Whether those pixels stand out by about that much in most views."""
    row, bin = places
    rows, bins = shape
    around = [(down, across) for down in (-2, 0, 2) for across in (-2, 0, 2) if down or across]
    ring = [read(_beside(row, down, rows), _beside(bin, across, bins)) for down, across in around]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.log(np.median(ring, axis=0) / read(row, bin)) / excess
    return np.count_nonzero(shares > 0.4, axis=0) >= 0.8 * len(shares)


def _odd_lines(read: Pixels, across: np.ndarray, image: np.ndarray, least: float, is_sure: np.ndarray) -> np.ndarray:
    """The rows that stand out evenly from those about them: also where those see air, unless it `is_sure` anyway."""
    typical = np.median(across, axis=1)
    odd = np.abs(typical) > least
    air = np.nanquantile(image[::4, ::4], 0.02)
    for row in np.flatnonzero(odd):
        is_even = np.abs(across[row] / typical[row] - 1) < 0.3
        beside = image[row] - across[row]
        odd[row] = is_even.mean() > 0.6 and (is_sure[row] or (is_even & (beside < air + 2 * least)).any())
        if odd[row]:
            bins = np.flatnonzero(is_even)
            odd[row] = _are_lasting(read, image.shape, (np.full_like(bins, row), bins), across[row, bins]).mean() > 0.5
    return odd


def _axis(image: np.ndarray) -> float:
    """About its bin: the centre of the sample's mean shadow."""
    profile = np.nan_to_num(image - np.nanquantile(image[::4, ::4], 0.02)).mean(axis=0).clip(0)
    return float(profile @ np.arange(profile.size) / (profile.sum() or 1))


def odd_gains(sample: np.ndarray, dark: np.ndarray, beam: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Pixels, rows and columns that are dimmer or brighter than those about them in every view of a turning sample."""
    views, rows, bins = sample.shape
    if views < _FEWEST_VIEWS or min(rows, bins) <= 2 * _REACH + 1:
        return np.zeros((rows, bins), bool)

    def read(row: np.ndarray, bin: np.ndarray) -> np.ndarray:
        return (sample[:, row, bin] - dark[row, bin]) / np.where(known[row, bin], np.inf, beam[row, bin])

    with np.errstate(divide="ignore", invalid="ignore"):
        image = -np.log((sample.mean(axis=0) - dark) / beam)
    image[known | ~np.isfinite(image)] = np.nan
    if np.isnan(image[::4, ::4]).all():
        return np.zeros((rows, bins), bool)
    along, is_sharp = _excesses(image)
    down, is_sharp_down = (part.T for part in _excesses(image.T))
    # Half a second difference is a pixel's excess over its neighbours, and the noise of that is wanted.
    excess_noise = noise_from_differences(np.diff(image[:: rows // 64 + 1], 2), variance_gain=4, ignore_nan=True)
    least = max(_LEAST_STEP, _DEVIATIONS * excess_noise)

    # A bead or a wire on the axis stands out in every view too.
    off_axis = np.abs(np.arange(bins) - _axis(image))
    along[(off_axis < 1) | ((off_axis < bins / 10) & ~is_sharp)] = 0
    odd = (np.minimum(along, down) > least) | (np.maximum(along, down) < -least)
    odd &= (off_axis >= bins / 10) | is_sharp_down
    inside = np.s_[_REACH:-_REACH, _REACH:-_REACH]  # nearer to an edge, a corner of the sample has no far side
    is_lone = is_sharp & is_sharp_down
    is_lone[inside] = True
    odd &= is_lone
    odd &= odd.mean() < _MOST_BAD
    places = np.nonzero(odd)
    odd[places] = _are_lasting(read, image.shape, places, along[places])
    odd |= _odd_lines(read, down, image, least, np.zeros(rows, bool))[:, None]  # a layer could be as thin
    is_dark_and_sharp = (is_sharp & (along > 0)).mean(axis=0) > 0.8
    odd |= _odd_lines(lambda bin, row: read(row, bin), along.T, image.T, least, is_dark_and_sharp)
    return odd


def _between_varying(is_level: np.ndarray, varies: np.ndarray) -> np.ndarray:
    between = np.zeros_like(is_level)
    between[:, 1:-1] = is_level[:, 1:-1] & varies[:, :-2] & varies[:, 2:]
    return between


def stuck_areas(views: np.ndarray, dark: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """They never change, though noise would move them. Air that is clipped or has no noise does not change either."""
    highest = views.max(axis=0)
    lowest = views.min(axis=0)
    is_level = (highest == lowest) & (highest > dark) & (beam > 0)
    if len(views) < 16 or not is_level.any():
        return np.zeros_like(is_level)
    step = float(np.array_equal(highest, np.round(highest), equal_nan=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(beam > 0, (highest - dark) / beam, 0)
        spreads = highest - lowest
    air = np.nanquantile(shares, 0.9)
    in_air = np.abs(shares / (air or 1) - 1) < 0.05
    typical = np.median(spreads[in_air]) if in_air.any() else 0.0
    is_noisy = typical * np.sqrt((shares / (air or 1)).clip(0, 1)) > _NOISY * step  # noise grows with the root
    varies = spreads > _NOISY * step
    is_thin = _between_varying(is_level, varies) | _between_varying(is_level.T, varies.T).T
    has_noise_in_air = typical > 0 and is_level[in_air].mean() < 0.2 and _is_white(views)
    return is_level & ((is_thin & ~in_air) | (is_noisy & has_noise_in_air))


def _is_white(views: np.ndarray) -> bool:
    """Whether most of what changes from view to view is noise, whose higher differences are ever larger."""
    changes = np.diff(views[:4, :: views.shape[1] // 64 + 1], axis=0)
    if changes.shape[2] < 8:
        return False
    second = np.nanmedian(np.abs(np.diff(changes, 2)))
    fourth = np.nanmedian(np.abs(np.diff(changes, 4)))
    return bool(fourth > 2.2 * second > 0)


def dead_in_flat(beam: np.ndarray) -> np.ndarray:
    """They have next to no response, as the flat field tells: by itself, or beside the pixels near them."""
    beam = np.nan_to_num(beam, posinf=0)
    is_weak = beam < _SHADED * np.median(beam[:: len(beam) // 64 + 1])
    if not is_weak.any():
        return is_weak
    sides = [np.minimum(_shifted(image, -2), _shifted(image, 2)) for image in (beam, beam.T)]
    return is_weak & ((beam < _DEAD * np.median(beam)) | (beam < _SHADED * np.maximum(sides[0], sides[1].T)))


def _shaded_width(profile: np.ndarray) -> int:
    """From its start: a dark stretch, and a quick rise to a level that holds. A sample's rim goes on rising."""
    reach = max(profile.size // 50, 3)
    darkest_so_far = np.maximum.accumulate(profile)
    for last in range(profile.size // 3 - 1, -1, -1):
        level = profile[last + 1 : last + 1 + reach].max()
        if darkest_so_far[last] < _SHADED * level and level > 0.7 * profile[last : last + 3 * reach].max():
            rise = profile[last + 1 :]
            return last + 1 + int(np.argmax((rise[:-1] >= 0.9 * level) & (rise[:-1] >= 0.9 * rise[1:])))
    return 0


def shaded_borders(brightness: np.ndarray) -> tuple[int, int, int, int]:
    """How many pixels at the top, bottom, left and right get next to no beam."""
    widths = []
    for lines in (np.nan_to_num(brightness, posinf=0), np.nan_to_num(brightness, posinf=0).T):
        profile = np.quantile(lines[:, :: lines.shape[1] // 128 + 1], 0.9, axis=1).clip(0)
        widths += [_shaded_width(profile[::way]) if profile.size >= 12 else 0 for way in (1, -1)]
    top, bottom, left, right = widths
    return top, bottom, left, right


def warn_of_clipping(views: np.ndarray, good: np.ndarray) -> None:
    """Whole stretches then read the very same, and the highest, value. Data with no noise do that in air too."""
    rows = np.s_[:: len(good) // 64 + 1]
    some = views[:: len(views) // 16 + 1, rows]
    good = good[rows]
    if not good.any() or some.shape[2] < 8:
        return
    top = np.nanquantile(some[:, good], 0.995, method="lower")
    at_top = (some == top) & good
    if np.count_nonzero(at_top[..., 1:] & at_top[..., :-1]) <= max(0.8 * at_top.sum(), 0.004 * some.size):
        return
    rest = np.where(at_top | ~good, np.nan, some)
    differences = np.diff(np.diff(rest, axis=0), 4)
    if np.isnan(differences).all():
        return
    is_full_scale = any(0 < 2**bits - top <= 2 ** (bits - 8) / 16 + 1 for bits in (8, 10, 12, 14, 16))
    noise = noise_from_differences(differences, difference_gain(1) * difference_gain(4), ignore_nan=True)
    if noise > 0.45 * (top == round(top)) and (is_full_scale or _is_white(rest)):
        warn(
            "saturation",
            f"the open beam is clipped: {at_top.mean():.0%} of the counts are saturated at {top:g}. The thin "
            "outer part of the sample is lost, and all values are too low unless --flat gives the true level",
            level=float(top),
            fraction=float(at_top.mean()),
        )


def warn_of_bad(bad: np.ndarray) -> None:
    rows = bad.mean(axis=1) > 0.8
    columns = bad.mean(axis=0) > 0.8
    alone = np.count_nonzero(bad[~rows][:, ~columns])
    parts = [f"{alone} pixel(s)"] if alone else []
    for name, lines in (("row(s)", rows), ("column(s)", columns)):
        if lines.any():
            parts.append(f"{name} {format_indices(np.flatnonzero(lines))}")
    if parts and len(bad) > 1:  # in a single row they are only counted
        warn(
            "defective_pixels",
            f"{' and '.join(parts)} of the detector are stuck, dead, dim or hot in every view, and are masked",
            count=int(bad.sum()),
        )


def stuck_pixels(views: np.ndarray, are_all: bool) -> np.ndarray:
    """They never change, while their neighbours do. In a few views without noise, air between two wires does that."""
    stuck = np.zeros(views.shape[1:], bool)
    if len(views) < 16:
        return stuck
    highest = views.max(axis=0)
    level = highest == views.min(axis=0)
    stuck[:, 1:-1] = level[:, 1:-1] & ~level[:, :-2] & ~level[:, 2:]
    if not are_all:
        stuck[:, 1:-1] &= (highest[:, 1:-1] != highest[:, :-2]) | (highest[:, 1:-1] != highest[:, 2:])
    return stuck
