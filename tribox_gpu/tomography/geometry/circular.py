"""Scan geometries, in ASTRA's conventions: radians, sinogram[view, bin], one length unit throughout."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from ... import compat
from ...backend import Shape
from ...backend.arrays import as_shape, count, number, real_array, to_host
from ...diagnostics import warn


def _is_golden(angles: np.ndarray) -> bool:
    """Whether they advance by a golden angle or one of its tiny kin, which soon adds up to many turns."""
    step = np.median(np.abs(np.diff(angles)))
    ratio = (1 + math.sqrt(5)) / 2
    golden = np.outer([math.pi, math.tau], 1 / (ratio + np.arange(30)))
    return bool(np.isclose(step, golden, rtol=2e-4).any())


class _Scan:
    angles: Any
    bins: int
    bin_width: float
    offset: float

    def _set(self, **fields: object) -> None:
        self.__dict__.update(fields)

    def __post_init__(self) -> None:
        angles = np.array(to_host(real_array(self.angles, "angles")), np.float64, ndmin=1)
        if angles.ndim != 1:
            raise ValueError(f"angles must be one list, but have shape {angles.shape}")
        if np.ptp(angles) > 8 * math.pi and not _is_golden(angles):
            warn(
                "angles_may_be_degrees",
                f"the angles span {np.ptp(angles):.4g} radians, or {np.ptp(angles) / math.tau:.0f} turns: "
                "if they are degrees, convert them with numpy.deg2rad",
                span=float(np.ptp(angles)),
            )
        angles.flags.writeable = False
        self._set(
            angles=angles,
            bins=count(self.bins, "bins"),
            bin_width=number(self.bin_width, "bin_width", above=0),
            offset=number(self.offset, "offset"),
        )

    @property
    def sinogram_shape(self) -> Shape:
        return (self.angles.size, self.bins)

    @property
    def magnification(self) -> float:
        return 1.0

    @property
    def source_distance(self) -> float:
        """From the source to the axis; infinite for parallel rays."""
        return math.inf

    @property
    def unseen_degrees(self) -> float:
        """The widest gap between the views' directions."""
        wrapped = np.sort(self.angles % math.pi)
        return math.degrees(np.diff(wrapped, append=wrapped[0] + math.pi).max())

    @property
    def is_full_turn(self) -> bool:
        """Whether no wedge is left out of a whole circle."""
        wrapped = np.sort(self.angles % math.tau)
        gaps = np.sort(np.diff(wrapped, append=wrapped[0] + math.tau))
        return gaps.size > 3 and bool(gaps[-1] <= min(3 * gaps[-2], math.pi / 2))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        changes = compat.with_current_names(changes)
        if "angles" in changes:
            return dataclasses.replace(self, **changes)  # type: ignore[type-var]
        return self.replace(angles=[0.0], **changes).with_angles(self.angles)

    def with_angles(self, angles: np.ndarray) -> Self:
        """For angles that are known to be radians, however many turns they span."""
        changed = copy.copy(self)
        angles = np.array(angles, np.float64)
        angles.flags.writeable = False
        changed._set(angles=angles)
        return changed

    def of_views(self, views: np.ndarray) -> Self:
        return self.with_angles(self.angles[views])

    def spread_order(self) -> np.ndarray:
        """Of the views, so that every nth is a fair sample of all. Opposite views tell much the same."""
        return np.argsort(self.angles % math.pi, kind="stable")

    def widened(self, before: int, after: int) -> Self:
        """With further bins."""
        return self.replace(bins=self.bins + before + after, offset=self.offset + (after - before) / 2)

    def positions(self, offset: float | None = None) -> np.ndarray:
        """Where each bin's ray crosses a detector through the axis."""
        shift = (self.offset if offset is None else offset) - (self.bins - 1) / 2
        return (np.arange(self.bins) + shift) * self.bin_width / self.magnification

    def grid(
        self, shape: int | Sequence[int] | None, pixel_size: float | None, wide: bool = False
    ) -> tuple[Shape, float]:
        """An image's shape and pixel size. What is left out is chosen to span the detector's field of view.

        If `wide`, that reaches as far on both sides of the axis as the detector does on its longer side.
        """
        bins = self.bins + (2 * round(abs(self.offset)) if wide else 0)
        width = bins * self.bin_width / self.magnification
        if pixel_size is not None:
            pixel_size = number(pixel_size, "pixel_size", above=0)
        if shape is None:
            shape = max(round(width / pixel_size), 1) if pixel_size else bins
        sides = as_shape(shape)
        if len(sides) > 2:
            raise ValueError(f"a CT image has two axes, not shape {sides}")
        return (sides[0], sides[-1]), pixel_size or width / max(sides)

    def __repr__(self) -> str:
        rest = ", ".join(f"{name}={value:g}" for name, value in vars(self).items() if name != "angles")
        return f"{type(self).__name__}({self.angles.size} angles, {rest})"


@dataclass(frozen=True, eq=False, repr=False)
class ParallelBeam(_Scan):
    """Parallel rays. `offset` moves the detector by that many bins, so the axis lands at (bins - 1)/2 - offset."""

    angles: Any
    bins: int
    bin_width: float = 1.0
    offset: float = 0.0


class _PointSource(_Scan):
    source_origin: float
    origin_detector: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            source_origin=number(self.source_origin, "source_origin", above=0),
            origin_detector=number(self.origin_detector, "origin_detector", at_least=0),
        )

    @property
    def magnification(self) -> float:
        return 1 + self.origin_detector / self.source_origin

    @property
    def source_distance(self) -> float:
        return self.source_origin


