"""A scan whose rows are slices of their own. A row is read when it is wanted."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..diagnostics import Diagnostic, collect_diagnostics
from ..io.guards import InputError
from ..tomography import ReconstructionPlan, Sinogram
from ..tomography.preprocessing import defect_map_for_rows, unresolved_faults_among
from .projections import Alignment, Piece, Preparation, Views
from .source import RawSlice, Scan
from .writers.base import Placement


class _Row(NamedTuple):
    number: int
    data: Sinogram  # unreduced
    digest: str
    diagnostics: list[Diagnostic]


class Slices(Views):
    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        self.preparation = Preparation.of(scan)
        self.other_rows = {}
        self._panel_rows = scan.panel_rows
        self._defect_map = None
        if self.preparation.corrections.maps_defects and len(self._panel_rows) > 1:
            with suppress(ValueError):  # damage then costs only the rows that it touches, and each is judged alone
                self._defect_map = defect_map_for_rows(scan.frames(self._panel_rows), self.preparation.corrections)
        scan.unresolved_faults += self._defect_map.unresolved_faults if self._defect_map else ()

    def _read(self, row: int) -> RawSlice:
        defect_map = self._defect_map and self._defect_map.of_row(self._panel_rows.index(row))
        return replace(self.scan.read(row), defect_map=defect_map)

    @cached_property
    def _sound_row(self) -> _Row:
        """The middle one, or the next one tried that can be used."""
        rows = self.scan.middle_out()
        failures = []
        for row in rows:
            try:
                raw = self._read(row)
                with collect_diagnostics(propagate=True) as diagnostics:
                    data = self.preparation.integrals(raw)
                if len(rows) > 1 and not np.ptp(data.values):
                    raise ValueError(f"row {row} of {self.scan.label} is blank")
                self.scan.unresolved_faults += unresolved_faults_among(diagnostics)
                return _Row(row, data, raw.digest(), diagnostics)
            except ValueError as error:
                failures.append(error)
        raise failures[0]

    @property
    def shown_row(self) -> int:
        return self._sound_row.number

    def whole_row(self) -> Sinogram:
        return self._sound_row.data

    def align(self, alignment: Alignment) -> None:
        self.alignment = alignment
        whole = self.scan.geometry_with(alignment.angle_fix, alignment.offset)
        how = self.preparation
        self.statistics = how.statistics(how.reduced(self.whole_row()), how.reduced_geometry(whole))
        rows = self.scan.rows
        for row in sorted({rows[len(rows) // 8], rows[-1 - len(rows) // 8]}) if len(rows) > 1 else ():
            with suppress(ValueError), collect_diagnostics():  # what is wrong with it is said when it is reconstructed
                self.other_rows[row] = how.statistics(how.integrals(self._read(row)), whole)

    def linearize(self, hardening: float | None) -> None:
        self.statistics = self.statistics.linearized(hardening)

    def calibration_digest(self, row: int) -> str:
        return self.scan.read(row).digest()

    def digest(self, plan: ReconstructionPlan, name: int) -> str:
        return self.calibration_digest(name)

    def slices(self, plan: ReconstructionPlan) -> range:
        return self.scan.rows

    def placement(self, plan: ReconstructionPlan) -> Placement:
        s = self.scan.settings
        geometry = self.scan.geometry
        step = self.scan.rows.step * (s.row_height or geometry.bin_width) / geometry.magnification
        return Placement(
            plan.projector.pixel_size, step, 0.0, s.unit or "pixel", self.scan.rows.start / self.scan.rows.step
        )

    def pieces(self, plan: ReconstructionPlan, part: range) -> list[Piece]:
        return [self._piece(range(row, row + 1)) for row in part]

    def _piece(self, row: range) -> Piece:
        if row.start == self.shown_row:
            return Piece(row, row, self.statistics.data, self._sound_row.digest, self._sound_row.diagnostics)
        try:
            raw = self._read(row.start)
        except InputError as error:
            return Piece(row, row, error)
        return Piece(row, row, raw, raw.digest())
