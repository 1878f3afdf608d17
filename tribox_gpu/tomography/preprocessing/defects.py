"""Detection of defective pixels, rows and columns, shaded borders and saturation, from a sample of the views.

The sample moves from view to view, and a defect does not. What a rotating sample can keep still is symmetric about the
axis, so each test also asks for something that such a part lacks. Images are ``[row, bin]``, and views ``[view, row,
bin]``.
"""

from collections.abc import Callable

import numpy as np

from ...diagnostics import format_indices, warn
from ...noise import difference_gain, noise_from_differences

_MIN_VIEWS = 12  # to tell a gain error from the sample
_MIN_VIEWS_FOR_STUCK = 16  # to tell a stuck pixel from chance
_MIN_GAIN_ERROR = 0.05  # as a logarithm. Smaller errors are left to ring suppression
_GAIN_ERROR_SIGMAS = 7.0  # standard deviations of the other pixels, by which a defect must also differ
_REACH = 3  # pixels from the middle of a cluster to those that it is compared with, at most
_MAX_DEFECT_FRACTION = 0.05  # of the pixels: if more stand out, that is a pattern of the sample or the detector
_DEAD = 0.01  # of the open beam: a pixel with less response is dead
_SHADED = 0.1  # likewise, for a pixel behind a collimator, or far weaker than its neighbours
_NOISY = 4  # grey levels by which a working pixel must vary, if it is never to read the same by chance
_SHARP = 0.85  # of a pixel's excess, that shows against its nearest neighbours. A real object's image is more blurred
_LASTING_EXCESS = 0.4  # of its mean excess, that a defect shows in a single view
_LASTING_VIEWS = 0.8  # the fraction of the views in which it does
_LINE_TOLERANCE = 0.3  # by which the excess may vary along a defective line, as a fraction
_EVEN_LINE = 0.6  # the fraction of its pixels that must be within that
_WHOLE_LINE = 0.8  # the fraction of its pixels from which a row or a column counts as one defect
_AIR_QUANTILE = 0.02  # of an image of line integrals
_AIR_TOLERANCE = 0.05  # of the open beam, within which a pixel sees air
_MAX_CONSTANT_AIR = 0.2  # the fraction of the air that may be constant in data that have noise
_WHITE_RATIO = 2.2  # of fourth to second differences. White noise gives 3.4, and a moving sample far less
_PLATEAU = 0.7  # of the level further in, that the beam must reach just inside a collimator
_END_OF_PENUMBRA = 0.9  # of that level
_MIN_PROFILE = 12  # pixels across the detector, to look for borders
_SATURATED_IN_RUNS = 0.8  # the fraction of saturated pixels that must have a saturated neighbour
_MIN_SATURATED = 0.004  # the fraction of all pixels that must, too
_MIN_COUNTING_NOISE = 0.45  # grey levels. Rounding alone gives 0.29


# Given rows and bins, it returns the transmissions there, as [view, pixel].
Pixels = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _neighbours(places: np.ndarray, by: int, side: int) -> np.ndarray:
    """Return the indices that lie `by` further on. For one past an edge, take twice that step the other way."""
    return np.where((places + by >= 0) & (places + by < side), places + by, places - 2 * by).clip(0, side - 1)


def _shifted(image: np.ndarray, by: int) -> np.ndarray:
    return image[:, _neighbours(np.arange(image.shape[1]), by, image.shape[1])]


def _excess(image: np.ndarray, reach: int) -> np.ndarray:
    """Return each pixel's excess over the two at that distance along its row, where those agree, and otherwise zero."""
    before = _shifted(image, -reach)
    after = _shifted(image, reach)
    excess = image - (before + after) / 2
    return np.where(np.abs(excess) > 2 * np.abs(before - after), excess, 0)


