"""What only a whole detector can tell: the direction of a narrow cone, the sign of its row offset, and a tilt."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import warn
from ..tomography import Panel, Sinogram
from ..tomography.alignment import CoarseScan, Consistency, Lean, LeanSearch, UndeterminedOffset, estimate_offset
from .angles import FIXES
from .settings import Settings
from .views import Alignment
from .volume import Volume, panel

# The share of the misfit that a change must leave, at most, to be made unasked.
_CLEARLY_BETTER, _BETTER = 0.8, 0.97
_NOTICEABLE = 0.3  # pixels by which a tilt moves the detector's top or bottom


def is_taken(s: Settings, finding: str, flag: str) -> bool:
    """Says what the data show. `flag` acts on it, and so does this run if it makes repairs."""
    if s.repairs:
        warn(f"the data show that {finding}, and that is used ({flag})")
    else:
        warn(f"the data show that {finding}: try {flag}")
    return s.repairs


def _is_noticeable(tilt: float, geometry: Panel) -> bool:
    return abs(math.radians(tilt)) * geometry.rows / 2 * geometry.row_height / geometry.bin_width >= _NOTICEABLE


class _Search:
    """Holds the best alignment so far, and its fit."""

    def __init__(self, views: Volume) -> None:
        self.scan, self.asked = views.scan, views.scan.settings
        self.coarse = CoarseScan(views.survey)
        self.best = views.alignment
        self.fit = self._assess(self.best)
        self.is_offset_free = not isinstance(self.asked.offset, float)
        # Over less than half a turn, a wrong alignment can fit as well as the right one.
        self.is_long_enough = np.ptp(views.geometry.angles) > 0.9 * math.pi

    def _assess(self, alignment: Alignment) -> Consistency:
        return self.coarse.assess(panel(self.scan, alignment), alignment.tilt or 0.0)

    def _try(self, other: Alignment, enough: float, finding: str, flag: str) -> None:
        fit = self._assess(other)
        if fit.misfit < enough * self.fit.misfit and is_taken(self.asked, finding, flag):
            self.best, self.fit = other, fit

    def try_reversed(self, row: Sinogram) -> None:
        may_turn = self.asked.angle_fix == "auto" and self.best.angle_fix == "none"
        if not may_turn or not (self.fit.is_suspect or self.scan.unsigned_angles):
            return
        other = replace(self.best, angle_fix="reversed")
        if self.is_offset_free:
            with suppress(UndeterminedOffset):
                offset, _ = estimate_offset(row, self.scan.geometry_with("reversed"))
                other = replace(other, offset=round(offset - self.scan.window.offset, 3))
        enough = _BETTER if self.scan.unsigned_angles else _CLEARLY_BETTER
        self._try(other, enough, FIXES["reversed"], "--angle-fix reversed")

    def try_other_row_offset(self) -> None:
        if self.scan.unsigned_row_offset and self.best.row_offset:
            other = replace(self.best, row_offset=-self.best.row_offset)
            self._try(other, _BETTER, "the file's row offset has the other sign", f"--row-offset {other.row_offset:g}")

    def _may_lean(self, search: LeanSearch) -> bool:
        """A drift is looked for where it could pass for a tilt, or the fit is poor, and is then named."""
        seems_to = _is_noticeable(2 * search.first_tilt(), search.geometry)
        if (seems_to or self.fit.is_poor) and (drift := search.drift()) is not None:
            down, across = np.ptp(drift, axis=0) * self.coarse.factor
            if max(down, across) > 2 * _NOTICEABLE:
                self.scan.doubts.append("the drift")
                size, way = (down, "up or down") if down > across else (across, "sideways")
                warn(f"the sample drifts {way} by about {size * self.asked.bin:.1f} pixels, which is not mended")
        return seems_to and search.has_own_signature()

    def fit_tilt(self) -> None:
        """One row gave the offset at its own height, so that is fitted again along with the tilt."""
        asked, geometry = self.asked, panel(self.scan, self.best)
        is_tilt_free = not isinstance(asked.tilt, float)
        if asked.tilt == 0 or not (is_tilt_free or self.is_offset_free):
            return
        if not self.is_long_enough:
            if asked.tilt is None and (own := self.scan.calibrated.tilt):
                warn(f"the data do not settle the tilt, so the scanner's own is used (--tilt {own:g})")
                self.best = replace(self.best, tilt=own)
                self.fit = self._assess(self.best)
            if asked.tilt != "auto":
                return
            warn("from less than half a turn the tilt is uncertain, and so is an offset that is fitted with it")
        start, free = Lean(self.best.tilt or 0.0, geometry.offset, self.fit), (is_tilt_free, self.is_offset_free)
        search = LeanSearch(self.coarse, geometry, start, free)
        if asked.tilt is None and asked.edition is None and not self._may_lean(search):
            return
        if asked.tilt is None and asked.edition is None and (drift := search.drift()) is not None:
            steady = self.coarse.moved(drift)
            search = LeanSearch(steady, geometry, replace(start, fit=steady.assess(geometry, start.tilt)), free)
        found = search.best()
        if asked.tilt is None:
            if not _is_noticeable(found.tilt, geometry) or found.fit.misfit > _BETTER * search.start.fit.misfit:
                return
            what = "and the views are straightened" if asked.repairs else "and nothing is done about it"
            warn(f"the axis leans by {found.tilt:.2f} degrees, {what} (--tilt {found.tilt:.2f})")
            if not asked.repairs:
                return
        self.fit = found.fit
        if is_tilt_free:
            self.best = replace(self.best, tilt=round(found.tilt, 3))
        if self.is_offset_free:
            offset = self.best.offset + (found.offset - geometry.offset) * asked.bin
            self.best = replace(self.best, offset=round(offset, 3))


def align_all_rows(views: Volume, row: Sinogram) -> Consistency:
    """From the alignment that one unreduced row gave. Leaves the views upright."""
    search = _Search(views)
    if views.scan.settings.beam == "cone" and search.is_long_enough:
        search.try_reversed(row)
        search.try_other_row_offset()
    search.fit_tilt()
    views.align(search.best)
    views.set_upright()
    return search.fit
