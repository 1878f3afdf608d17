"""The alignment that needs a whole detector.

That is the direction of rotation, the signs in a scanner's file, the tilt and the drift.
"""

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
from .angles import ANGLE_FIX_FINDINGS
from .config import SHIFT_SIGNS, Settings
from .projections import Alignment
from .volume import VolumeProjections, circular_volume_geometry, shifts_of

_CLEARLY_BETTER = 0.8  # the fraction of the misfit that a change may leave, at most, to be made without being asked for
_BETTER = 0.97  # likewise, for a sign that the file leaves open, and for a tilt that is significant
_NOTICEABLE = 0.3  # pixels by which a tilt must move the detector's top or bottom, to be corrected
_MIN_DRIFT = 0.5  # pixels from end to end, likewise
_MIN_SPAN = 0.9 * math.pi  # over less than half a turn, a wrong alignment can fit as well as the right one


def accept_correction(settings: Settings, finding: str, flag: str) -> bool:
    """Report what the data show, and tell whether this run corrects it. `flag` would make the correction."""
    if settings.corrects_artifacts:
        warn("geometry_corrected", f"the data show that {finding}. This is corrected ({flag})", flag=flag)
    else:
        warn("geometry_not_corrected", f"the data show that {finding}. This is not corrected: try {flag}", flag=flag)
    return settings.corrects_artifacts


def _is_noticeable(tilt: float, geometry: CircularGeometry3D) -> bool:
    """Tell whether a tilt moves the ends of the detector enough to matter."""
    return abs(math.radians(tilt)) * geometry.rows / 2 * geometry.row_height / geometry.bin_width >= _NOTICEABLE


def _shifted(coarse: CoarseScan, projections: VolumeProjections, alignment: Alignment) -> CoarseScan:
    """Return the coarse scan with the shifts and the drift of an alignment undone."""
    how = projections.preprocessing
    return coarse.moved(shifts_of(projections.scan, alignment)[how.views[coarse.views]] / (how.binning * coarse.factor))


def _with_own_offset(projections: VolumeProjections, alignment: Alignment, row: Sinogram) -> Alignment:
    """Return the alignment with the offset that suits its angles, unless the offset is given."""
    scan = projections.scan
    if not isinstance(scan.settings.offset, float):
        with suppress(UndeterminedOffset):
            offset, _ = estimate_offset(row, scan.geometry_with(alignment.angle_fix))
            return replace(alignment, offset=round(offset - scan.roi.offset, 3))
    return alignment


def choose_shift_signs(projections: VolumeProjections) -> None:
    """Choose the signs of a file's shifts that fit best. No file says which way they count."""
    start = projections.alignment
    coarse = CoarseScan(projections.statistics)
    misfits = {}
    for signs in SHIFT_SIGNS:
        projections.alignment = tried = replace(start, shifts=signs)
        geometry = circular_volume_geometry(
            projections.scan, _with_own_offset(projections, tried, projections.unbinned_reference_row())
        )
        misfits[signs] = _shifted(coarse, projections, tried).check_consistency(geometry, start.tilt or 0.0).misfit
    best = min(misfits, key=misfits.__getitem__)
    if misfits[best] > _BETTER * max(misfits.values()):
        best = "as-stored"
        warn(
            "shift_signs_unknown",
            "the data do not show the sign of the shifts in the file, so they are used as stored (--shifts as-stored)",
        )
    projections.alignment = start
    projections.align(replace(start, shifts=best))


