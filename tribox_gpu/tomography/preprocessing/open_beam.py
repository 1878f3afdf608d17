"""The open beam of a scan with no flat field, if the detector's edges do not always see air.

Levels are negative logarithms of counts, so air has the lowest. That of a line is the sum of one for its view and one
for its row, each taken from where there is air.
"""

import warnings
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...diagnostics import warn
from ...noise import noise_level

_BLOCKS = 80  # along a row: two make the edge that is taken for air
_LEAST_SHADOW = 0.03  # a level at the edges that scatter or a wandering source would not cause
_STEEPEST_FALL = 0.07  # of the beam itself, over a twentieth of the rows
_GUIDE_ROWS = 8


class OpenBeam(NamedTuple):
    by_view: np.ndarray
    by_row: np.ndarray


def _blocks(signal: np.ndarray) -> np.ndarray:
    """Means over about equal stretches of the last axis, leaving out NaN."""
    bins = signal.shape[-1]
    starts = np.arange(min(_BLOCKS, bins)) * bins // min(_BLOCKS, bins)
    known = signal > 0
    return np.add.reduceat(np.where(known, signal, 0), starts, -1) / np.add.reduceat(known, starts, -1, np.float32)


def _at_edges(levels: np.ndarray) -> np.ndarray:
    """As each line takes it for itself: of both edges if they are alike, or else of the brighter."""
    width = max(levels.shape[-1] // 40, 1)
    left = np.nanmean(levels[..., :width], axis=-1)
    right = np.nanmean(levels[..., -width:], axis=-1)
    return np.where(np.abs(left - right) < 0.1, (left + right) / 2, np.fmin(left, right))


def _noise(values: np.ndarray) -> float:
    """Return the noise along the last axis, leaving out NaN."""
    return noise_level(values, ignore_nan=True)


def _quantile(values: np.ndarray, share: float, axis: int) -> np.ndarray:
    """The nearest value, leaving out NaN. NumPy's own goes through the other axes in Python."""
    place = np.rint(share * (np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True) - 1)).clip(0)
    return np.take_along_axis(np.sort(values, axis=axis), place.astype(int), axis).squeeze(axis)


def _brightest(levels: np.ndarray) -> np.ndarray:
    """In each row of [view, block], the level that two blocks reach, since one may hold a zinger."""
    lowest = np.sort(levels, axis=1)[:, :2]
    return np.nanmax(lowest, axis=1, keepdims=True)


def _filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(values.size), np.flatnonzero(known), values[known])


def _is_in_shadow(profile: np.ndarray) -> bool:
    """Whether no edge of a row's levels is like air: as bright as any part, and level or brighter further in."""
    least = max(0.02 * np.ptp(profile), 5 * _noise(profile), 0.002)
    edges = [edge for edge in (profile, profile[::-1]) if edge[0] < profile.min() + 0.3]
    brightest = min((edge[0] for edge in edges), default=0.0)
    edges = [edge for edge in edges if edge[0] < brightest + 0.1]
    return all(edge[2] - edge[0] > least and edge[1] - edge[0] > (edge[2] - edge[0]) / 4 for edge in edges)


