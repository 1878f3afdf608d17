"""Estimation of the centre of rotation, by matching opposite rays or by fitting the centres of mass of the views."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ...backend import Array
from ...backend.arrays import to_host
from ...backend.tensors import takes_tensors
from ...diagnostics import warn
from ..analysis import SinogramStatistics
from ..geometry import CircularGeometry, Geometry, Geometry3D, as_circular
from ..sinogram import Sinogram, as_sinogram, blurred, filled, used_views

_WIDEST_GAP = math.radians(12.5)  # views that are further apart are not interpolated
_FURTHEST_BEYOND = math.radians(4.5)  # nor is a scan extrapolated further than this
UNCERTAIN_OFFSET_MESSAGE = (
    "the offset {:.2f} is uncertain, since the views are few, and noisy or truncated. It is used unless you give "
    "--offset"
)
_COARSE_SEARCH_VIEWS = 24  # that are matched in the coarse search
_NARROW_HANDICAP = 2  # a narrow overlap must match this many times better than a wide one
_MAX_VARIANCE_INFLATION = 20  # of the fitted offset. It is 5.3 for parallel rays over half a turn
_FEW_VIEWS = 8  # with opposite rays. So few may match by chance
_MAX_STANDARD_ERROR = 0.5  # bins, of an offset that is trusted
_MIN_OPPOSED_RAYS = 0.25  # the fraction of a view's rays that must have an opposite, for it to be used
_MAX_MISMATCH = 0.5  # of that of unrelated values: beyond it, opposite views do not match at all
_FINE_BLUR = 1.5  # bins, against noise and aliasing in the fine search


class UndeterminedOffset(ValueError):
    """The scan does not show where its rotation axis is."""


@takes_tensors
def find_offset(sinogram: Array | Sinogram, geometry: Geometry) -> float:
    """Estimate the centre-of-rotation offset from the data.

    Where rays are measured from both sides, opposite rays are matched. Otherwise the centres of mass of the views are
    fitted, which needs the whole sample in view. The axis must lie in the middle three quarters of the detector. For a
    full turn it need only be a fortieth of the detector, and four bins, from the edge.

    Parameters
    ----------
    sinogram : array or Sinogram
        Line integrals, of shape (views, bins) or (views, rows, bins). Of a cone, the rows nearest to the plane of the
        source that see the sample are used.
    geometry : ParallelBeam, FanBeam or ConeBeam
        The acquisition geometry. Its present offset is ignored.

    Returns
    -------
    float
        The `offset` for that geometry, in bins.

    Raises
    ------
    ValueError
        If the angles or the data cannot determine it.

    Examples
    --------
    >>> geometry = tb.ParallelBeam(np.deg2rad(np.arange(0, 360, 4)), bins=80, offset=3.0)
    >>> sinogram = tb.Projector(geometry, 64, 1.0)(tb.shepp_logan(64))
    >>> round(tb.find_offset(sinogram, geometry), 1)
    3.0
    """
    data = as_sinogram(sinogram, geometry)
    if isinstance(geometry, Geometry3D):
        statistics = SinogramStatistics(data, geometry)
        band = statistics.band(statistics.reference_row)
        data = band.data
        geometry = band.geometry
    offset, certain = estimate_offset(data, as_circular(geometry))
    if not certain:
        warn("offset_uncertain", UNCERTAIN_OFFSET_MESSAGE.format(offset), offset=offset)
    return offset


def estimate_offset(data: Sinogram, geometry: CircularGeometry) -> tuple[float, bool]:
    """Return the offset in bins, and whether it can be trusted."""
    if not (used := used_views(data)).any():
        raise UndeterminedOffset("cannot find the offset: every view is masked")
    values = to_host(filled(data))[used].astype(np.float64)
    geometry = geometry.with_angles(geometry.angles[used])
    if not np.ptp(values, axis=1).any():
        raise UndeterminedOffset("cannot find the offset: the sinogram shows no object")
    sides = _OppositeRays(values, geometry)
    fitted = _fit_centres_of_mass(values, geometry)
    if sides.views.size and (fitted is None or sides.views.size > _FEW_VIEWS or not _is_contained(values)):
        return sides.best_offset(), True
    if fitted is None:
        raise UndeterminedOffset(
            f"these angles cannot tell the offset: {geometry.angles.size} views over "
            f"{math.degrees(np.ptp(geometry.angles)):.0f} degrees see too little from opposite sides. "
            "Give the offset from a calibration or a fuller scan"
        )
    offset, error = fitted
    return offset, error <= _MAX_STANDARD_ERROR and _is_contained(values)


def _is_contained(values: np.ndarray) -> bool:
    """Tell whether both edges of the detector see only air, to within the noise."""
    edges = values[:, [0, -1]]
    noise = np.std(values[:, [0, -1]] - values[:, [min(1, values.shape[1] - 1), -min(2, values.shape[1])]])
    return bool((np.abs(edges.mean(axis=0)) <= 1e-3 * np.abs(values).max() + 3 * noise / math.sqrt(len(values))).all())


def _fit_centres_of_mass(values: np.ndarray, geometry: Geometry) -> tuple[float, float] | None:
    """Return the offset and its standard error, or None if the angles cannot determine it.

    About the axis, a view's first moment is a sum of harmonics of the angle, with no constant term. Parallel rays give
    one harmonic. A fan adds more, each weaker by the sample's radius over the source's distance.
    """
    mass = values.sum(axis=1)
    moment = values @ (np.arange(geometry.bins) - (geometry.bins - 1) / 2)
    for harmonics in (1,) if geometry.parallel else (4, 3, 2):
        phases = geometry.angles[:, None] * np.arange(1, harmonics + 1)
        harmonic_basis = np.hstack([np.cos(phases), np.sin(phases)])
        degrees_of_freedom = len(values) - harmonic_basis.shape[1] - 1
        residual_mass = mass - harmonic_basis @ np.linalg.lstsq(harmonic_basis, mass)[0]
        residual_moment = moment - harmonic_basis @ np.linalg.lstsq(harmonic_basis, moment)[0]
        information = residual_mass @ residual_mass
        if degrees_of_freedom >= 0 and information * _MAX_VARIANCE_INFLATION > mass @ mass:
            centre = residual_mass @ residual_moment / information
            return -float(centre), math.sqrt(
                np.sum((residual_moment - centre * residual_mass) ** 2) / max(degrees_of_freedom, 1) / information
            )
    return None


def _relative_mismatch(a: np.ndarray, b: np.ndarray) -> float:
    """Return the squared difference of two vectors, over what it would be if they were unrelated."""
    if not a.size:
        return math.inf
    difference = a - b
    a = a - a.sum() / a.size
    b = b - b.sum() / b.size
    spread = a @ a + b @ b
    return float(difference @ difference / spread) if spread else math.inf


class _OppositeRays:
    """Matches each ray with its opposite.

    The ray (angle, fan angle) is the ray (angle + pi - 2 fan angle, -fan angle), run backwards.
    """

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
            usable = np.flatnonzero(seen.mean(axis=1) > _MIN_OPPOSED_RAYS)
            self.views = usable[:: usable.size // 64 + 1]

    def _opposites(self, views: np.ndarray, offset: float, stride: int = 1) -> tuple[np.ndarray, ...]:
        """Locate the opposites of the rays in those views, as `_locate` does."""
        fan = np.arctan(self.geometry.positions(offset)[::stride] / self.geometry.source_distance)
        located = self._locate(self.angles[views, None] + math.pi - 2 * (fan if fan.any() else 0.0))
        return tuple(np.broadcast_to(table, (views.size, fan.size)) for table in located)

    def _locate(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the view before each angle, the fraction of the way to the next, and whether those are near enough."""
        margin = min(1.01 * self.step, _FURTHEST_BEYOND)  # a half turn's last view stops one step short of its first
        wanted = (wanted + margin) % math.tau - margin
        before = np.clip(np.searchsorted(self.angles, wanted) - 1, 0, self.angles.size - 2)
        gap = self.angles[before + 1] - self.angles[before]
        share = (wanted - self.angles[before]) / gap
        on_a_view = np.minimum(np.abs(share), np.abs(share - 1)) * gap < 1e-4
        return before, share, on_a_view | ((gap <= _WIDEST_GAP) & (wanted <= self.angles[-1] + margin))

    def _mismatches(self, blur: float, stride: int, views: np.ndarray) -> Callable[[int], float]:
        """Return the mismatch as a function of a whole shift, where the offset is half the shift.

        Bins then mirror onto bins, and each ray lies as far from the axis as another does at an offset of zero or a
        half. So two tables serve all shifts.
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
            return _relative_mismatch(own[seen], opposite[seen])

        return mismatch

    def best_offset(self) -> float:
        """Return the offset with the least mismatch, by a coarse search, a fine one and a parabola."""
        bins = self.geometry.bins
        limit = 3 * bins // 4
        stride = max(bins // 128, 1)
        central = limit
        if self.views.size > _FEW_VIEWS:
            limit = max(limit, bins - max(bins // 20, 8))
        shifts = np.arange(-limit, limit + 1, stride)
        some = self.views[:: self.views.size // _COARSE_SEARCH_VIEWS + 1]
        coarse = np.array(list(map(self._mismatches(stride, stride, some), shifts.tolist())))
        at = int(np.argmin(np.where(np.abs(shifts) > central, _NARROW_HANDICAP, 1) * coarse))
        if at in (0, shifts.size - 1) or coarse[at] > _MAX_MISMATCH:
            raise UndeterminedOffset(
                "cannot find the offset: opposite views do not match. Check the angles and the axis order"
            )
        mismatch = self._mismatches(_FINE_BLUR, stride // 8 + 1, self.views)
        reach = 2 * stride + 1
        near = range(shifts[at] - reach, shifts[at] + reach + 1)
        step = max(stride // 3, 1)  # the dip is wider than that
        roughly = min(near[::step], key=mismatch)
        best = min((shift for shift in near if abs(shift - roughly) < step), key=mismatch)
        left, middle, right = map(mismatch, (best - 1, best, best + 1))
        curvature = left - 2 * middle + right
        vertex = (left - right) / (2 * curvature) if 0 < curvature < math.inf else 0.0
        return float(best + np.clip(vertex, -1, 1)) / 2
