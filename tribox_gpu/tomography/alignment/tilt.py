"""Estimation of the in-plane tilt of a cone's rotation axis, by Gauss-Newton steps on the consistency residual.

Rotating the views changes the misfit of any imperfect scan, and in a short scan it changes it little. So a wrong offset
or a drift can pass for a large tilt. The derivatives of the residual tell these confounding parameters apart.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry import CircularGeometry3D
from .coarse_scan import CoarseScan
from .consistency import Consistency

_FINITE_STEPS = np.array(
    [0.3, 0.15]
)  # of the tilt in degrees and of the offset in coarse bins, for the finite differences
_DRIFT_STEP = 0.15  # likewise, in coarse pixels
_MAX_STEPS = 6  # of Gauss-Newton
_LONGEST_STEP = 8.0  # in those finite steps
_STANDARD_ERRORS = 3.0  # by which a tilt must differ from zero to be significant
_VIEW_GROUPS = 8  # runs of views, whose disagreement gives the standard error
_PATCHES = 4  # likewise, along each side of the detector
_CONVERGED_STEP = 0.03  # in finite steps
_RELINEARISE_STEP = 2  # in finite steps: after a longer one the Jacobian is computed again
_MIN_SURVIVING_TILT = 0.5  # the fraction of the tilt that must remain when drifts are fitted too


@dataclass(frozen=True)
class TiltEstimate:
    """A tilt in degrees and an offset in bins, with the consistency that they give."""

    tilt: float
    offset: float
    fit: Consistency


def _least_squares_step(jacobian: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the combination of the Jacobian's rows that leaves the least residual, and that residual."""
    step = -np.linalg.lstsq(jacobian.T, residual, rcond=1e-3)[0] if len(jacobian) else np.zeros(0)
    return step, residual + step @ jacobian


def _grouped(values: np.ndarray, axis: int, groups: int) -> np.ndarray:
    """Return sums over about equal groups along an axis."""
    side = values.shape[axis]
    return np.add.reduceat(values, np.unique(np.arange(groups) * side // groups), axis)


def _standard_error(direction: np.ndarray, residual: np.ndarray) -> float:
    """Return the cluster-robust standard error of a step, from runs of views or from patches of the detector."""
    scores = direction * residual
    by_views = _grouped(scores.sum(axis=(1, 2)), 0, _VIEW_GROUPS)
    by_patches = _grouped(_grouped(scores.sum(axis=0), 0, _PATCHES), 1, _PATCHES)
    return max(np.linalg.norm(by_views), np.linalg.norm(by_patches)) / (np.sum(direction**2) or math.nan)


class TiltEstimator:
    """Searches from `start`. `free` says whether the tilt may change, and whether the offset may."""

    def __init__(
        self, scan: CoarseScan, geometry: CircularGeometry3D, start: TiltEstimate, free: tuple[bool, bool]
    ) -> None:
        self.scan = scan
        self.geometry = geometry
        self.start = start
        self._finite_steps = np.diag(_FINITE_STEPS)[list(free)]
        self._residual = start.fit.residual.ravel()

    def _jacobian_at(self, parameters: np.ndarray, fit: Consistency) -> np.ndarray:
        changes = [
            self.scan.check_consistency(self.geometry, *parameters + finite_step).residual - fit.residual
            for finite_step in self._finite_steps
        ]
        return np.reshape(changes, (len(changes), -1)).astype(np.float64)

    @cached_property
    def _jacobian(self) -> np.ndarray:
        return self._jacobian_at(np.array([self.start.tilt, 0.0]), self.start.fit)

    @cached_property
    def _drift_jacobian(self) -> np.ndarray:
        moved = (self.scan.moved(_DRIFT_STEP * drift) for drift in self.scan.drifts())
        return np.array(
            [scan.check_consistency(self.geometry, self.start.tilt).residual.ravel() - self._residual for scan in moved]
        )

    def first_tilt(self) -> float:
        """Return the tilt after one step. The tilt must be free."""
        return self.start.tilt + _FINITE_STEPS[0] * float(_least_squares_step(self._jacobian, self._residual)[0][0])

    def is_significant(self) -> bool:
        """Tell whether a tilt explains what neither the offset nor a drift does.

        All parts of the scan must also agree on it.
        """
        jacobian = np.vstack([self._jacobian, self._drift_jacobian])
        step, remaining = _least_squares_step(jacobian, self._residual)
        _, direction = _least_squares_step(jacobian[1:], jacobian[0])
        shape = self.start.fit.residual.shape
        alone = _least_squares_step(self._jacobian, self._residual)[0][0]
        standard_error = _standard_error(direction.reshape(shape), remaining.reshape(shape))
        return step[0] / alone > _MIN_SURVIVING_TILT and abs(step[0]) > _STANDARD_ERRORS * standard_error

    def best(self) -> TiltEstimate:
        """Return the tilt and the offset with the least residual."""
        parameters = np.array([self.start.tilt, 0.0])
        best = self.start.fit
        jacobian: np.ndarray | None = self._jacobian
        for _ in range(_MAX_STEPS):
            if jacobian is None:
                jacobian = self._jacobian_at(parameters, best)
            step, _ = _least_squares_step(jacobian, best.residual.ravel())
            length = float(np.abs(step).max())
            if length < _CONVERGED_STEP:
                break
            move = step @ self._finite_steps * min(1, _LONGEST_STEP / length)
            tried = self.scan.check_consistency(self.geometry, *parameters + move)
            if tried.misfit >= best.misfit:
                break
            parameters = parameters + move
            best = tried
            if length >= _RELINEARISE_STEP:
                jacobian = None
        return TiltEstimate(float(parameters[0]), self.geometry.offset - float(parameters[1]) * self.scan.factor, best)