@dataclass(frozen=True, eq=False, repr=False)
class FanBeam(_PointSource):
    """A point source and a flat detector. `bin_width` is measured on the detector; `offset` is in bins."""

    angles: Any
    bins: int
    bin_width: float
    source_origin: float
    origin_detector: float
    offset: float = 0.0


@compat.keeps_old_names
class Panel(_Scan):
    """A detector with rows. Its data are [view, row, bin] and its volumes [slice, row, column], both from the top."""

    rows: int
    row_height: float
    row_offset: float
    slant = 0.0  # degrees by which the top of the axis leans towards the source

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            rows=count(self.rows, "rows"),
            row_height=number(self.row_height, "row_height", above=0),
            row_offset=number(self.row_offset, "row_offset"),
        )

    @property
    def sinogram_shape(self) -> Shape:
        return (self.angles.size, self.rows, self.bins)

    @property
    def source_row(self) -> float:
        """Where the plane of the source meets the detector, with row r lying between r and r + 1."""
        return self.rows / 2 - self.row_offset

    @property
    def parallel(self) -> bool:
        return math.isinf(self.source_distance)

    @property
    def vectors(self) -> np.ndarray:
        """For each view: the source or the rays' direction, the detector's centre, a bin's step and a row's."""
        cos = np.cos(self.angles)
        sin = np.sin(self.angles)
        zero = np.zeros_like(self.angles)
        level = np.stack([-sin, cos, zero], 1)
        upright = np.array([0, 0, 1.0])
        slant = math.radians(self.slant)
        forwards = math.cos(slant) * level - math.sin(slant) * upright
        along = self.bin_width * np.stack([cos, sin, zero], 1)
        down = -self.row_height * (math.sin(slant) * level + math.cos(slant) * upright)
        centre = self.offset * along + self.row_offset * down
        if self.parallel:
            return np.hstack([forwards, centre, along, down])
        source = -self.source_distance * forwards
        return np.hstack([source, centre + (1 - self.magnification) * source, along, down])

    @property
    def middles(self) -> np.ndarray:
        """The point at which each view looks. It stays when the detector is cropped."""
        return np.zeros((self.angles.size, 3))

    def share_seen(self, height: float) -> float:
        """About how much of a volume that tall one view sees, of what all do."""
        return 1.0

    def plane(self) -> "FanBeam | ParallelBeam":
        """The geometry of the rays in the plane of the source."""
        raise NotImplementedError

    def slice_thickness(self, pixel_size: float) -> float:
        return pixel_size

    def rows_per_slice(self, pixel_size: float) -> float:
        """At the axis."""
        return self.slice_thickness(pixel_size) * self.magnification / self.row_height

    def cropped(self, rows: range) -> Self:
        return self.replace(rows=len(rows), row_offset=len(rows) / 2 - self.source_row + rows.start)

    def grid(
        self, shape: int | Sequence[int] | None, pixel_size: float | None, wide: bool = False
    ) -> tuple[Shape, float]:
        """One side makes a cube. With two, or none, there are slices enough for the detector's height."""
        sides = () if shape is None else as_shape(shape)
        if len(sides) > 3:
            raise ValueError(f"a CT volume has three axes, not shape {sides}")
        image, pixel_size = super().grid(sides[-2:] or None, pixel_size, wide)
        slices = sides[0] if len(sides) % 2 else max(round(self.rows / self.rows_per_slice(pixel_size)), 1)
        return (slices, *image), pixel_size


@dataclass(frozen=True, eq=False, repr=False)
class ConeBeam(Panel, _PointSource):
    """A point source on a circle, and a flat, upright detector. The rest is as in FanBeam.

    Projections are [view, row, bin], with row 0 at the top. The plane of the source lands on row
    (rows - 1)/2 - row_offset, and is the middle of the volume.
    """

    angles: Any
    bins: int
    rows: int
    bin_width: float
    row_height: float
    source_origin: float
    origin_detector: float
    offset: float = 0.0
    row_offset: float = 0.0

    def plane(self) -> FanBeam:
        fan = FanBeam([0], self.bins, self.bin_width, self.source_origin, self.origin_detector, self.offset)
        return fan.with_angles(self.angles)


@compat.takes_old_keywords
@dataclass(frozen=True, eq=False, repr=False)
class SlantedCone(ConeBeam):
    """The volume turns about an axis that leans towards the source. The central ray still meets its middle."""

    slant: float = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class ParallelRows(Panel):
    """A parallel-beam stack as one volume, with a slice for each row."""

    angles: Any
    bins: int
    rows: int
    bin_width: float
    row_height: float
    offset: float = 0.0
    row_offset: float = 0.0

    @classmethod
    def of(cls, beam: ParallelBeam, rows: int, row_height: float) -> "ParallelRows":
        return cls([0], beam.bins, rows, beam.bin_width, row_height, beam.offset).with_angles(beam.angles)

    def plane(self) -> ParallelBeam:
        return ParallelBeam([0], self.bins, self.bin_width, self.offset).with_angles(self.angles)

    def slice_thickness(self, pixel_size: float) -> float:
        return self.row_height

    def grid(
        self, shape: int | Sequence[int] | None, pixel_size: float | None, wide: bool = False
    ) -> tuple[Shape, float]:
        if shape is not None and len(sides := as_shape(shape)) == 1:
            shape = sides * 2
        return super().grid(shape, pixel_size, wide)


Geometry: TypeAlias = _Scan
AnyGeometry = TypeVar("AnyGeometry", bound=_Scan)


def require_geometry(geometry: object) -> None:
    if not isinstance(geometry, _Scan):
        kinds = "a FanBeam, a ParallelBeam, a ConeBeam or a Trajectory"
        raise TypeError(f"geometry must be {kinds}, not {type(geometry).__name__}")
