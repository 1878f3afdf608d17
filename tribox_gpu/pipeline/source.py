"""A scan in a file, read a part at a time."""

import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..backend.arrays import count
from ..backend.tensors import from_tensor, is_tensor
from ..diagnostics import warn
from ..io.containers import open_arrays
from ..io.guards import InputError, require_within_limit
from ..io.stored import Stored, describe, in_memory
from ..tomography import LARGEST_INTEGRAL, CircularGeometry, FanBeam, ParallelBeam, Trajectory
from ..tomography.preprocessing import DefectMap, Frames, edge_width
from .angles import fixed, parse_angles, require_degrees
from .config import Settings, as_slice
from .detector_roi import Window
from .readers import described_by, find_scan, read_scanner_file
from .readers.exchange import roles
from .readers.metadata import Found
from .row_reader import Rows
from .vectors import read_vectors, require_no_circle

Source: TypeAlias = Any  # a path, or anything with shape, dtype and slicing
_ROWS_BESIDE = 4
_TURNING = 80.0  # degrees


@dataclass(frozen=True)
class RawSlice:
    values: np.ndarray  # [view, bin], as stored
    flat: np.ndarray | float | None
    dark: np.ndarray | float | None
    defect_map: DefectMap | None = None  # of its row, as the whole detector showed them

    def digest(self) -> str:
        digest = hashlib.sha256()
        for part in (self.values, self.flat, self.dark):
            if part is not None:
                digest.update(np.ascontiguousarray(part, "<f4").data)
        return digest.hexdigest()


