"""Scan geometries, in ASTRA's conventions: radians, sinogram[view, bin], one length unit throughout."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from ..backend import Shape
from ..backend.arrays import as_shape, count, number, real_array, to_host
from ..errors import warn


def _is_golden(angles: np.ndarray) -> bool:
    """Whether they advance by a golden angle or one of its tiny kin, which soon adds up to many turns."""
    step, ratio = np.median(np.abs(np.diff(angles))), (1 + math.sqrt(5)) / 2
    golden = np.outer([math.pi, math.tau], 1 / (ratio + np.arange(30)))
    return bool(np.isclose(step, golden, rtol=2e-4).any())


class _Scan:
    angles: Any
    bins: int
    bin_width: float
    offset: float

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def __post_init__(self) -> None:
        angles = np.array(to_host(real_array(self.angles, "angles")), np.float64, ndmin=1)
        if angles.ndim != 1:
            raise ValueError(f"angles must be one list, but have shape {angles.shape}")
        if np.ptp(angles) > 8 * math.pi and not _is_golden(angles):
            warn(
                f"the angles span {np.ptp(angles):.4g} radians, or {np.ptp(angles) / math.tau:.0f} turns: "
                "if they are degrees, convert them with numpy.deg2rad"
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
    def is_full_turn(self) -> bool:
        """Whether no wedge is left out of a whole circle."""
        wrapped = np.sort(self.angles % math.tau)
        gaps = np.sort(np.diff(wrapped, append=wrapped[0] + math.tau))
        return gaps.size > 3 and bool(gaps[-1] <= min(3 * gaps[-2], math.pi / 2))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        if "angles" in changes:
            return dataclasses.replace(self, **changes)  # type: ignore[type-var]
        return self.replace(angles=[0.0], **changes).with_angles(self.angles)

    def with_angles(self, angles: np.ndarray) -> Self:
        """For angles that are known to be radians, however many turns they span."""
        changed, angles = copy.copy(self), np.array(angles, np.float64)
        angles.flags.writeable = False
        changed._set(angles=angles)
        return changed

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


@dataclass(frozen=True, eq=False, repr=False)
class FanBeam(_Scan):
    """A point source and a flat detector. `bin_width` is measured on the detector; `offset` is in bins."""

    angles: Any
    bins: int
    bin_width: float
    source_origin: float
    origin_detector: float
    offset: float = 0.0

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


Geometry: TypeAlias = FanBeam | ParallelBeam


def require_geometry(geometry: object) -> None:
    if not isinstance(geometry, FanBeam | ParallelBeam):
        raise TypeError(f"geometry must be a FanBeam or a ParallelBeam, not {type(geometry).__name__}")
