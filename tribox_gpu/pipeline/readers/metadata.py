"""The metadata that a reader finds in a scanner's file."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

import numpy as np

from ...io.stored import StoredArray
from ...io.units import METRES
from ..config import Settings

Arrays = dict[str, StoredArray]


class FileSettings(TypedDict, total=False):
    """The settings that a file can supply."""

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


class ScannerAlignment(NamedTuple):
    """The scanner's own offset and tilt, as the flags take them. They are used where the data cannot tell."""

    offset: float | None = None
    tilt: float | None = None
    caveat: str = ""  # on the offset, for the warning that it is used

    def mirrored(self) -> "ScannerAlignment":
        """Return them for the mirrored images."""
        offset, tilt = (None if value is None else -value for value in (self.offset, self.tilt))
        return ScannerAlignment(offset, tilt, self.caveat)


@dataclass
class ScanMetadata:
    """The arrays of a scan, and what its file says about them."""

    frames: StoredArray
    file_settings: FileSettings = field(default_factory=lambda: FileSettings())
    flat: StoredArray | None = None
    dark: StoredArray | None = None
    is_view: np.ndarray | None = None  # for each frame in the file, whether it is a projection. None if all are
    unsigned: bool = False  # whether the signs of its angles, row offset and slant rest on a convention
    flips: bool = False  # whether its images are stored mirrored
    calibrated: ScannerAlignment = field(default_factory=ScannerAlignment)  # for the images once they are mirrored back
    shifts: np.ndarray | None = None  # [view, axis]: rows and bins by which each image is off, with either sign
    conventions: list[str] = field(default_factory=list)  # that are assumed, since the file does not state them

    def assumed(self, settings: Settings) -> list[str]:
        """Return the conventions that were assumed, as sentences."""
        if not self.conventions:
            return []
        seen = "mirrored left to right (--no-flip)" if settings.flip else "as they are stored (--flip)"
        return [*self.conventions, f"the images are taken {seen}. No data can tell a volume from its mirror image"]

    def angles_from(self, array: StoredArray) -> np.ndarray:
        """Return an array's angles in degrees: of the projections alone, if it has one for every frame."""
        values = degrees(array, False)
        return values[self.is_view] if self.is_view is not None and values.size == self.is_view.size else values

    def convert(self, unit: str | None) -> None:
        """Convert the file's lengths to the user's unit."""
        if unit not in METRES or self.file_settings.get("unit") not in METRES:
            return
        for name in ("bin_width", "row_height", "source_origin", "origin_detector", "pixel_size"):
            if name in self.file_settings:
                self.file_settings[name] *= METRES[self.file_settings["unit"]] / METRES[unit]


def degrees(angles: StoredArray, assume_degrees: bool) -> np.ndarray:
    """Return angles in degrees.

    With no stated unit, a span of up to 2 pi is radians: no scan covers only six degrees.
    """
    values = angles.read().astype(np.float64).ravel()
    unit = angles.attributes.get("units", "deg" if assume_degrees else "").lower()
    radians = unit.startswith("rad") if unit else values.size > 1 and np.ptp(values) <= math.tau + 1e-3
    return np.rad2deg(values) if radians else values
