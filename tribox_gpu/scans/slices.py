"""A scan whose rows are slices of their own. A row is read when it is wanted."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import findings
from ..io.guards import InputError
from ..tomography import Plan, Sinogram
from ..tomography.survey import Survey
from .outputs.base import Placement
from .source import Scan
from .views import Alignment, Piece, Preparation, Views


class _Row(NamedTuple):
    number: int
    data: Sinogram  # unreduced
    digest: str
    found: list[str]


class Slices(Views):
    def __init__(self, scan: Scan) -> None:
        self.scan, self.preparation, self.other_rows = scan, Preparation.of(scan), {}

    @cached_property
    def _sound_row(self) -> _Row:
        """The middle one, or the next one tried that can be used."""
        rows, failures = self.scan.middle_out(), []
        for row in rows:
            try:
                raw = self.scan.read(row)
                with findings(aloud=True) as found:
                    data = self.preparation.integrals(raw)
                if len(rows) > 1 and not np.ptp(data.values):
                    raise ValueError(f"row {row} of {self.scan.label} is blank")
                return _Row(row, data, raw.digest(), found)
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
        self.survey = Survey(self.preparation.reduced(self.whole_row()), self.preparation.reduced_geometry(whole))
        rows = self.scan.rows
        for row in sorted({rows[len(rows) // 8], rows[-1 - len(rows) // 8]}) if len(rows) > 1 else ():
            with suppress(ValueError), findings():  # what is wrong with it is said when it is reconstructed
                self.other_rows[row] = Survey(self.preparation.integrals(self.scan.read(row)), whole)

    def straighten(self, hardening: float | None) -> None:
        self.survey = self.survey.straightened(hardening)

    def calibration_digest(self, row: int) -> str:
        return self.scan.read(row).digest()

    def digest(self, plan: Plan, name: int) -> str:
        return self.calibration_digest(name)

    def slices(self, plan: Plan) -> range:
        return self.scan.rows

    def placement(self, plan: Plan) -> Placement:
        s, geometry = self.scan.settings, self.scan.geometry
        step = self.scan.rows.step * (s.row_height or geometry.bin_width) / geometry.magnification
        return Placement(
            plan.projector.pixel_size, step, 0.0, s.unit or "pixel", self.scan.rows.start / self.scan.rows.step
        )

    def pieces(self, plan: Plan, part: range) -> list[Piece]:
        return [self._piece(range(row, row + 1)) for row in part]

    def _piece(self, row: range) -> Piece:
        if row.start == self.shown_row:
            return Piece(row, row, self.survey.data, self._sound_row.digest, self._sound_row.found)
        try:
            raw = self.scan.read(row.start)
        except InputError as error:
            return Piece(row, row, error)
        return Piece(row, row, raw, raw.digest())
