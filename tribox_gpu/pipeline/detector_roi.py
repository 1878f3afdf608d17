"""The detector's region of interest: which part of the stored images is used, and which way up."""

from dataclasses import dataclass

import numpy as np

from ..io.guards import InputError
from .config import Settings


@dataclass(frozen=True)
class DetectorRoi:
    """The numbers are pixels that are dropped at the edges of the views, after rotating and mirroring them."""

    is_rotated: bool = False  # by a quarter turn clockwise, which mirrors nothing
    is_flipped: bool = False  # left to right, after that
    top: int = 0
    bottom: int = 0
    left: int = 0
    right: int = 0

    @classmethod
    def of(cls, settings: Settings) -> "DetectorRoi":
        top, bottom, left, right = (int(edge) for edge in settings.crop or (0, 0, 0, 0))
        if settings.horizontal_axis:
            top, bottom, left, right = left, right, bottom, top
        if settings.flip:
            left, right = right, left
        return cls(settings.horizontal_axis, bool(settings.flip), top, bottom, left, right)

    @property
    def offset(self) -> float:
        """How much the cropping adds to the centre-of-rotation offset."""
        return (self.left - self.right) / 2

    @property
    def row_offset(self) -> float:
        """How much it adds to the row offset."""
        return (self.top - self.bottom) / 2

    def upright(self, shifts: np.ndarray) -> np.ndarray:
        """Convert shifts from rows and bins of the stored images to those of the views."""
        turned = shifts[:, ::-1] * [1, -1] if self.is_rotated else shifts
        return turned * [1, -1] if self.is_flipped else turned

    def kept(self, rows: int, bins: int) -> tuple[range, range]:
        """Return the stored rows and bins that are used, in the order of their use."""
        every_bin = range(bins)[:: -1 if self.is_rotated != self.is_flipped else 1]
        if self.top + self.bottom >= rows or self.left + self.right >= bins:
            raise InputError(f"--crop leaves nothing of images with {rows} row(s) and {bins} bins")
        return range(self.top, rows - self.bottom), every_bin[self.left : bins - self.right]
