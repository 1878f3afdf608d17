"""Estimation of a slow drift of the sample during a scan.

The drift is the polynomial of lowest degree that makes the scan consistent.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..geometry import CircularGeometry3D
from .coarse_scan import CoarseScan
from .consistency import Consistency
from .tilt import TiltEstimate

MAX_DRIFT_DEGREE = 6  # of the polynomial in time, for each direction
# the fraction of the squared misfit that shifts of the views must explain, for a drift to be looked for. They explain
# most of what a true drift does, and one that is accepted explains over a third
_MIN_EXPLAINED = 0.25
_SHIFT_STEP = 0.15  # coarse pixels, for the finite differences
_TILT_STEP = 0.3  # likewise, in degrees
_WORTH_A_TERM = 1.04  # the factor by which each further term must lower the squared misfit
_MAX_STEPS = 8  # of Gauss-Newton
_CONVERGED_STEP = 0.02  # pixels


@dataclass(frozen=True)
class Drift:
    """An estimated drift, with the offset and the tilt that go with it. Shifts are in binned pixels."""

    course: np.ndarray  # [time, axis]: shifts down and across, at evenly spaced times from the first view to the last
    offset: float
    tilt: float
    fit: Consistency


def drift_at(course: np.ndarray, views: int) -> np.ndarray:
    """Return the shift of each view, as ``[view, axis]``, on the polynomial through `course`."""
    terms = legendre.legfit(np.linspace(-1, 1, len(course)), course, len(course) - 1)
    return legendre.legval(np.linspace(-1, 1, views), terms).T


def residual_suggests_drift(scan: CoarseScan, fit: Consistency) -> bool:
    """Tell whether the residual looks like the gradients of the views. That takes no further solve."""
    if min(scan.values.shape) < 8:
        return False
    explained = 0.0
    for axis in (1, 2):
        slopes = np.gradient(scan.values, axis=axis) * scan.weights
        sizes = np.sqrt(np.square(slopes).sum(axis=(1, 2))).clip(1e-30)
        shares = (slopes * fit.residual).sum(axis=(1, 2)) / sizes
        explained += np.square(legendre.legval(scan.times, legendre.legfit(scan.times, shares, MAX_DRIFT_DEGREE))).sum()
    return bool(explained > _MIN_EXPLAINED * np.square(fit.residual).sum())


class DriftEstimator:
    """Fits Legendre terms down and across, the offset and the tilt.

    The parameters come in that order, and in units of their finite-difference steps.
    """

    def __init__(
        self, scan: CoarseScan, geometry: CircularGeometry3D, start: TiltEstimate, free: tuple[bool, bool]
    ) -> None:
        """`free` says whether the tilt may change, and whether the offset may."""
        self.scan = scan
        self.geometry = geometry
        self.start = start
        self._free_geometry = [2 * MAX_DRIFT_DEGREE + k for k, is_free in enumerate(free[::-1]) if is_free]
        self._jacobian = np.zeros((2 * MAX_DRIFT_DEGREE + 2, start.fit.residual.size))
        for k in (*range(2 * MAX_DRIFT_DEGREE), *self._free_geometry):
            self._jacobian[k] = (
                self._consistency(np.eye(len(self._jacobian))[k]).residual - start.fit.residual
            ).ravel()

    def _shifts(self, parameters: np.ndarray, times: np.ndarray) -> np.ndarray:
        return (
            _SHIFT_STEP
            * legendre.legvander(times, MAX_DRIFT_DEGREE)[:, 1:]
            @ parameters[:-2].reshape(2, MAX_DRIFT_DEGREE).T
        )

    def _consistency(self, parameters: np.ndarray) -> Consistency:
        moved = self.scan.moved(self._shifts(parameters, self.scan.times))
        return moved.check_consistency(
            self.geometry, self.start.tilt + _TILT_STEP * parameters[-1], _SHIFT_STEP * parameters[-2]
        )

    def _gauss_newton_step(self, parameters: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return new parameters, with the lowest degrees that fit about as well as any.

        A drift that rotates with the sample only moves the volume, so this preference is what tells it from none.
        """
        target = parameters @ self._jacobian - residual.ravel()
        normal_matrix = self._jacobian @ self._jacobian.T
        right_side = self._jacobian @ target
        best = (np.inf, parameters)
        for down, across in itertools.product(range(MAX_DRIFT_DEGREE + 1), repeat=2):
            active = [*range(down), *range(MAX_DRIFT_DEGREE, MAX_DRIFT_DEGREE + across), *self._free_geometry]
            tried = np.zeros_like(parameters)
            if active:
                tried[active] = np.linalg.lstsq(normal_matrix[np.ix_(active, active)], right_side[active], rcond=1e-4)[
                    0
                ]
            cost = (target @ target - tried @ right_side) * _WORTH_A_TERM ** (down + across)
            if cost < best[0]:
                best = (cost, tried)
        return best[1]

    def misfit_without_drift(self) -> float:
        """Return the misfit that the tilt and the offset alone would leave, to first order."""
        slopes = self._jacobian[self._free_geometry].T
        residual = self.start.fit.residual.ravel()
        left = residual - slopes @ np.linalg.lstsq(slopes, residual)[0] if self._free_geometry else residual
        return self.start.fit.misfit * float(np.linalg.norm(left) / np.linalg.norm(residual))

    def best(self) -> Drift:
        """Return the drift with the least residual."""
        parameters = np.zeros(len(self._jacobian))
        fit = self.start.fit
        factor = self.scan.factor
        for _ in range(_MAX_STEPS):
            before = parameters
            parameters = self._gauss_newton_step(parameters, fit.residual)
            if _SHIFT_STEP * factor * np.abs(parameters - before).max() < _CONVERGED_STEP:
                break
            fit = self._consistency(parameters)
        course = factor * self._shifts(parameters, np.linspace(-1, 1, MAX_DRIFT_DEGREE + 1))
        offset = self.geometry.offset - _SHIFT_STEP * factor * parameters[-2]
        return Drift(course, float(offset), float(self.start.tilt + _TILT_STEP * parameters[-1]), fit)