def _darkens_inwards(levels: list[np.ndarray], rows: np.ndarray, in_air: np.ndarray) -> bool:
    """Whether those rows do, against those that see air. A beam that is weaker in a row is so all along it."""
    in_each_view = np.array([np.nanmean(view[rows], axis=0) - np.nanmean(view[in_air], axis=0) for view in levels])
    excess = _quantile(in_each_view - _at_edges(in_each_view)[:, None], 0.5, 0)
    width = max(excess.size // 24, 1)
    least = 0.003 + 3 * _noise(excess) / width**0.5
    return all(
        np.nanmean(edge[width : 2 * width]) - np.nanmean(edge[:width]) > least for edge in (excess, excess[::-1])
    )


def _rows_with_air(by_row: np.ndarray, levels: list[np.ndarray]) -> np.ndarray:
    """From the brightest outwards. The beam falls off slowly, and a holder begins at once, or darkens inwards."""
    rows = by_row.size
    reach = max(rows // 20, 1)
    allowed = _STEEPEST_FALL + 4 * _noise(by_row)
    smooth = np.median([by_row[(np.arange(rows) + step).clip(0, rows - 1)] for step in (-1, 0, 1)], axis=0)
    air = np.zeros(rows, bool)
    start = int(smooth.argmin())
    for way in (range(start, rows), range(start, -1, -1)):
        recent = deque([smooth[start]], reach)
        for row in way:
            air[row] = smooth[row] <= min(recent) + allowed
            if air[row]:
                recent.append(smooth[row])
    shaded = np.flatnonzero(~air)
    in_air = air.copy()
    for run in np.split(shaded, np.flatnonzero(np.diff(shaded) > 1) + 1) if shaded.size else ():
        around = np.arange(max(run[0] - reach, 0), min(run[-1] + 1 + reach, rows))
        is_abrupt = np.abs(np.diff(smooth[around])).max() > 0.5 * np.ptp(smooth[around])
        is_shadow = run.size > 2 and (is_abrupt or _darkens_inwards(levels, run, in_air))
        air[around if is_shadow else run] = not is_shadow
    air[start] = True
    return air


def _lasting_profile(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of [view, block]: each block when least is in front of it, against the view's brightest; and whether it is
    then air, which is bright and stays so for a while."""
    above = levels - _brightest(levels)
    lowest = _quantile(above, 0.02, 0)
    profile = _quantile(above, 0.1, 0)
    later = _quantile(above, 0.25, 0)
    is_steady = later - lowest < 0.005 + 3 * _noise(levels)
    return profile, is_steady & (profile < np.nanmin(profile) + 0.15)


def _by_view(levels: np.ndarray, profile: np.ndarray, may_be_air: np.ndarray) -> np.ndarray:
    """From [view, block], at the edges. A view has air where two neighbouring blocks are as bright as any."""
    changes = np.where(may_be_air, levels - profile, np.nan)
    slack = 0.002 + 6 * _noise(changes[:, may_be_air])
    is_air = np.abs(changes - _brightest(changes)) < slack
    by_view = np.nanmean(np.where(is_air, changes, np.nan), axis=1) + _at_edges(profile)
    has_air = (is_air[:, 1:] & is_air[:, :-1]).any(axis=1)
    if not has_air.any():
        return by_view
    between = _filled(by_view, has_air)
    is_shaded = ~has_air & ~(by_view < between + _LEAST_SHADOW + 5 * _noise(by_view[has_air]))
    return np.where(is_shaded, between, by_view)


class _Rows(NamedTuple):
    by_row: np.ndarray  # against each other
    air: np.ndarray  # whether each sees it at the edges. The others have their levels from those
    edges: np.ndarray  # [view, row], as each line would take its own
    brightest: np.ndarray  # [view, block], of the brightest rows together


def _rows(sample: Iterable[np.ndarray]) -> _Rows | None:
    levels = [-np.log(_blocks(view)) for view in sample]
    edges = np.array([_at_edges(view) for view in levels])
    own = _quantile(edges - _quantile(edges, 0.1, 1)[:, None], 0.25, 0)
    is_known = np.isfinite(own)
    if levels[0].shape[1] < 12 or not is_known.any():
        return None
    air = _rows_with_air(_filled(own, is_known), levels) & is_known
    if not air.any():
        return None
    are_brightest = air & (own < own[air].min() + _LEAST_SHADOW)
    brightest = np.array([np.nanmean(view[are_brightest], axis=0) for view in levels])
    # The last rows with air may hold the start of the shadow, so the others get the median of several.
    around = np.pad(own[air], own.size // 10, mode="reflect")
    steady = own.copy()
    steady[air] = np.median(np.lib.stride_tricks.sliding_window_view(around, 2 * (own.size // 10) + 1), axis=1)
    return _Rows(np.where(air, own, _filled(steady, air)), air, edges, brightest)


def _from_air(rows: _Rows, sampled: np.ndarray, read: Callable[[range], np.ndarray], near: range) -> OpenBeam | None:
    if not rows.air[near].any():
        first = int(np.flatnonzero(rows.air)[rows.air.sum() // 2])
        near = range(first, min(first + _GUIDE_ROWS, rows.air.size))
    lines = _blocks(read(near)[:, rows.air[near]])
    lines *= np.exp(rows.by_row[near][rows.air[near], None])
    guide = -np.log(_quantile(lines, 0.5, 1))
    profile, may_be_air = _lasting_profile(guide)
    if np.isnan(profile).all():
        return None
    profile = _filled(profile, np.isfinite(profile))
    if _is_in_shadow(profile) and _is_in_shadow(_lasting_profile(rows.brightest)[0]):
        warn(
            "open_beam_unknown",
            "there is no flat field, and the detector's edges never see air, so the open beam is unknown. All "
            "values are uncertain, and likely too low: give --flat",
        )
        level = min(np.nanquantile(rows.edges, 0.01), np.nanquantile(_brightest(rows.brightest), 0.05) + 0.1)
        return OpenBeam(np.full(len(guide), level), np.zeros(rows.air.size))
    if not may_be_air.any():
        return None
    by_view = _by_view(guide, profile, may_be_air)
    found = OpenBeam(_filled(by_view, np.isfinite(by_view)), rows.by_row)
    in_sample = rows.edges - found.by_view[sampled, None] - found.by_row
    in_guide = _at_edges(guide) - found.by_view
    least = _LEAST_SHADOW + 5 * _noise(in_sample if rows.air.size > 2 else in_guide)
    share = max(np.mean(in_sample > least), np.mean(in_guide > least))
    if share < 0.01:
        return None
    warn(
        "open_beam_estimated",
        f"there is no flat field, and something covers the detector's edges in {share:.0%} of the views' rows, so "
        "the open beam is taken from where there is air. A flat field (--flat) is more reliable",
        fraction_covered=float(share),
    )
    return found


def find_open_beam(
    sample: Iterable[np.ndarray], sampled: np.ndarray, read: Callable[[range], np.ndarray], near: range
) -> OpenBeam | None:
    """None if each line's own edges will do. `sample` has those `sampled` views, and `read` gives some rows of all: it
    is cheap for those `near` the middle. Both are counts above the dark level, with NaN for those that are bad."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of lines that are all NaN
        rows = _rows(sample)
        return None if rows is None else _from_air(rows, sampled, read, near)
