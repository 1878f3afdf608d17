"""The projections of a scan whose detector rows are independent slices. A row is read when it is needed."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..diagnostics import Diagnostic, collect_diagnostics
from ..io.guards import InputError
from ..tomography import ReconstructionPlan, Sinogram
from ..tomography.preprocessing import defect_map_for_rows, unresolved_faults_among
from .projections import Alignment, ChunkInput, Preprocessing, Projections
from .source import RawSlice, Scan
from .writers.base import Placement


class _Row(NamedTuple):
    number: int
    data: Sinogram  # unreduced
    digest: str
    diagnostics: list[Diagnostic]


class SliceProjections(Projections):
    """The projections of a 2D scan, or of a stack of them."""

    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        self.preprocessing = Preprocessing.of(scan)
        self.other_rows = {}
        self._panel_rows = scan.defect_rows
        self._defect_map = None
        if self.preprocessing.corrections.maps_defects and len(self._panel_rows) > 1:
            with suppress(ValueError):  # damage then costs only the rows that it touches, and each is judged alone
                self._defect_map = defect_map_for_rows(scan.frames(self._panel_rows), self.preprocessing.corrections)
        scan.unresolved_faults += self._defect_map.unresolved_faults if self._defect_map else ()

    def _read(self, row: int) -> RawSlice:
        defect_map = self._defect_map and self._defect_map.of_row(self._panel_rows.index(row))
        return replace(self.scan.read(row), defect_map=defect_map)

    @cached_property
    def _reference(self) -> _Row:
        """The middle row, or the next one tried that can be used."""
        rows = self.scan.reference_candidates()
        failures = []
        for row in rows:
            try:
                raw = self._read(row)
                with collect_diagnostics(propagate=True) as diagnostics:
                    data = self.preprocessing.integrals(raw)
                if len(rows) > 1 and not np.ptp(data.values):
                    raise ValueError(f"row {row} of {self.scan.label} is blank")
                self.scan.unresolved_faults += unresolved_faults_among(diagnostics)
                return _Row(row, data, raw.digest(), diagnostics)
            except ValueError as error:
                failures.append(error)
        raise failures[0]

    @property
    def reference_row(self) -> int:
        return self._reference.number

    def unbinned_reference_row(self) -> Sinogram:
        return self._reference.data

    def align(self, alignment: Alignment) -> None:
        self.alignment = alignment
        whole = self.scan.geometry_with(alignment.angle_fix, alignment.offset)
        preprocessing = self.preprocessing
        self.statistics = preprocessing.statistics(
            preprocessing.reduced(self.unbinned_reference_row()), preprocessing.reduced_geometry(whole)
        )
        rows = self.scan.rows
        for row in sorted({rows[len(rows) // 8], rows[-1 - len(rows) // 8]}) if len(rows) > 1 else ():
            with (
                suppress(ValueError),
                collect_diagnostics(),
            ):  # what is wrong with it is reported when it is reconstructed
                self.other_rows[row] = preprocessing.statistics(preprocessing.integrals(self._read(row)), whole)

    def linearize(self, hardening: float | None) -> None:
        self.statistics = self.statistics.linearized(hardening)

    def calibration_digest(self, row: int) -> str:
        return self.scan.read(row).digest()

    def digest(self, plan: ReconstructionPlan, name: int) -> str:
        return self.calibration_digest(name)

    def slices(self, plan: ReconstructionPlan) -> range:
        return self.scan.rows

    def placement(self, plan: ReconstructionPlan) -> Placement:
        settings = self.scan.settings
        geometry = self.scan.geometry
        step = self.scan.rows.step * (settings.row_height or geometry.bin_width) / geometry.magnification
        return Placement(
            plan.projector.pixel_size, step, 0.0, settings.unit or "pixel", self.scan.rows.start / self.scan.rows.step
        )

    def chunk_inputs(self, plan: ReconstructionPlan, chunk: range) -> list[ChunkInput]:
        return [self._piece(range(row, row + 1)) for row in chunk]

    def _piece(self, row: range) -> ChunkInput:
        if row.start == self.reference_row:
            return ChunkInput(row, row, self.statistics.data, self._reference.digest, self._reference.diagnostics)
        try:
            raw = self._read(row.start)
        except InputError as error:
            return ChunkInput(row, row, error)
        return ChunkInput(row, row, raw, raw.digest())
