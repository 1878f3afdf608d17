"""Reading a scan one detector row at a time, from a file that is mostly stored view by view."""

import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO

import numpy as np

from ..errors import warn
from ..io.guards import InputError
from ..io.stored import Stored

_BAND_ROWS, _BAND_BYTES = 16, 2**28  # neighbouring rows are read together
_COPY_BYTES = 2**24


@dataclass(frozen=True)
class _Copy:
    """The wanted rows, decoded, as [row, view, bin] in a temporary file."""

    file: IO[bytes]
    rows: range


class Rows:
    """An array whose axes have roles. If `turned`, each view gets a quarter turn clockwise, which mirrors nothing."""

    def __init__(self, stored: Stored, axes: list[str], resources: ExitStack, turned: bool = False) -> None:
        if turned and "row" not in axes:
            raise InputError(f"--horizontal-axis needs images, but {stored.label} has shape {stored.shape}")
        if turned:
            axes = [{"row": "bin", "bin": "row"}.get(axis, axis) for axis in axes]
        self._bins = slice(None, None, -1 if turned else 1)
        self.stored, self.axes, self._resources = stored, axes, resources
        self.size = {"view": 1, "row": 1} | dict(zip(axes, stored.shape, strict=True))
        self._chunks = {"view": 1, "row": 1} | dict(zip(axes, stored.chunks or (), strict=False))
        if axes[-1] == "row":  # a band would touch every page of the file
            self._chunks["row"] = self.size["row"]
        self._height = min(_BAND_ROWS, max(_BAND_BYTES // (8 * self.size["view"] * self.size["bin"]), 1))
        self._band = self._to_copy = range(0)
        self._copy: _Copy | None = None

    def expect(self, rows: range) -> None:
        """These rows will be asked for. If a chunk of the file spans many bands, each would decode it again."""
        if self._chunks["row"] > self._height and abs(rows[-1] - rows[0]) >= self._height:
            self._to_copy = rows if rows.step > 0 else rows[::-1]

    def _read(self, rows: range, views: slice = slice(None)) -> np.ndarray:
        parts = {"row": slice(rows.start, rows.stop, rows.step), "view": views, "bin": slice(None)}
        order = [self.axes.index(axis) for axis in ("row", "view", "bin") if axis in self.axes]
        values = self.stored.read(tuple(parts[axis] for axis in self.axes))
        return values.transpose(order).reshape(len(rows), -1, self.size["bin"])[..., self._bins]

    def _make_copy(self, rows: range) -> _Copy | None:
        views, line = self.size["view"], self.size["bin"] * self.stored.dtype.itemsize
        together = self._chunks["view"] * max(_COPY_BYTES // (self._chunks["view"] * len(rows) * line), 1)
        try:
            file = self._resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            for first in range(0, views, together):
                for k, part in enumerate(self._read(rows, slice(first, first + together))):
                    file.seek((k * views + first) * line)
                    file.write(part.astype(self.stored.dtype).tobytes())
            file.flush()
        except InputError:  # band by band, damage costs only the rows that it touches
            return None
        except OSError as error:
            warn(
                f"no room for a decoded copy of {self.stored.label} ({error.strerror}), so reading is slow: set TMPDIR"
            )
            return None
        return _Copy(file, rows)

    def row(self, row: int) -> np.ndarray:
        row = row if "row" in self.axes else 0
        if self._to_copy:
            self._copy, self._to_copy = self._make_copy(self._to_copy), range(0)
        if self._copy and row in self._copy.rows:
            size = self.size["view"] * self.size["bin"] * self.stored.dtype.itemsize
            self._copy.file.seek(self._copy.rows.index(row) * size)
            values = np.frombuffer(self._copy.file.read(size), self.stored.dtype)
            return values.reshape(-1, self.size["bin"]).astype(np.float32)
        if row not in self._band:
            band = range(row, min(row + self._height, self.size["row"]))
            try:
                self._values = self._read(band)
            except InputError:  # damage to a neighbour must not cost this row
                band = range(row, row + 1)
                self._values = self._read(band)
            self._band = band
        return np.ascontiguousarray(self._values[row - self._band.start], np.float32)
