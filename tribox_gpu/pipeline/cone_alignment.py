"""What only a whole detector can tell: the direction of a narrow cone, the signs in its file, a tilt and a drift."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..diagnostics import warn
from ..tomography import CircularGeometry3D, Sinogram
from ..tomography.alignment import (
    CoarseScan,
    Consistency,
    DriftEstimator,
    TiltEstimate,
    TiltEstimator,
    UndeterminedOffset,
    estimate_offset,
    residual_suggests_drift,
)
from .angles import FIXES
from .config import SHIFT_SIGNS, Settings
from .projections import Alignment
from .volume import Volume, circular_panel, shifts_of

# The share of the misfit that a change must leave, at most, to be made unasked.
_CLEARLY_BETTER = 0.8
_BETTER = 0.97
_NOTICEABLE = 0.3  # pixels by which a tilt moves the detector's top or bottom
_LEAST_DRIFT = 0.5  # pixels from end to end


def is_taken(s: Settings, finding: str, flag: str) -> bool:
    """Says what the data show. `flag` acts on it, and so does this run if it makes repairs."""
    if s.repairs:
        warn("geometry_corrected", f"the data show that {finding}. This is corrected ({flag})", flag=flag)
    else:
        warn("geometry_not_corrected", f"the data show that {finding}. This is not corrected: try {flag}", flag=flag)
    return s.repairs


def _is_noticeable(tilt: float, geometry: CircularGeometry3D) -> bool:
    return abs(math.radians(tilt)) * geometry.rows / 2 * geometry.row_height / geometry.bin_width >= _NOTICEABLE


def _shifted(coarse: CoarseScan, views: Volume, alignment: Alignment) -> CoarseScan:
    how = views.preparation
    return coarse.moved(shifts_of(views.scan, alignment)[how.views[coarse.views]] / (how.binning * coarse.factor))


def _with_own_offset(views: Volume, alignment: Alignment, row: Sinogram) -> Alignment:
    scan = views.scan
    if not isinstance(scan.settings.offset, float):
        with suppress(UndeterminedOffset):
            offset, _ = estimate_offset(row, scan.geometry_with(alignment.angle_fix))
            return replace(alignment, offset=round(offset - scan.window.offset, 3))
    return alignment


def settle_shifts(views: Volume) -> None:
    """No file says which way its shifts count. The views have none so far, and are left with those that fit best."""
    start = views.alignment
    coarse = CoarseScan(views.statistics)
    misfits = {}
    for signs in SHIFT_SIGNS:
        views.alignment = tried = replace(start, shifts=signs)
        geometry = circular_panel(views.scan, _with_own_offset(views, tried, views.whole_row()))
        misfits[signs] = _shifted(coarse, views, tried).check_consistency(geometry, start.tilt or 0.0).misfit
    best = min(misfits, key=misfits.__getitem__)
    if misfits[best] > _BETTER * max(misfits.values()):
        best = "as-stored"
        warn(
            "shift_signs_unknown",
            "the data do not show the sign of the shifts in the file, so they are used as stored (--shifts as-stored)",
        )
    views.alignment = start
    views.align(replace(start, shifts=best))


class _Search:
    """Holds the best alignment so far, and its fit."""

    def __init__(self, views: Volume) -> None:
        self.views = views
        self.scan = views.scan
        self.asked = views.scan.settings
        self.coarse = CoarseScan(views.statistics)
        self.best = views.alignment
        if self.best.drift:
            self.coarse = _shifted(self.coarse, views, replace(self.best, shifts=None))
        self.fit = self._assess(self.best)
        self.is_offset_free = not isinstance(self.asked.offset, float)
        # Over less than half a turn, a wrong alignment can fit as well as the right one.
        self.is_long_enough = np.ptp(views.geometry.angles) > 0.9 * math.pi

    def _assess(self, alignment: Alignment) -> Consistency:
        return self.coarse.check_consistency(circular_panel(self.scan, alignment), alignment.tilt or 0.0)

    def _try(self, other: Alignment, enough: float, finding: str, flag: str) -> None:
        fit = self._assess(other)
        if fit.misfit < enough * self.fit.misfit and is_taken(self.asked, finding, flag):
            self.best = other
            self.fit = fit

    def try_reversed(self, row: Sinogram) -> None:
        may_turn = self.asked.angle_fix == "auto" and self.best.angle_fix == "none"
        if not may_turn or not (self.fit.is_suspect or self.scan.unsigned_angles):
            return
        other = _with_own_offset(self.views, replace(self.best, angle_fix="reversed"), row)
        enough = _BETTER if self.scan.unsigned_angles else _CLEARLY_BETTER
        self._try(other, enough, FIXES["reversed"], "--angle-fix reversed")

    def try_other_row_offset(self) -> None:
        if self.scan.unsigned_row_offset and self.best.row_offset:
            other = replace(self.best, row_offset=-self.best.row_offset)
            self._try(other, _BETTER, "the file's row offset has the other sign", f"--row-offset {other.row_offset:g}")

    def try_other_slant(self) -> None:
        if self.scan.unsigned_slant and self.best.slant:
            other = replace(self.best, slant=-self.best.slant)
            self._try(
                other,
                _BETTER,
                "the slant of the axis has the other sign than the file says",
                f"--slant {other.slant:g}",
            )

    def _moved_offset(self, geometry: CircularGeometry3D, found: float) -> float:
        return round(self.best.offset + (found - geometry.offset) * self.asked.bin, 3)

    def fit_drift(self) -> None:
        """Along with the tilt and the offset, which it would otherwise be taken for."""
        asked = self.asked
        geometry = circular_panel(self.scan, self.best)
        is_looked_for = asked.drift is None and asked.behaviour.corrects_drift and self.is_long_enough
        if not (is_looked_for and self.fit.misfit > self.fit.noise and residual_suggests_drift(self.coarse, self.fit)):
            return
        start = TiltEstimate(self.best.tilt or 0.0, geometry.offset, self.fit)
        search = DriftEstimator(self.coarse, geometry, start, (not isinstance(asked.tilt, float), self.is_offset_free))
        found = search.best()
        down, across = np.ptp(found.course, axis=0)
        if max(down, across) < _LEAST_DRIFT or found.fit.misfit > _CLEARLY_BETTER * search.misfit_without_drift():
            return
        size, way = (down, "up or down") if down > across else (across, "sideways")
        what = (
            "The projections are shifted to correct it (--drift none disables this)"
            if asked.repairs
            else "It is not corrected"
        )
        warn(
            "drift",
            f"the sample drifts {way} by about {size * asked.bin:.1f} pixels during the scan. {what}",
            pixels=float(size * asked.bin),
            corrected=asked.repairs,
        )
        if not asked.repairs:
            self.scan.unresolved_faults.append("the drift")
            return
        course = tuple((asked.bin * found.course).round(3).ravel().tolist())
        self.best = replace(self.best, drift=course, offset=self._moved_offset(geometry, found.offset))
        self.coarse = _shifted(self.coarse, self.views, replace(self.best, shifts=None))
        self.fit = self._assess(self.best)

    def fit_tilt(self) -> None:
        """One row gave the offset at its own height, so that is fitted again along with the tilt."""
        asked = self.asked
        geometry = circular_panel(self.scan, self.best)
        is_tilt_free = not isinstance(asked.tilt, float)
        if asked.tilt == 0 or not (is_tilt_free or self.is_offset_free):
            return
        if not self.is_long_enough:
            if asked.tilt is None and (own := self.scan.calibrated.tilt):
                warn(
                    "tilt_from_scanner",
                    "the tilt cannot be estimated from less than half a turn, so the scanner's own value is used "
                    f"(--tilt {own:g})",
                    degrees=own,
                )
                self.best = replace(self.best, tilt=own)
                self.fit = self._assess(self.best)
            if asked.tilt != "auto":
                return
            warn(
                "tilt_uncertain",
                "the scan covers less than half a turn, so the estimated tilt is uncertain, and so is an offset "
                "that is fitted with it. Give --tilt and --offset if you know them",
            )
        start = TiltEstimate(self.best.tilt or 0.0, geometry.offset, self.fit)
        free = (is_tilt_free, self.is_offset_free)
        search = TiltEstimator(self.coarse, geometry, start, free)
        is_unasked = asked.tilt is None and asked.behaviour.tests_tilt_significance
        if is_unasked and not (_is_noticeable(2 * search.first_tilt(), geometry) and search.is_significant()):
            return
        found = search.best()
        if asked.tilt is None:
            if not _is_noticeable(found.tilt, geometry) or found.fit.misfit > _BETTER * search.start.fit.misfit:
                return
            flag = f"--tilt {found.tilt:.2f}"
            what = f"It is not corrected: try {flag}"
            if asked.repairs:
                what = (
                    f"The projections are rotated to correct it. Pass {flag} to reuse this estimate, or --tilt 0 to "
                    "disable it"
                )
            warn(
                "tilt",
                f"the rotation axis is tilted by {found.tilt:.2f} degrees in the detector plane. {what}",
                degrees=found.tilt,
                corrected=asked.repairs,
            )
            if not asked.repairs:
                return
        self.fit = found.fit
        if is_tilt_free:
            self.best = replace(self.best, tilt=round(found.tilt, 3))
        if self.is_offset_free:
            self.best = replace(self.best, offset=self._moved_offset(geometry, found.offset))


def align_all_rows(views: Volume, row: Sinogram) -> Consistency:
    """From the alignment that one unreduced row gave. Leaves the views upright."""
    search = _Search(views)
    if views.scan.settings.beam == "cone" and search.is_long_enough:
        search.try_reversed(row)
        search.try_other_row_offset()
        search.try_other_slant()
    search.fit_drift()
    search.fit_tilt()
    views.align(search.best)
    views.set_upright()
    return search.fit