def _excesses(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's largest excess at any distance, and whether its nearest neighbours show all of that."""
    nearest = largest = _excess(image, 1)
    for reach in range(2, _REACH + 1):
        other = _excess(image, reach)
        largest = np.where(np.abs(other) > np.abs(largest), other, largest)
    return largest, np.abs(nearest) > _SHARP * np.abs(largest)


def _are_persistent(
    read: Pixels, shape: tuple[int, ...], places: tuple[np.ndarray, ...], excess: np.ndarray
) -> np.ndarray:
    """Tell whether those pixels stand out by about their mean excess in most single views."""
    row, bin = places
    rows, bins = shape
    around = [(down, across) for down in (-2, 0, 2) for across in (-2, 0, 2) if down or across]
    ring = [read(_neighbours(row, down, rows), _neighbours(bin, across, bins)) for down, across in around]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.log(np.median(ring, axis=0) / read(row, bin)) / excess
    return np.count_nonzero(shares > _LASTING_EXCESS, axis=0) >= _LASTING_VIEWS * len(shares)


def _defective_rows(
    read: Pixels, across: np.ndarray, image: np.ndarray, least: float, is_sure: np.ndarray
) -> np.ndarray:
    """Tell which rows stand out evenly from their neighbours.

    Unless a row `is_sure`, it must also stand out where those see air, since a thin layer of the sample does not.
    """
    typical = np.median(across, axis=1)
    is_defect = np.abs(typical) > least
    air = np.nanquantile(image[::4, ::4], _AIR_QUANTILE)
    for row in np.flatnonzero(is_defect):
        is_even = np.abs(across[row] / typical[row] - 1) < _LINE_TOLERANCE
        beside = image[row] - across[row]
        stands_out_in_air = (is_even & (beside < air + 2 * least)).any()
        is_defect[row] = is_even.mean() > _EVEN_LINE and (is_sure[row] or stands_out_in_air)
        if is_defect[row]:
            bins = np.flatnonzero(is_even)
            is_defect[row] = (
                _are_persistent(read, image.shape, (np.full_like(bins, row), bins), across[row, bins]).mean() > 0.5
            )
    return is_defect


def _axis_bin(image: np.ndarray) -> float:
    """Return about the bin of the rotation axis: the centroid of the mean projection."""
    profile = np.nan_to_num(image - np.nanquantile(image[::4, ::4], _AIR_QUANTILE)).mean(axis=0).clip(0)
    return float(profile @ np.arange(profile.size) / (profile.sum() or 1))


def gain_defects(sample: np.ndarray, dark: np.ndarray, beam: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Find the pixels, rows and columns that are dimmer or brighter than their neighbours in every view.

    A rotating sample cannot cause that.
    """
    views, rows, bins = sample.shape
    if views < _MIN_VIEWS or min(rows, bins) <= 2 * _REACH + 1:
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
    least = max(_MIN_GAIN_ERROR, _GAIN_ERROR_SIGMAS * excess_noise)

    # A bead or a wire on the axis stands out in every view too.
    near_axis = bins / 10
    off_axis = np.abs(np.arange(bins) - _axis_bin(image))
    along[(off_axis < 1) | ((off_axis < near_axis) & ~is_sharp)] = 0
    is_defect = (np.minimum(along, down) > least) | (np.maximum(along, down) < -least)
    is_defect &= (off_axis >= near_axis) | is_sharp_down
    inside = np.s_[_REACH:-_REACH, _REACH:-_REACH]  # nearer to an edge, a corner of the sample has no far side
    is_lone = is_sharp & is_sharp_down
    is_lone[inside] = True
    is_defect &= is_lone
    is_defect &= is_defect.mean() < _MAX_DEFECT_FRACTION
    places = np.nonzero(is_defect)
    is_defect[places] = _are_persistent(read, image.shape, places, along[places])
    is_defect |= _defective_rows(read, down, image, least, np.zeros(rows, bool))[:, None]  # a layer could be as thin
    is_dark_and_sharp = (is_sharp & (along > 0)).mean(axis=0) > _WHOLE_LINE
    is_defect |= _defective_rows(lambda bin, row: read(row, bin), along.T, image.T, least, is_dark_and_sharp)
    return is_defect


def _between_varying(is_constant: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Tell which constant pixels lie between two that vary."""
    between = np.zeros_like(is_constant)
    between[:, 1:-1] = is_constant[:, 1:-1] & varies[:, :-2] & varies[:, 2:]
    return between


def stuck_areas(views: np.ndarray, dark: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """Tell which pixels never change, though noise would move them.

    Air that is saturated or has no noise does not change either, and is left alone.
    """
    highest = views.max(axis=0)
    lowest = views.min(axis=0)
    is_constant = (highest == lowest) & (highest > dark) & (beam > 0)
    if len(views) < _MIN_VIEWS_FOR_STUCK or not is_constant.any():
        return np.zeros_like(is_constant)
    step = float(np.array_equal(highest, np.round(highest), equal_nan=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(beam > 0, (highest - dark) / beam, 0)
        ranges = highest - lowest
    air = np.nanquantile(shares, 0.9)
    in_air = np.abs(shares / (air or 1) - 1) < _AIR_TOLERANCE
    typical = np.median(ranges[in_air]) if in_air.any() else 0.0
    is_noisy = typical * np.sqrt((shares / (air or 1)).clip(0, 1)) > _NOISY * step  # noise grows with the root
    varies = ranges > _NOISY * step
    is_thin = _between_varying(is_constant, varies) | _between_varying(is_constant.T, varies.T).T
    has_noise_in_air = typical > 0 and is_constant[in_air].mean() < _MAX_CONSTANT_AIR and _is_white(views)
    return is_constant & ((is_thin & ~in_air) | (is_noisy & has_noise_in_air))


def _is_white(views: np.ndarray) -> bool:
    """Tell whether most of what changes from view to view is white noise, whose differences grow with their order."""
    changes = np.diff(views[:4, :: views.shape[1] // 64 + 1], axis=0)
    if changes.shape[2] < 8:
        return False
    second = np.nanmedian(np.abs(np.diff(changes, 2)))
    fourth = np.nanmedian(np.abs(np.diff(changes, 4)))
    return bool(fourth > _WHITE_RATIO * second > 0)


def dead_in_flat(beam: np.ndarray) -> np.ndarray:
    """Tell which pixels have almost no response in the flat field, by itself or compared with their neighbours."""
    beam = np.nan_to_num(beam, posinf=0)
    is_weak = beam < _SHADED * np.median(beam[:: len(beam) // 64 + 1])
    if not is_weak.any():
        return is_weak
    sides = [np.minimum(_shifted(image, -2), _shifted(image, 2)) for image in (beam, beam.T)]
    return is_weak & ((beam < _DEAD * np.median(beam)) | (beam < _SHADED * np.maximum(sides[0], sides[1].T)))


def _shaded_width(profile: np.ndarray) -> int:
    """Return the width of a collimator's shadow at the start of a profile.

    That is a dark stretch, and then a quick rise to a plateau. At the edge of a sample the profile goes on rising.
    """
    reach = max(profile.size // 50, 3)
    darkest_so_far = np.maximum.accumulate(profile)
    for last in range(profile.size // 3 - 1, -1, -1):
        level = profile[last + 1 : last + 1 + reach].max()
        if darkest_so_far[last] < _SHADED * level and level > _PLATEAU * profile[last : last + 3 * reach].max():
            rise = profile[last + 1 :]
            return (
                last
                + 1
                + int(np.argmax((rise[:-1] >= _END_OF_PENUMBRA * level) & (rise[:-1] >= _END_OF_PENUMBRA * rise[1:])))
            )
    return 0


def shaded_borders(brightness: np.ndarray) -> tuple[int, int, int, int]:
    """Return how many pixels at the top, bottom, left and right get almost no beam."""
    widths = []
    for lines in (np.nan_to_num(brightness, posinf=0), np.nan_to_num(brightness, posinf=0).T):
        profile = np.quantile(lines[:, :: lines.shape[1] // 128 + 1], 0.9, axis=1).clip(0)
        widths += [_shaded_width(profile[::way]) if profile.size >= _MIN_PROFILE else 0 for way in (1, -1)]
    top, bottom, left, right = widths
    return top, bottom, left, right


def warn_of_saturation(views: np.ndarray, good: np.ndarray) -> None:
    """Warn if whole stretches read the very same, and the highest, value. Air in data with no noise is exempt."""
    rows = np.s_[:: len(good) // 64 + 1]
    some = views[:: len(views) // 16 + 1, rows]
    good = good[rows]
    if not good.any() or some.shape[2] < 8:
        return
    top = np.nanquantile(some[:, good], 0.995, method="lower")
    at_top = (some == top) & good
    if np.count_nonzero(at_top[..., 1:] & at_top[..., :-1]) <= max(
        _SATURATED_IN_RUNS * at_top.sum(), _MIN_SATURATED * some.size
    ):
        return
    rest = np.where(at_top | ~good, np.nan, some)
    differences = np.diff(np.diff(rest, axis=0), 4)
    if np.isnan(differences).all():
        return
    is_full_scale = any(0 < 2**bits - top <= 2 ** (bits - 8) / 16 + 1 for bits in (8, 10, 12, 14, 16))
    noise = noise_from_differences(differences, difference_gain(1) * difference_gain(4), ignore_nan=True)
    if noise > _MIN_COUNTING_NOISE * (top == round(top)) and (is_full_scale or _is_white(rest)):
        warn(
            "saturation",
            f"the open beam is clipped: {at_top.mean():.0%} of the counts are saturated at {top:g}. The thin "
            "outer part of the sample is lost, and all values are too low unless --flat gives the true level",
            level=float(top),
            fraction=float(at_top.mean()),
        )


def warn_of_defects(bad: np.ndarray) -> None:
    """Warn of the pixels, rows and columns in a defect map."""
    rows = bad.mean(axis=1) > _WHOLE_LINE
    columns = bad.mean(axis=0) > _WHOLE_LINE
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
    """Tell which single pixels never change while their neighbours do.

    Unless the views `are_all` of the scan, one that equals both its neighbours' highest is air between two wires.
    """
    stuck = np.zeros(views.shape[1:], bool)
    if len(views) < _MIN_VIEWS_FOR_STUCK:
        return stuck
    highest = views.max(axis=0)
    level = highest == views.min(axis=0)
    stuck[:, 1:-1] = level[:, 1:-1] & ~level[:, :-2] & ~level[:, 2:]
    if not are_all:
        stuck[:, 1:-1] &= (highest[:, 1:-1] != highest[:, :-2]) | (highest[:, 1:-1] != highest[:, 2:])
    return stuck
