"""Which part of the stored images is the detector, and which way up."""

from dataclasses import dataclass

import numpy as np

from ..io.guards import InputError
from .config import Settings


@dataclass(frozen=True)
class Window:
    """The numbers are of pixels that are dropped at the edges of the views as they are used: upright, and mirrored."""

    is_turned: bool = False  # a quarter turn clockwise, which mirrors nothing
    is_flipped: bool = False  # after that
    top: int = 0
    bottom: int = 0
    left: int = 0
    right: int = 0

    @classmethod
    def of(cls, s: Settings) -> "Window":
        top, bottom, left, right = (int(edge) for edge in s.crop or (0, 0, 0, 0))
        if s.horizontal_axis:
            top, bottom, left, right = left, right, bottom, top
        if s.flip:
            left, right = right, left
        return cls(s.horizontal_axis, bool(s.flip), top, bottom, left, right)

    @property
    def offset(self) -> float:
        """By which the cropped detector's exceeds the whole one's."""
        return (self.left - self.right) / 2

    @property
    def row_offset(self) -> float:
        return (self.top - self.bottom) / 2

    def upright(self, shifts: np.ndarray) -> np.ndarray:
        """From rows and bins of the stored images to those of the views."""
        turned = shifts[:, ::-1] * [1, -1] if self.is_turned else shifts
        return turned * [1, -1] if self.is_flipped else turned

    def kept(self, rows: int, bins: int) -> tuple[range, range]:
        """Those stored rows and bins, in the order in which they are used."""
        every_bin = range(bins)[:: -1 if self.is_turned != self.is_flipped else 1]
        if self.top + self.bottom >= rows or self.left + self.right >= bins:
            raise InputError(f"--crop leaves nothing of images with {rows} row(s) and {bins} bins")
        return range(self.top, rows - self.bottom), every_bin[self.left : bins - self.right]
