"""What a format's reader hands back."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

import numpy as np

from ...io.stored import Stored
from ...io.units import METRES
from ..config import Settings

Arrays = dict[str, Stored]


class Known(TypedDict, total=False):
    """The settings that a file can bring."""

    beam: str
    data: str
    axes: str
    angles: np.ndarray | str  # in degrees
    unit: str
    bin_width: float
    row_height: float
    source_origin: float
    origin_detector: float
    shape: int
    pixel_size: float
    row_offset: float
    slant: float
    shifts: str
    flat: float


class Calibrated(NamedTuple):
    """The scanner's own alignment, for where the data cannot tell. Both are as their flags take them."""

    offset: float | None = None
    tilt: float | None = None

    def mirrored(self) -> "Calibrated":
        return Calibrated(*(None if value is None else -value for value in self))


@dataclass
class Found:
    frames: Stored
    known: Known = field(default_factory=lambda: Known())
    flat: Stored | None = None
    dark: Stored | None = None
    is_view: np.ndarray | None = None  # for each frame in the file, if not all are views
    unsigned: bool = False  # the signs of its angles, row offset and lean are not known
    flips: bool = False  # its images are stored mirrored
    calibrated: Calibrated = field(default_factory=Calibrated)  # once those are mirrored back
    shifts: np.ndarray | None = None  # [view, axis]: rows and bins by which each image is off, with either sign
    conventions: list[str] = field(default_factory=list)  # that the file does not state

    def assumed(self, s: Settings) -> list[str]:
        if not self.conventions:
            return []
        seen = "mirrored left to right (--no-flip)" if s.flip else "as they are stored (--flip)"
        return [*self.conventions, f"the images are taken {seen}. No data can tell a volume from its mirror image"]

    def angles_from(self, array: Stored) -> np.ndarray:
        """In degrees, for the views alone if the array has one for every frame."""
        values = degrees(array, False)
        return values[self.is_view] if self.is_view is not None and values.size == self.is_view.size else values

    def convert(self, unit: str | None) -> None:
        """The file's lengths, in the unit that the user works in."""
        if unit not in METRES or self.known.get("unit") not in METRES:
            return
        for name in ("bin_width", "row_height", "source_origin", "origin_detector", "pixel_size"):
            if name in self.known:
                self.known[name] *= METRES[self.known["unit"]] / METRES[unit]


def degrees(angles: Stored, assume_degrees: bool) -> np.ndarray:
    """Without a stated unit, angles within one turn in radians are radians: no scan covers only six degrees."""
    values = angles.read().astype(np.float64).ravel()
    unit = angles.attributes.get("units", "deg" if assume_degrees else "").lower()
    radians = unit.startswith("rad") if unit else values.size > 1 and np.ptp(values) <= math.tau + 1e-3
    return np.rad2deg(values) if radians else values