class Scan:
    """`settings` are the user's, completed from the file. `geometry` is one row's, unbinned, with no offset."""

    def __init__(
        self, arrays: dict[str, Stored], label: str, given: Settings, resources: ExitStack, found: Found | None = None
    ) -> None:
        self.label = label
        self.resources = resources
        found = found or find_scan(arrays, label, given.array, given.behaviour)
        self.unsigned_angles = found.unsigned and given.angles is None
        self.unsigned_row_offset = found.unsigned and given.row_offset is None
        self.unsigned_slant = found.unsigned and given.slant is None
        self.settings = _complete(given, found)
        self.shifts = found.shifts
        self.unresolved_faults: list[str] = []  # faults that were named and not mended, which explain a poor fit
        self.flips_unasked = found.flips and given.flip is None
        self.window = Window.of(self.settings)
        self.assumed = found.assumed(self.settings)
        self.calibrated = found.calibrated.mirrored() if found.flips != self.window.is_flipped else found.calibrated
        self._angles = self.settings.angles
        if isinstance(self._angles, str) and self._angles.strip("/") in arrays:
            self._angles = found.angles_from(arrays[self._angles.strip("/")])
        vectors = None if self.settings.vectors is None else read_vectors(self.settings.vectors, arrays)
        if vectors is not None:  # which are counted, and left out with missing files, as angles are
            self._angles = np.arange(len(vectors))
        self._leave_out_fields(found)
        self._places: list[int] = found.frames.attributes.get("places") or []
        if self._places:
            self._skip_missing_files()
        self._order = self._axes(found.frames.shape)
        self._frames = Rows(found.frames, self._order, resources, self.window)
        require_within_limit([self._frames.size[axis] for axis in ("view", "bin")], found.frames.dtype.itemsize, label)
        self.rows = self._chosen_rows()
        self.read_rows = range(self._frames.size["row"]) if self.settings.mixes_rows else self.rows
        self.trajectory = None if vectors is None else self._trajectory(vectors[np.asarray(self._angles, int)])
        self.degrees = np.rad2deg(self.trajectory.angles) if self.trajectory else self._degrees()
        self.numbered = None if self.trajectory else self._numbered()
        self.geometry = self.trajectory.plane() if self.trajectory else self._geometry()
        self._flat = self._field("flat", found.flat, arrays, resources)
        self._dark = self._field("dark", found.dark, arrays, resources)
        self.settings = self.settings.replace(axes=",".join(self._order), data=self._kind())

    def expect_all_rows(self, progress: bool | None) -> None:
        s = self.settings
        is_surveyed = s.repairs_panel and not s.is_volume  # a stack, before its rows are read for good
        rows = self.panel_rows if is_surveyed else self.read_rows
        self._frames.expect(rows, s.is_volume, progress, twice=is_surveyed and len(rows) > 1)
        for field in (self._flat, self._dark):
            if isinstance(field, Rows):
                field.expect(rows)

    @property
    def panel_rows(self) -> range:
        """Those in which faults are looked for: all, unless the file must be decoded to get at them."""
        every = range(self._frames.size["row"])
        if self._frames.is_plain:
            return every
        return every[max(min(self.rows) - _ROWS_BESIDE, 0) : max(self.rows) + 1 + _ROWS_BESIDE]

    def frames(self, among: range) -> Frames:
        """Of those rows, which it counts from zero."""

        def own(rows: range) -> range:
            return among[rows.start : rows.stop]

        def field(part: Rows | float | None) -> Callable[[range], np.ndarray] | None:
            if isinstance(part, Rows):
                return lambda rows: part.of_all_views(own(rows))
            return None if part is None else lambda rows: np.full((1, 1, 1), part)

        def read(views: np.ndarray, rows: range) -> np.ndarray:
            return self._frames.block(views, own(rows))

        shape = (self._frames.size["view"], len(among), self._frames.size["bin"])
        are_counts = self.settings.data == "counts"
        turns = np.ptp(self.degrees) > _TURNING and not self.trajectory
        return Frames(shape, read, field(self._flat), field(self._dark), are_counts, in_file=True, turns=turns)

    def check_of_fields(self) -> list[float | None]:
        """The CRC-32 of each, or its one value."""
        return [field.check(self.read_rows) if isinstance(field, Rows) else field for field in (self._flat, self._dark)]

    def geometry_with(self, fix: str, offset: float = 0.0) -> CircularGeometry:
        """`offset` is that of the whole detector, however it is cropped."""
        angles = np.deg2rad(fixed(self.degrees, fix, self.numbered))
        return self.geometry.replace(offset=offset + self.window.offset).with_angles(angles)

    def settle(self, found: Mapping[str, object]) -> None:
        """Takes what an earlier run worked out as given."""
        self.settings = self.settings.replace(**found)
        self.unsigned_row_offset = self.unsigned_slant = False

    def _leave_out_fields(self, found: Found) -> None:
        """Flats and darks that are numbered along with the views. Angles that count them keep them, to be masked."""
        look = found.frames.attributes.get("without fields")
        if not (look and self.settings.repair and self._angles is not None and (trimmed := look())):
            return
        angles = parse_angles(self._angles)
        if trimmed.has_flats if angles is None else angles.size == trimmed.views.shape[0]:
            shown = ", ".join(trimmed.names[:4]) + (", ..." if len(trimmed.names) > 4 else "")
            warn(
                "calibration_frames_among_views",
                f"{len(trimmed.names)} frame(s) at the ends of the scan show no sample, and are left out: {shown}",
                files=trimmed.names,
            )
            found.frames = trimmed.views

    def _skip_missing_files(self) -> None:
        """A list with an angle for every number loses those of the files that are missing."""
        missing = self._places[-1] + 1 - len(self._places)
        warn(
            "missing_files",
            f"the numbering of the files in {self.label} has gaps: {missing} of {self._places[-1] + 1} are missing",
            count=missing,
        )
        angles = None if self._angles is None else parse_angles(self._angles)
        if angles is not None and angles.size == self._places[-1] + 1:
            self._angles = angles[self._places]
            self._places = []

    def _numbered(self) -> np.ndarray | None:
        """The angles if each file's number, and not its place in the folder, tells its view."""
        steps = np.diff(self.degrees)
        if not self._places or self._frames.axes[0] != "view" or not np.allclose(steps, steps[0]):
            return None
        if parse_angles(self._angles) is None:  # a range, which the missing files had a share of
            return parse_angles(self._angles, self._places[-1] + 1)[self._places]  # type: ignore[index]
        return self.degrees[0] + steps[0] * np.array(self._places)

    def read(self, row: int) -> RawSlice:
        flat = self._flat.row(row) if isinstance(self._flat, Rows) else self._flat
        dark = self._dark.row(row) if isinstance(self._dark, Rows) else self._dark
        return RawSlice(self._frames.row(row), flat, dark)

    def middle_out(self) -> list[int]:
        """Rows to try, in turn, for what is worked out once."""
        n = len(self.rows)
        return list(dict.fromkeys(self.rows[n * k // 8] for k in (4, 3, 5, 2, 6, 1, 7, 0)))

    def _axes(self, shape: tuple[int, ...]) -> list[str]:
        orders = ["view,bin", "bin,view"] if len(shape) == 2 else ["view,row,bin", "row,view,bin"]
        choices = " or ".join(f"--axes {order}" for order in orders)
        if self.settings.vectors is not None and len(shape) == 2:
            raise InputError(f"{self.label} has shape {shape}, which is one row: --vectors needs views, rows and bins")
        if self._angles is None:
            raise InputError(
                f"{self.label} holds an array of shape {shape} but no angles: give --angles, as in 0:180:1"
            )
        if self.settings.axes:
            axes = [axis.strip().lower().removesuffix("s") for axis in self.settings.axes.split(",")]
            if sorted(axes) != sorted(orders[0].split(",")):
                raise InputError(f"{self.settings.axes} does not name the axes of shape {shape}: try {choices}")
            return axes
        if self.settings.beam == "cone" and len(shape) == 2:
            raise InputError(f"{self.label} has shape {shape}, which is one row: a cone needs views, rows and bins")
        angles = parse_angles(self._angles)
        fitting = [order for order, side in zip(orders, shape, strict=False) if angles is None or side == angles.size]
        if angles is not None and not fitting:
            raise InputError(
                f"there are {angles.size} angles, but {self.label} has shape {shape}: check --angles and --axes"
            )
        if len(fitting) > 1 and self.settings.beam != "cone":  # whose detector writes view by view
            raise InputError(
                f"{self.label} has shape {shape}, and the angles do not tell which axis is the views: give {choices}"
            )
        return fitting[0].split(",")

    def _chosen_rows(self) -> range:
        every = range(self._frames.size["row"])
        wanted = self.settings.rows
        if wanted is None:
            return every
        if isinstance(wanted, slice | str):
            rows = every[as_slice(wanted, "rows")]
        else:
            rows = every[count(wanted, "rows", at_least=0) :][:1]
        if not rows:
            raise InputError(f"--rows {wanted} chooses nothing: {self.label} has rows 0 to {len(every) - 1}")
        return rows

    def _degrees(self) -> np.ndarray:
        views = self._frames.size["view"]
        degrees = parse_angles(self._angles, views)
        assert degrees is not None
        if degrees.size != views:
            raise InputError(
                f"there are {degrees.size} angles, but {self.label} has {views} views: check --angles and --axes"
            )
        require_degrees(degrees)
        return degrees

    def _trajectory(self, vectors: np.ndarray) -> Trajectory:
        s = self.settings
        size = self._frames.size
        if len(vectors) != size["view"]:
            raise InputError(f"there are vectors for {len(vectors)} views, but {self.label} has {size['view']}")
        across = self.window.offset + (s.offset if isinstance(s.offset, float) else 0.0)
        whole = Trajectory(vectors, size["bin"], size["row"], s.beam == "parallel")
        return whole.shifted(across, self.window.row_offset + (s.row_offset or 0.0))

    def _geometry(self) -> CircularGeometry:
        s = self.settings
        bins = self._frames.size["bin"]
        radians = np.deg2rad(self.degrees)
        if s.beam is None:
            raise InputError(
                f"{self.label} does not say its geometry: give --beam parallel, or --bin-width, --source-origin "
                "and --origin-detector for a fan, and --beam cone too for a cone"
            )
        if s.beam == "parallel":
            return ParallelBeam([0], bins, 1.0 if s.bin_width is None else s.bin_width).with_angles(radians)
        lengths = {name: getattr(s, name) for name in ("bin_width", "source_origin", "origin_detector")}
        if missing := [f"--{name.replace('_', '-')}" for name, value in lengths.items() if value is None]:
            raise InputError(f"a {s.beam} beam needs {' and '.join(missing)}, which {self.label} does not hold")
        return FanBeam([0], bins, **lengths).with_angles(radians)

    def _field(
        self, name: str, stored: Stored | None, arrays: dict[str, Stored], resources: ExitStack
    ) -> Rows | float | None:
        given = getattr(self.settings, name)
        if isinstance(given, int | float):
            return float(given)
        if isinstance(given, str) and given in arrays:
            stored = arrays[given]
        elif isinstance(given, str):
            others = resources.enter_context(open_arrays(Path(given), self.settings.behaviour))
            if len(others) > 1 and name not in others:
                raise InputError(f"--{name} {given} must hold one array, or one called {name}, not {describe(others)}")
            stored = others.get(name) or next(iter(others.values()))
        elif given is not None:
            stored = in_memory(name, np.asarray(given))
        if stored is None:
            return None
        axes = self._order
        own = roles(stored)
        if own and len(own) == len(stored.shape) and set(own) <= set(axes) and "bin" in own:
            axes = own
        elif len(stored.shape) < len(axes):  # a single frame
            axes = [axis for axis in axes if axis != "view"] if len(stored.shape) > 1 else ["bin"]
        sides = dict(zip(self._order, self._frames.stored.shape, strict=True))
        wanted = [side if axis == "view" else sides.get(axis) for axis, side in zip(axes, stored.shape, strict=False)]
        if len(axes) != len(stored.shape) or tuple(wanted) != stored.shape:
            raise InputError(
                f"the {name} field has shape {stored.shape}, which does not fit the scan's {self._frames.stored.shape}"
            )
        return Rows(stored, axes, resources, self.window if "row" in axes else replace(self.window, top=0, bottom=0))

    def _kind(self) -> str:
        s = self.settings
        has_fields = self._flat is not None or self._dark is not None
        kind = s.data or ("counts" if has_fields else self._told_kind())
        if kind == "integrals" and (s.statistical or s.flat is not None or s.dark is not None):
            raise InputError("--flat, --dark and --statistical need counts, but the data are line integrals")
        return kind

    def _told_kind(self) -> str:
        failure: ValueError | None = None
        for row in self.middle_out():
            try:
                return _kind_of(self._frames.row(row).astype(np.float32), self._frames.stored.dtype, self.label)
            except ValueError as error:
                failure = failure or error
        if self.settings.air_bins:
            return "counts"
        assert failure is not None
        raise failure


def _kind_of(values: np.ndarray, stored_as: np.dtype, label: str) -> str:
    """Counts are brighter at the detector's edges than in its middle. Line integrals are lower there."""
    if not (finite := np.isfinite(values)).any():
        raise InputError(f"{label} holds nothing but NaN or infinity")
    profile = np.ma.array(values, mask=~finite).mean(axis=0, dtype=np.float64).compressed()
    bins = profile.size
    width = edge_width(max(profile.size, 2))
    low, high = sorted([profile[:width].mean(), profile[-width:].mean()])
    middle = profile[bins // 4 : bins - bins // 4].mean()
    top = np.quantile(values[finite], 0.99)
    is_real = stored_as.kind == "f"
    is_small = top < LARGEST_INTEGRAL
    # With the axis near one edge, that edge is deep in the sample. A transmission of 1 there looks much the same.
    is_one_sided = abs(low) < 0.1 * high and is_small and not (0.8 < high < 1.2 and high > 0.95 * top)
    if high > 1.02 * middle > 0 and not (is_real and is_one_sided):
        return "counts"
    if is_real and (abs(high) < 0.5 * middle or is_one_sided or (is_small and high < 0.95 * middle)):
        return "integrals"
    raise InputError(
        f"cannot tell what {label} holds: its {stored_as} values are about {high:.3g} at the detector's edges "
        f"and {middle:.3g} in its middle. Give --data counts or --data integrals"
    )


def _complete(given: Settings, found: Found) -> Settings:
    found.convert(given.unit)
    known = dict(found.known) | ({"flip": True} if found.flips else {})
    if given.vectors is not None:
        require_no_circle(given)
        known = {name: known[name] for name in ("data", "axes", "flat", "flip") if name in known}
        known = {"beam": "cone", "axes": "view,row,bin", "unit": "mm"} | known
    if given.shifts not in (None, "none") and (found.shifts is None or given.vectors is not None):
        raise InputError("--shifts is for a file that has a shift for each view: give others in --vectors")
    if given.source_origin is not None or given.origin_detector is not None:
        if given.beam == "parallel":
            raise InputError("--source-origin and --origin-detector belong to a fan, but --beam is parallel")
        known["beam"] = "cone" if known.get("beam") == "cone" else "fan"
    if given.shape is not None or given.pixel_size is not None or given.bin > 1 or given.bin_width is not None:
        known.pop("shape", None)
        known.pop("pixel_size", None)
    if given.bin_width is not None:  # the file's rows are then on another scale
        known.pop("row_height", None)
    known.setdefault("unit", "pixel" if given.bin_width is None else "mm")
    if given.data == "integrals":
        known.pop("flat", None)
    s = given.replace(**{name: value for name, value in known.items() if getattr(given, name) is None})
    if s.across_slices and s.beam == "fan":
        raise InputError("--across-slices is for parallel beam. The rows of a fan's detector are --beam cone")
    if s.slant and s.beam != "cone":
        raise InputError("--slant belongs to --beam cone")
    for name in ("row_offset", "tilt", "slabs", "drift"):
        if getattr(given, name) is not None and not s.is_volume:
            raise InputError(f"--{name.replace('_', '-')} belongs to --beam cone, or to --across-slices")
    return s


@contextmanager
def open_scan(source: Source, settings: Settings) -> Iterator[Scan]:
    with ExitStack() as resources:
        if not isinstance(source, str | os.PathLike):
            array = from_tensor(source) if is_tensor(source) else source
            yield Scan({"data": in_memory("the scan", array)}, "the scan", settings, resources)
            return
        path = described_by(Path(source), settings)
        found = read_scanner_file(path, settings.behaviour, resources)
        arrays = {} if found else resources.enter_context(open_arrays(path, settings.behaviour))
        yield Scan(arrays, str(path), settings, resources, found)
