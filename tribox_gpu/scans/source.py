"""A scan in a file, read one detector row at a time."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.arrays import count, require_finite
from ..io.containers import Stored, describe, in_memory, open_arrays
from ..io.guards import InputError, require_within_limit
from ..tomography.geometry import FanBeam, Geometry, ParallelBeam
from .angles import parse_angles, require_degrees
from .formats import find_scan
from .formats.found import Found
from .settings import Settings, as_slice

_BAND_ROWS, _BAND_BYTES = 16, 2**28  # files are mostly stored view by view, so neighbouring rows are read together


@dataclass(frozen=True)
class RawSlice:
    values: np.ndarray  # [view, bin]
    flat: np.ndarray | float | None
    dark: np.ndarray | float | None

    def digest(self) -> str:
        parts = (part for part in (self.values, self.flat, self.dark) if part is not None)
        return hashlib.sha256(b"".join(np.asarray(part, "<f4").tobytes() for part in parts)).hexdigest()


class _Rows:
    """An array whose axes have roles."""

    def __init__(self, stored: Stored, axes: list[str]) -> None:
        self.stored, self.axes = stored, axes
        self.size = {"view": 1, "row": 1} | dict(zip(axes, stored.shape, strict=True))
        self._band = range(0)

    def _read(self, rows: range) -> np.ndarray:
        index = tuple(slice(rows.start, rows.stop) if axis == "row" else slice(None) for axis in self.axes)
        order = [self.axes.index(axis) for axis in ("row", "view", "bin") if axis in self.axes]
        return self.stored.read(index).transpose(order).reshape(len(rows), -1, self.size["bin"])

    def row(self, row: int) -> np.ndarray:
        row = row if "row" in self.axes else 0
        if row not in self._band:
            height = min(_BAND_ROWS, max(_BAND_BYTES // (8 * self.size["view"] * self.size["bin"]), 1))
            band = range(row, min(row + height, self.size["row"]))
            try:
                self._values = self._read(band)
            except InputError:  # damage to a neighbour must not cost this row
                self._values = self._read(band := range(row, row + 1))
            self._band = band
        return np.ascontiguousarray(self._values[row - self._band.start], np.float32)


class Scan:
    """`settings` are the user's, completed from the file. `geometry` is before binning, with no offset."""

    def __init__(self, arrays: dict[str, Stored], label: str, given: Settings, resources: ExitStack) -> None:
        self.label = label
        found = find_scan(arrays, label, given.array)
        self.settings = _complete(given, found)
        self._frames = _Rows(found.frames, self._axes(found.frames.shape))
        require_within_limit([self._frames.size[axis] for axis in ("view", "bin")], found.frames.dtype.itemsize, label)
        self.rows = self._chosen_rows()
        self.geometry = self._geometry()
        self._flat = self._field("flat", found.flat, arrays, resources)
        self._dark = self._field("dark", found.dark, arrays, resources)
        self.settings = self.settings.replace(axes=",".join(self._frames.axes), data=self._kind())

    def read(self, row: int) -> RawSlice:
        fields = (part.row(row) if isinstance(part, _Rows) else part for part in (self._flat, self._dark))
        return RawSlice(self._frames.row(row), *fields)

    def middle_out(self) -> list[int]:
        """Rows to try, in turn, for what is worked out once."""
        n = len(self.rows)
        return list(dict.fromkeys(self.rows[n * k // 8] for k in (4, 3, 5, 2, 6, 1, 7, 0)))

    def _axes(self, shape: tuple[int, ...]) -> list[str]:
        orders = ["view,bin", "bin,view"] if len(shape) == 2 else ["view,row,bin", "row,view,bin"]
        choices = " or ".join(f"--axes {order}" for order in orders)
        if self.settings.angles is None:
            raise InputError(
                f"{self.label} holds an array of shape {shape} but no angles: give --angles, as in 0:180:1"
            )
        if self.settings.axes:
            axes = [axis.strip().lower().removesuffix("s") for axis in self.settings.axes.split(",")]
            if sorted(axes) != sorted(orders[0].split(",")):
                raise InputError(f"{self.settings.axes} does not name the axes of shape {shape}: try {choices}")
            return axes
        angles = parse_angles(self.settings.angles)
        fitting = [order for order, side in zip(orders, shape, strict=False) if angles is None or side == angles.size]
        if angles is not None and not fitting:
            raise InputError(
                f"there are {angles.size} angles, but {self.label} has shape {shape}: check --angles and --axes"
            )
        if len(fitting) > 1:
            raise InputError(
                f"{self.label} has shape {shape}, and the angles do not tell which axis is the views: give {choices}"
            )
        return fitting[0].split(",")

    def _chosen_rows(self) -> range:
        every, wanted = range(self._frames.size["row"]), self.settings.rows
        if wanted is None:
            return every
        if isinstance(wanted, slice | str):
            rows = every[as_slice(wanted, "rows")]
        else:
            rows = every[count(wanted, "rows", at_least=0) :][:1]
        if not rows:
            raise InputError(f"--rows {wanted} chooses nothing: {self.label} has rows 0 to {len(every) - 1}")
        return rows

    def _geometry(self) -> Geometry:
        s, views, bins = self.settings, self._frames.size["view"], self._frames.size["bin"]
        degrees = parse_angles(s.angles, views)
        assert degrees is not None
        if degrees.size != views:
            raise InputError(
                f"there are {degrees.size} angles, but {self.label} has {views} views: check --angles and --axes"
            )
        require_degrees(degrees)
        if s.beam is None:
            raise InputError(
                f"{self.label} does not say its geometry: give --beam parallel, or --bin-width, --source-origin "
                "and --origin-detector for a fan"
            )
        if s.beam == "parallel":
            return ParallelBeam(np.deg2rad(degrees), bins, 1.0 if s.bin_width is None else s.bin_width)
        lengths: dict[str, Any] = {name: getattr(s, name) for name in ("bin_width", "source_origin", "origin_detector")}
        if missing := [f"--{name.replace('_', '-')}" for name, value in lengths.items() if value is None]:
            raise InputError(f"a fan beam needs {' and '.join(missing)}, which {self.label} does not hold")
        return FanBeam(np.deg2rad(degrees), bins, **lengths)

    def _field(
        self, name: str, stored: Stored | None, arrays: dict[str, Stored], resources: ExitStack
    ) -> _Rows | float | None:
        given = getattr(self.settings, name)
        if isinstance(given, int | float):
            return float(given)
        if isinstance(given, str) and given in arrays:
            stored = arrays[given]
        elif isinstance(given, str):
            others = resources.enter_context(open_arrays(Path(given)))
            if len(others) > 1 and name not in others:
                raise InputError(f"--{name} {given} must hold one array, or one called {name}, not {describe(others)}")
            stored = others.get(name) or next(iter(others.values()))
        elif given is not None:
            stored = in_memory(name, np.asarray(given))
        if stored is None:
            return None
        axes = self._frames.axes
        if len(stored.shape) < len(axes):  # a single frame
            axes = [axis for axis in axes if axis != "view"] if len(stored.shape) > 1 else ["bin"]
        rows = _Rows(stored, axes) if len(axes) == len(stored.shape) else None
        if rows is None or any(rows.size[axis] != self._frames.size[axis] for axis in rows.axes if axis != "view"):
            raise InputError(
                f"the {name} field has shape {stored.shape}, which does not fit the scan's {self._frames.stored.shape}"
            )
        return rows

    def _kind(self) -> str:
        """Counts are brighter at the detector's edges than in its middle. Line integrals are near zero there."""
        s = self.settings
        if s.data == "integrals" and (s.statistical or any(v is not None for v in (s.flat, s.dark, s.air_bins))):
            raise InputError(
                "--flat, --dark, --air-bins and --statistical need counts, but the data are line integrals"
            )
        if s.data or self._flat is not None or self._dark is not None or s.air_bins:
            return s.data or "counts"
        failure: ValueError | None = None
        for row in self.middle_out():
            try:
                require_finite(values := self._frames.row(row), self.label)
            except ValueError as error:
                failure = failure or error
                continue
            profile, bins = values.mean(axis=0, dtype=np.float64), values.shape[1]
            width = max(bins // 40, 1)
            edge, middle = (
                max(profile[:width].mean(), profile[-width:].mean()),
                profile[bins // 4 : bins - bins // 4].mean(),
            )
            if edge > 1.02 * middle > 0:
                return "counts"
            if abs(edge) < 0.5 * middle and self._frames.stored.dtype.kind == "f":
                self.settings = s.replace(data="integrals")
                return self._kind()
            failure = failure or InputError(
                f"cannot tell what {self.label} holds: its {self._frames.stored.dtype} values are about {edge:.3g} at "
                f"the detector's edges and {middle:.3g} in its middle. Give --data counts or --data integrals"
            )
        assert failure is not None
        raise failure


def _complete(given: Settings, found: Found) -> Settings:
    found.convert(given.unit)
    known = dict(found.known)
    if given.source_origin is not None or given.origin_detector is not None:
        if given.beam == "parallel":
            raise InputError("--source-origin and --origin-detector belong to a fan, but --beam is parallel")
        known["beam"] = "fan"
    if given.shape is not None or given.pixel_size is not None or given.bin > 1 or given.bin_width is not None:
        known.pop("shape", None)
        known.pop("pixel_size", None)
    known.setdefault("unit", "pixel" if given.bin_width is None else "mm")
    return given.replace(**{name: value for name, value in known.items() if getattr(given, name) is None})


@contextmanager
def open_scan(source: Any, settings: Settings) -> Iterator[Scan]:
    """`source` is a path, or anything with shape, dtype and slicing."""
    with ExitStack() as resources:
        if isinstance(source, str | os.PathLike):
            yield Scan(resources.enter_context(open_arrays(Path(source))), str(source), settings, resources)
        else:
            yield Scan({"data": in_memory("the scan", source)}, "the scan", settings, resources)
