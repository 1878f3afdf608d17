"""The tilt of a cone's axis, weighed against its rivals.

Turning the views changes the misfit of any imperfect scan, and where a scan is short it changes it little. So a fault
of another kind can pass for a large tilt. The residual's derivatives tell them apart.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry import CircularGeometry3D
from .coarse_scan import CoarseScan
from .consistency import Consistency

_PROBES = np.array([0.3, 0.15])  # degrees and coarse bins, for the derivatives
_DRIFT_PROBE = 0.15  # coarse pixels
_MOST_STEPS = 6
_LONGEST_STEP = 8.0  # in probes
_STANDARD_ERRORS = 3.0
_VIEW_GROUPS = 8
_PATCHES = 4  # along each side of the detector


@dataclass(frozen=True)
class Lean:
    tilt: float
    offset: float
    fit: Consistency


def _step(slopes: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the rows of `slopes`, to the least residual, and that residual."""
    step = -np.linalg.lstsq(slopes.T, residual, rcond=1e-3)[0] if len(slopes) else np.zeros(0)
    return step, residual + step @ slopes


def _grouped(values: np.ndarray, axis: int, groups: int) -> np.ndarray:
    side = values.shape[axis]
    return np.add.reduceat(values, np.unique(np.arange(groups) * side // groups), axis)


def _standard_error(own: np.ndarray, residual: np.ndarray) -> float:
    """Of a step along `own`, by how far parts of the scan disagree on it: runs of views, or patches of the detector."""
    votes = own * residual
    by_views = _grouped(votes.sum(axis=(1, 2)), 0, _VIEW_GROUPS)
    by_patches = _grouped(_grouped(votes.sum(axis=0), 0, _PATCHES), 1, _PATCHES)
    return max(np.linalg.norm(by_views), np.linalg.norm(by_patches)) / (np.sum(own**2) or math.nan)


class LeanSearch:
    """From `start`. `free` says whether the tilt may change, and whether the offset may."""

    def __init__(self, scan: CoarseScan, geometry: CircularGeometry3D, start: Lean, free: tuple[bool, bool]) -> None:
        self.scan = scan
        self.geometry = geometry
        self.start = start
        self._probes = np.diag(_PROBES)[list(free)]
        self._residual = start.fit.residual.ravel()

    def _slopes_at(self, place: np.ndarray, fit: Consistency) -> np.ndarray:
        changes = [self.scan.assess(self.geometry, *place + probe).residual - fit.residual for probe in self._probes]
        return np.reshape(changes, (len(changes), -1)).astype(np.float64)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self._slopes_at(np.array([self.start.tilt, 0.0]), self.start.fit)

    @cached_property
    def _drift_slopes(self) -> np.ndarray:
        moved = (self.scan.moved(_DRIFT_PROBE * drift) for drift in self.scan.drifts())
        return np.array(
            [scan.assess(self.geometry, self.start.tilt).residual.ravel() - self._residual for scan in moved]
        )

    def first_tilt(self) -> float:
        """By one step. The tilt must be free."""
        return self.start.tilt + _PROBES[0] * float(_step(self._slopes, self._residual)[0][0])

    def has_own_signature(self) -> bool:
        """Whether a tilt explains what neither the offset nor a drift does, and all parts of the scan agree on it."""
        slopes = np.vstack([self._slopes, self._drift_slopes])
        step, left = _step(slopes, self._residual)
        _, own = _step(slopes[1:], slopes[0])
        shape = self.start.fit.residual.shape
        alone = _step(self._slopes, self._residual)[0][0]
        return step[0] / alone > 0.5 and abs(step[0]) > _STANDARD_ERRORS * _standard_error(
            own.reshape(shape), left.reshape(shape)
        )

    def best(self) -> Lean:
        """By Gauss-Newton steps on the residual."""
        place = np.array([self.start.tilt, 0.0])
        best = self.start.fit
        slopes: np.ndarray | None = self._slopes
        for _ in range(_MOST_STEPS):
            if slopes is None:
                slopes = self._slopes_at(place, best)
            step, _ = _step(slopes, best.residual.ravel())
            length = float(np.abs(step).max())
            if length < 0.03:
                break
            move = step @ self._probes * min(1, _LONGEST_STEP / length)
            tried = self.scan.assess(self.geometry, *place + move)
            if tried.misfit >= best.misfit:
                break
            place = place + move
            best = tried
            if length >= 2:
                slopes = None
        return Lean(float(place[0]), self.geometry.offset - float(place[1]) * self.scan.factor, best)