class _AlignmentSearch:
    """Holds the best alignment so far, and its consistency."""

    def __init__(self, projections: VolumeProjections) -> None:
        self.projections = projections
        self.scan = projections.scan
        self.settings = projections.scan.settings
        self.coarse = CoarseScan(projections.statistics)
        self.best = projections.alignment
        if self.best.drift:
            self.coarse = _shifted(self.coarse, projections, replace(self.best, shifts=None))
        self.fit = self._assess(self.best)
        self.is_offset_free = not isinstance(self.settings.offset, float)
        self.is_long_enough = np.ptp(projections.geometry.angles) > _MIN_SPAN

    def _assess(self, alignment: Alignment) -> Consistency:
        return self.coarse.check_consistency(circular_volume_geometry(self.scan, alignment), alignment.tilt or 0.0)

    def _try(self, other: Alignment, enough: float, finding: str, flag: str) -> None:
        """Take another alignment if it leaves less than `enough` of the misfit."""
        fit = self._assess(other)
        if fit.misfit < enough * self.fit.misfit and accept_correction(self.settings, finding, flag):
            self.best = other
            self.fit = fit

    def try_reversed(self, row: Sinogram) -> None:
        """Test the other direction of rotation."""
        may_turn = self.settings.angle_fix == "auto" and self.best.angle_fix == "none"
        if not may_turn or not (self.fit.is_suspect or self.scan.unsigned_angles):
            return
        other = _with_own_offset(self.projections, replace(self.best, angle_fix="reversed"), row)
        enough = _BETTER if self.scan.unsigned_angles else _CLEARLY_BETTER
        self._try(other, enough, ANGLE_FIX_FINDINGS["reversed"], "--angle-fix reversed")

    def try_other_row_offset(self) -> None:
        """Test the other sign of a file's row offset."""
        if self.scan.unsigned_row_offset and self.best.row_offset:
            other = replace(self.best, row_offset=-self.best.row_offset)
            self._try(other, _BETTER, "the file's row offset has the other sign", f"--row-offset {other.row_offset:g}")

    def try_other_slant(self) -> None:
        """Test the other sign of a file's slant."""
        if self.scan.unsigned_slant and self.best.slant:
            other = replace(self.best, slant=-self.best.slant)
            self._try(
                other,
                _BETTER,
                "the slant of the axis has the other sign than the file says",
                f"--slant {other.slant:g}",
            )

    def _moved_offset(self, geometry: CircularGeometry3D, estimate: float) -> float:
        """Convert an offset of the binned geometry to the unbinned one of the alignment."""
        return round(self.best.offset + (estimate - geometry.offset) * self.settings.bin, 3)

    def fit_drift(self) -> None:
        """Fit a drift together with the tilt and the offset, for which it could otherwise be mistaken."""
        settings = self.settings
        geometry = circular_volume_geometry(self.scan, self.best)
        is_looked_for = settings.drift is None and settings.behaviour.corrects_drift and self.is_long_enough
        if not (is_looked_for and self.fit.misfit > self.fit.noise and residual_suggests_drift(self.coarse, self.fit)):
            return
        start = TiltEstimate(self.best.tilt or 0.0, geometry.offset, self.fit)
        estimator = DriftEstimator(
            self.coarse, geometry, start, (not isinstance(settings.tilt, float), self.is_offset_free)
        )
        estimate = estimator.best()
        down, across = np.ptp(estimate.course, axis=0)
        if max(down, across) < _MIN_DRIFT or estimate.fit.misfit > _CLEARLY_BETTER * estimator.misfit_without_drift():
            return
        size, direction = (down, "up or down") if down > across else (across, "sideways")
        action = (
            "The projections are shifted to correct it (--drift none disables this)"
            if settings.corrects_artifacts
            else "It is not corrected"
        )
        warn(
            "drift",
            f"the sample drifts {direction} by about {size * settings.bin:.1f} pixels during the scan. {action}",
            pixels=float(size * settings.bin),
            corrected=settings.corrects_artifacts,
        )
        if not settings.corrects_artifacts:
            self.scan.unresolved_faults.append("the drift")
            return
        course = tuple((settings.bin * estimate.course).round(3).ravel().tolist())
        self.best = replace(self.best, drift=course, offset=self._moved_offset(geometry, estimate.offset))
        self.coarse = _shifted(self.coarse, self.projections, replace(self.best, shifts=None))
        self.fit = self._assess(self.best)

    def fit_tilt(self) -> None:
        """Fit the tilt. One row gave the offset at its own height, so that is fitted again too."""
        settings = self.settings
        geometry = circular_volume_geometry(self.scan, self.best)
        is_tilt_free = not isinstance(settings.tilt, float)
        if settings.tilt == 0 or not (is_tilt_free or self.is_offset_free):
            return
        if not self.is_long_enough:
            if settings.tilt is None and (own := self.scan.calibrated.tilt):
                warn(
                    "tilt_from_scanner",
                    "the tilt cannot be estimated from less than half a turn, so the scanner's own value is used "
                    f"(--tilt {own:g})",
                    degrees=own,
                )
                self.best = replace(self.best, tilt=own)
                self.fit = self._assess(self.best)
            if settings.tilt != "auto":
                return
            warn(
                "tilt_uncertain",
                "the scan covers less than half a turn, so the estimated tilt is uncertain, and so is an offset "
                "that is fitted with it. Give --tilt and --offset if you know them",
            )
        start = TiltEstimate(self.best.tilt or 0.0, geometry.offset, self.fit)
        free = (is_tilt_free, self.is_offset_free)
        estimator = TiltEstimator(self.coarse, geometry, start, free)
        is_unasked = settings.tilt is None and settings.behaviour.tests_tilt_significance
        if is_unasked and not (_is_noticeable(2 * estimator.first_tilt(), geometry) and estimator.is_significant()):
            return
        estimate = estimator.best()
        if settings.tilt is None:
            if (
                not _is_noticeable(estimate.tilt, geometry)
                or estimate.fit.misfit > _BETTER * estimator.start.fit.misfit
            ):
                return
            flag = f"--tilt {estimate.tilt:.2f}"
            action = f"It is not corrected: try {flag}"
            if settings.corrects_artifacts:
                action = (
                    f"The projections are rotated to correct it. Pass {flag} to reuse this estimate, or --tilt 0 to "
                    "disable it"
                )
            warn(
                "tilt",
                f"the rotation axis is tilted by {estimate.tilt:.2f} degrees in the detector plane. {action}",
                degrees=estimate.tilt,
                corrected=settings.corrects_artifacts,
            )
            if not settings.corrects_artifacts:
                return
        self.fit = estimate.fit
        if is_tilt_free:
            self.best = replace(self.best, tilt=round(estimate.tilt, 3))
        if self.is_offset_free:
            self.best = replace(self.best, offset=self._moved_offset(geometry, estimate.offset))


def align_all_rows(projections: VolumeProjections, row: Sinogram) -> Consistency:
    """Refine the alignment that one unbinned row gave, and correct the projections for it."""
    estimator = _AlignmentSearch(projections)
    if projections.scan.settings.beam == "cone" and estimator.is_long_enough:
        estimator.try_reversed(row)
        estimator.try_other_row_offset()
        estimator.try_other_slant()
    estimator.fit_drift()
    estimator.fit_tilt()
    projections.align(estimator.best)
    projections.correct_tilt()
    return estimator.fit
