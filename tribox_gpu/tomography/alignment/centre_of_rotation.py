"""The centre of rotation."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ...backend import Array
from ...backend.arrays import to_host
from ...backend.tensors import takes_tensors
from ...diagnostics import warn
from ..analysis import Survey
from ..geometry import CircularGeometry, Geometry, Geometry3D, as_circular
from ..sinogram import Sinogram, as_sinogram, blurred, filled, used_views

_WIDEST_GAP = math.radians(12.5)  # views further apart than this are not interpolated
_FURTHEST_BEYOND = math.radians(4.5)  # nor is a scan extrapolated further than this
UNCERTAIN = "the offset {:.2f} is uncertain: the views are few, and noisy or cut off at the detector's edge"
_VIEWS_FOR_A_FIRST_LOOK = 24
_NARROW_HANDICAP = 2  # a narrow overlap must match this much better than a wide one
_MOST_INFLATION = 20  # of the fitted offset's variance; it is 5.3 for parallel rays over half a turn


class UndeterminedOffset(ValueError):
    """The scan does not tell where its axis is."""


@takes_tensors
def find_offset(sinogram: Array | Sinogram, geometry: Geometry) -> float:
    """The `offset`, in bins, that fits the sinogram. The geometry's present offset is ignored.

    Where rays are measured from both sides, the two sides are matched. Otherwise the views' centres of mass are
    fitted, which needs the whole object in view. The axis must lie in the middle three quarters of the detector,
    or for a full turn at least a fortieth of it, and four bins, from the edge.
    Of a cone, the rows nearest to the plane of the source that see the sample are used.
    Raises ValueError if the angles or the data cannot tell.
    """
    data = as_sinogram(sinogram, geometry)
    if isinstance(geometry, Geometry3D):
        survey = Survey(data, geometry)
        band = survey.band(survey.telling_row)
        data = band.data
        geometry = band.geometry
    offset, certain = estimate_offset(data, as_circular(geometry))
    if not certain:
        warn("offset_uncertain", UNCERTAIN.format(offset), offset=offset)
    return offset


def estimate_offset(data: Sinogram, geometry: CircularGeometry) -> tuple[float, bool]:
    """The offset, and whether to trust it."""
    if not (used := used_views(data)).any():
        raise UndeterminedOffset("cannot find the offset: every view is masked")
    values = to_host(filled(data))[used].astype(np.float64)
    geometry = geometry.with_angles(geometry.angles[used])
    if not np.ptp(values, axis=1).any():
        raise UndeterminedOffset("cannot find the offset: the sinogram shows no object")
    sides = _OppositeSides(values, geometry)
    fitted = _fit_centres_of_mass(values, geometry)
    if sides.views.size and (fitted is None or sides.views.size > 8 or not _is_contained(values)):
        return sides.best_offset(), True
    if fitted is None:
        raise UndeterminedOffset(
            f"these angles cannot tell the offset: {geometry.angles.size} views over "
            f"{math.degrees(np.ptp(geometry.angles)):.0f} degrees see too little from opposite sides. "
            "Give the offset from a calibration or a fuller scan"
        )
    offset, error = fitted
    return offset, error <= 0.5 and _is_contained(values)


def _is_contained(values: np.ndarray) -> bool:
    """Whether both edges see nothing but air, to within noise."""
    edges = values[:, [0, -1]]
    noise = np.std(values[:, [0, -1]] - values[:, [min(1, values.shape[1] - 1), -min(2, values.shape[1])]])
    return bool((np.abs(edges.mean(axis=0)) <= 1e-3 * np.abs(values).max() + 3 * noise / math.sqrt(len(values))).all())


def _fit_centres_of_mass(values: np.ndarray, geometry: Geometry) -> tuple[float, float] | None:
    """About the axis, a view's first moment is a sum of harmonics of the angle with no constant term.

    Parallel rays give one harmonic. A fan adds more, each weaker by the object's radius over the source's distance.
    Returns the offset and its standard error.
    """
    mass = values.sum(axis=1)
    moment = values @ (np.arange(geometry.bins) - (geometry.bins - 1) / 2)
    for harmonics in (1,) if geometry.parallel else (4, 3, 2):
        phases = geometry.angles[:, None] * np.arange(1, harmonics + 1)
        waves = np.hstack([np.cos(phases), np.sin(phases)])
        spare = len(values) - waves.shape[1] - 1
        own_mass = mass - waves @ np.linalg.lstsq(waves, mass)[0]
        own_moment = moment - waves @ np.linalg.lstsq(waves, moment)[0]
        telling = own_mass @ own_mass
        if spare >= 0 and telling * _MOST_INFLATION > mass @ mass:
            centre = own_mass @ own_moment / telling
            return -float(centre), math.sqrt(np.sum((own_moment - centre * own_mass) ** 2) / max(spare, 1) / telling)
    return None


def _unlikeness(a: np.ndarray, b: np.ndarray) -> float:
    """The squared difference, over what it would be for unrelated values."""
    if not a.size:
        return math.inf
    difference = a - b
    a = a - a.sum() / a.size
    b = b - b.sum() / b.size
    spread = a @ a + b @ b
    return float(difference @ difference / spread) if spread else math.inf


class _OppositeSides:
    """The ray at (angle, fan angle) is the ray at (angle + pi - 2 fan angle, -fan angle), run backwards."""

    def __init__(self, values: np.ndarray, geometry: CircularGeometry) -> None:
        self.geometry = geometry
        angles, first = np.unique(np.round(geometry.angles % math.tau, 9), return_index=True)
        gaps = np.diff(angles, append=angles[0] + math.tau)
        start = (gaps.argmax() + 1) % angles.size  # begin after the widest gap
        self.angles = (np.roll(angles, -start) - angles[start]) % math.tau
        self.values = values[np.roll(first, -start)]
        self.step = float(np.median(gaps))
        self.views = np.arange(0)
        if angles.size >= 2 and geometry.bins >= 8:
            seen = self._opposites(np.arange(angles.size), 0.0, stride=geometry.bins // 128 + 1)[2]
            usable = np.flatnonzero(seen.mean(axis=1) > 0.25)
            self.views = usable[:: usable.size // 64 + 1]

    def _opposites(self, views: np.ndarray, offset: float, stride: int = 1) -> tuple[np.ndarray, ...]:
        """What `_locate` says of the opposites of the rays in those views."""
        fan = np.arctan(self.geometry.positions(offset)[::stride] / self.geometry.source_distance)
        located = self._locate(self.angles[views, None] + math.pi - 2 * (fan if fan.any() else 0.0))
        return tuple(np.broadcast_to(table, (views.size, fan.size)) for table in located)

    def _locate(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The view before each angle, the share of the way to the next, and whether that is near enough."""
        margin = min(1.01 * self.step, _FURTHEST_BEYOND)  # a half turn's last view stops one step short of its first
        wanted = (wanted + margin) % math.tau - margin
        before = np.clip(np.searchsorted(self.angles, wanted) - 1, 0, self.angles.size - 2)
        gap = self.angles[before + 1] - self.angles[before]
        share = (wanted - self.angles[before]) / gap
        on_a_view = np.minimum(np.abs(share), np.abs(share - 1)) * gap < 1e-4
        return before, share, on_a_view | ((gap <= _WIDEST_GAP) & (wanted <= self.angles[-1] + margin))

    def _mismatches(self, blur: float, stride: int, views: np.ndarray) -> Callable[[int], float]:
        """As a function of the shift: for the offset shift / 2, bins mirror onto bins.

        A ray then lies as far from the axis as another does at an offset of zero or a half. So two tables serve all.
        """
        bins = self.geometry.bins
        smooth = blurred(self.values, blur)
        own_views = smooth[views]
        tables = [self._opposites(views, offset) for offset in (0.0, 0.5)]

        @functools.cache
        def mismatch(shift: int) -> float:
            first = max(0, -shift)
            end = min(bins, bins - shift)
            alike = np.s_[:, first + shift // 2 : end + shift // 2 : stride]
            before, share, seen = (table[alike] for table in tables[shift % 2])
            places = before * bins + (bins - 1 - shift - np.arange(first, end, stride))
            own = own_views[:, first:end:stride]
            opposite = smooth.take(places)
            opposite += share * (smooth.take(places + bins) - opposite)
            return _unlikeness(own[seen], opposite[seen])

        return mismatch

    def best_offset(self) -> float:
        bins = self.geometry.bins
        limit = 3 * bins // 4
        stride = max(bins // 128, 1)
        central = limit
        if self.views.size > 8:  # with few, a narrow overlap could match by chance
            limit = max(limit, bins - max(bins // 20, 8))
        shifts = np.arange(-limit, limit + 1, stride)
        some = self.views[:: self.views.size // _VIEWS_FOR_A_FIRST_LOOK + 1]
        coarse = np.array(list(map(self._mismatches(stride, stride, some), shifts.tolist())))
        at = int(np.argmin(np.where(np.abs(shifts) > central, _NARROW_HANDICAP, 1) * coarse))
        if at in (0, shifts.size - 1) or coarse[at] > 0.5:
            raise UndeterminedOffset(
                "cannot find the offset: opposite views do not match. Check the angles and the axis order"
            )
        mismatch = self._mismatches(1.5, stride // 8 + 1, self.views)
        reach = 2 * stride + 1
        near = range(shifts[at] - reach, shifts[at] + reach + 1)
        step = max(stride // 3, 1)  # the dip is wider than that
        roughly = min(near[::step], key=mismatch)
        best = min((shift for shift in near if abs(shift - roughly) < step), key=mismatch)
        left, middle, right = map(mismatch, (best - 1, best, best + 1))
        curvature = left - 2 * middle + right
        vertex = (left - right) / (2 * curvature) if 0 < curvature < math.inf else 0.0
        return float(best + np.clip(vertex, -1, 1)) / 2
