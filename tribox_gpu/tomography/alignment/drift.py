"""A slow drift of the sample's shadow over a scan: the smoothest one that makes the scan consistent."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..geometry import CircularGeometry3D
from .coarse_scan import CoarseScan
from .consistency import Consistency
from .tilt import Lean

DEGREE = 6  # the highest, of a polynomial in time for each direction
# Of the squared misfit, that the views' slopes must explain for a drift to be looked for. They explain most of what a
# true drift does, and one that is taken explains over a third.
_HINT = 0.25
_PROBE = 0.15
_TILT_PROBE = 0.3  # coarse pixels and degrees
_WORTH_A_TERM = 1.04  # by which each further one must divide the squared misfit
_MOST_STEPS = 8
_SETTLED = 0.02  # the second in pixels


@dataclass(frozen=True)
class Drift:
    """In the survey's pixels."""

    course: np.ndarray  # [moment, axis]: down and across, at evenly spaced moments from the first view to the last
    offset: float
    tilt: float
    fit: Consistency


def drift_at(course: np.ndarray, views: int) -> np.ndarray:
    """[view, axis], on the polynomial through a course."""
    terms = legendre.legfit(np.linspace(-1, 1, len(course)), course, len(course) - 1)
    return legendre.legval(np.linspace(-1, 1, views), terms).T


def hints_at_shifts(scan: CoarseScan, fit: Consistency) -> bool:
    """Whether the residual looks like the views' slopes, which takes no further solve."""
    if min(scan.values.shape) < 8:
        return False
    explained = 0.0
    for axis in (1, 2):
        slopes = np.gradient(scan.values, axis=axis) * scan.weights
        sizes = np.sqrt(np.square(slopes).sum(axis=(1, 2))).clip(1e-30)
        shares = (slopes * fit.residual).sum(axis=(1, 2)) / sizes
        explained += np.square(legendre.legval(scan.times, legendre.legfit(scan.times, shares, DEGREE))).sum()
    return bool(explained > _HINT * np.square(fit.residual).sum())


class DriftSearch:
    """Its unknowns are in probes: the terms down, those across, the offset and the tilt."""

    def __init__(self, scan: CoarseScan, geometry: CircularGeometry3D, start: Lean, free: tuple[bool, bool]) -> None:
        """`free` says whether the tilt may change, and whether the offset may."""
        self.scan = scan
        self.geometry = geometry
        self.start = start
        self._others = [2 * DEGREE + k for k, is_free in enumerate(free[::-1]) if is_free]
        self._slopes = np.zeros((2 * DEGREE + 2, start.fit.residual.size))
        for k in (*range(2 * DEGREE), *self._others):
            self._slopes[k] = (self._assess(np.eye(len(self._slopes))[k]).residual - start.fit.residual).ravel()

    def _shifts(self, place: np.ndarray, times: np.ndarray) -> np.ndarray:
        return _PROBE * legendre.legvander(times, DEGREE)[:, 1:] @ place[:-2].reshape(2, DEGREE).T

    def _assess(self, place: np.ndarray) -> Consistency:
        moved = self.scan.moved(self._shifts(place, self.scan.times))
        return moved.assess(self.geometry, self.start.tilt + _TILT_PROBE * place[-1], _PROBE * place[-2])

    def _better(self, place: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """By a Gauss-Newton step, to the lowest degrees that fit about as well as any. A drift that turns with the
        sample only moves the volume, so this is what tells it from none."""
        target = place @ self._slopes - residual.ravel()
        products = self._slopes @ self._slopes.T
        aims = self._slopes @ target
        best = (np.inf, place)
        for down, across in itertools.product(range(DEGREE + 1), repeat=2):
            own = [*range(down), *range(DEGREE, DEGREE + across), *self._others]
            tried = np.zeros_like(place)
            if own:
                tried[own] = np.linalg.lstsq(products[np.ix_(own, own)], aims[own], rcond=1e-4)[0]
            cost = (target @ target - tried @ aims) * _WORTH_A_TERM ** (down + across)
            if cost < best[0]:
                best = (cost, tried)
        return best[1]

    def misfit_without_drift(self) -> float:
        """What the tilt and the offset alone would leave, by their slopes."""
        slopes = self._slopes[self._others].T
        residual = self.start.fit.residual.ravel()
        left = residual - slopes @ np.linalg.lstsq(slopes, residual)[0] if self._others else residual
        return self.start.fit.misfit * float(np.linalg.norm(left) / np.linalg.norm(residual))

    def best(self) -> Drift:
        place = np.zeros(len(self._slopes))
        fit = self.start.fit
        factor = self.scan.factor
        for _ in range(_MOST_STEPS):
            before = place
            place = self._better(place, fit.residual)
            if _PROBE * factor * np.abs(place - before).max() < _SETTLED:
                break
            fit = self._assess(place)
        course = factor * self._shifts(place, np.linspace(-1, 1, DEGREE + 1))
        offset = self.geometry.offset - _PROBE * factor * place[-2]
        return Drift(course, float(offset), float(self.start.tilt + _TILT_PROBE * place[-1]), fit)
