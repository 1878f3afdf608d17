"""A scan whose rows are solved together: a cone, or parallel rays with TV across the slices."""

import hashlib
import math
import shutil
import tempfile
from dataclasses import replace

import numpy as np

from ..backend import Shape, open_backend
from ..errors import findings
from ..io.guards import InputError
from ..solvers.console import Bar
from ..tomography import ConeBeam, FanBeam, Panel, ParallelRows, Plan, Sinogram, fill_in
from ..tomography.preparation import each_row, gathered, straighten, straightened
from ..tomography.projectors import within
from ..tomography.survey import Survey
from .outputs.base import Placement
from .source import RawSlice, Scan
from .views import Alignment, Piece, Preparation, Views

_SHARE_OF_MEMORY = 0.1  # beyond which an array goes into a temporary file


def panel(scan: Scan, alignment: Alignment) -> Panel:
    """The geometry of the prepared views."""
    row, rows = scan.geometry_with(alignment.angle_fix, alignment.offset), len(scan.read_rows)
    height = (scan.settings.row_height or row.bin_width) * abs(scan.read_rows.step)
    whole: Panel
    if isinstance(row, FanBeam):
        lengths = (row.bin_width, height, row.source_origin, row.origin_detector)
        whole = ConeBeam([0], row.bins, rows, *lengths, row.offset, alignment.row_offset or 0.0)
    else:
        whole = ParallelRows([0], row.bins, rows, row.bin_width, height, row.offset)
    return Preparation.of(scan).reduced_geometry(whole.with_angles(row.angles))


def _room_for(shape: Shape, scan: Scan) -> np.ndarray:
    size = 4 * math.prod(shape)
    if size < _SHARE_OF_MEMORY * open_backend("cpu", np.float32).free_memory():
        return np.zeros(shape, np.float32)
    folder = tempfile.gettempdir()
    if size > shutil.disk_usage(folder).free:
        raise OSError(f"the prepared views need {size / 1e9:.3g} GB, which {folder} lacks: set TMPDIR, or use --bin")
    file = scan.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    return np.asarray(np.memmap(file, np.float32, "w+", shape=shape))


class Volume(Views):
    """All the views are prepared as they are read, with their masked values filled in, and then changed in place."""

    def __init__(self, scan: Scan, progress: bool | None) -> None:
        self.scan, self.preparation, self.other_rows = scan, Preparation.of(scan), {}
        if scan.settings.beam == "cone" and scan.rows.step != 1:
            raise InputError("--rows can have no step for a cone: use --bin, or a larger --pixel-size")
        self.alignment = Alignment.given_by(scan.settings)
        self.geometry = panel(scan, self.alignment)
        data, self._digest = self._gather(progress)
        self.survey = Survey(data, self.geometry)

    def _gather(self, progress: bool | None) -> tuple[Sinogram, str]:
        """With the digest of what was read. Only a band of rows is ever held unbinned."""
        scan, how = self.scan, self.preparation
        rows = scan.read_rows[: self.geometry.rows * how.binning]
        digests: dict[int, str] = {}
        bar = Bar(progress, len(rows), "row")

        def read(row: int) -> tuple[int, RawSlice]:
            bar.show(len(digests), "reading")
            return row, scan.read(row)

        def prepare(numbered: tuple[int, RawSlice]) -> Sinogram:
            row, raw = numbered
            digests[row] = raw.digest()
            return how.reduced(how.integrals(raw))

        with bar:
            prepared = each_row(rows, read, prepare, in_threads=True)
            data = gathered(prepared, lambda: _room_for(self.geometry.sinogram_shape, scan), how.binning)
        fill_in(data.values, data.weights, self.geometry.angles)
        return data, hashlib.sha256("".join(digests[row] for row in rows).encode()).hexdigest()

    @property
    def shown_row(self) -> int:
        return self.survey.telling_row

    def whole_row(self) -> Sinogram:
        binning = self.preparation.binning
        with findings():  # they have been said
            return self.preparation.integrals(
                self.scan.read(self.scan.read_rows[self.shown_row * binning + binning // 2])
            )

    def align(self, alignment: Alignment) -> None:
        """The tilt is undone later, by `set_upright`."""
        if replace(alignment, tilt=None) != replace(self.alignment, tilt=None):
            self.geometry = panel(self.scan, alignment)
            self.survey = self.survey.seen_by(self.geometry)
        self.alignment = alignment

    def set_upright(self) -> None:
        data = self.survey.data
        if self.alignment.tilt:
            straighten(data.values, data.weights, self.geometry, self.alignment.tilt)
            self.survey = Survey(data, self.geometry)

    def straighten(self, hardening: float | None) -> None:
        if hardening:
            for view in self.survey.data.values:
                view[...] = straightened(Sinogram(view), hardening).values
            self.survey = Survey(self.survey.data, self.geometry)

    def digest(self, row: int) -> str:
        return self._digest

    def slices(self, plan: Plan) -> range:
        scan, A = self.scan, plan.projector
        if scan.rows == scan.read_rows:
            return plan.slices
        edges = np.array([scan.rows.start, scan.rows.stop]) / self.preparation.binning - self.geometry.source_row
        first, stop = np.floor(A.source_slice + edges / self.geometry.rows_per_slice(A.pixel_size) + 0.5).astype(int)
        wanted = within(range(first, max(stop, first + 1)), plan.slices)
        if not wanted:
            raise ValueError(f"--rows {scan.settings.rows} lie outside the volume: give a taller --shape")
        return wanted

    def placement(self, plan: Plan) -> Placement:
        """Height is zero in the plane of the source."""
        A = plan.projector
        thickness = self.geometry.slice_thickness(A.pixel_size)
        top = thickness * (A.source_slice - self.slices(plan).start - 0.5)
        return Placement(A.pixel_size, -thickness, top, self.scan.settings.unit or "pixel")

    def pieces(self, plan: Plan, part: range) -> list[Piece]:
        return [Piece(part, plan.rows_for(part), plan.data_for(self.survey.data, part), self._digest)]
