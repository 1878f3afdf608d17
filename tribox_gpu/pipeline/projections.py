"""A scan's data on their way to a solve: what a stack of slices and a volume both offer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..backend import open_backend
from ..backend.arrays import require_finite
from ..diagnostics import Diagnostic
from ..io.guards import InputError
from ..tomography import AnyGeometry, Geometry, ReconstructionPlan, Sinogram, on_host
from ..tomography.analysis import SinogramStatistics
from ..tomography.preprocessing import (
    CorrectionOptions,
    bin_detector,
    frames_in_memory,
    integrals_of,
    select_views,
    suppress_rings,
    view_indices,
)
from .config import Settings, as_slice
from .source import RawSlice, Scan
from .writers.base import Placement


@dataclass(frozen=True)
class Alignment:
    """Offsets are in unbinned pixels. Only a volume has the rest."""

    angle_fix: str = "none"
    offset: float = 0.0
    row_offset: float | None = None
    tilt: float | None = None
    slant: float | None = None
    drift: tuple[float, ...] | None = None
    shifts: str | None = None

    @classmethod
    def given_by(cls, s: Settings) -> "Alignment":
        """With nothing in place of what is still to be found."""
        fix = "none" if s.angle_fix == "auto" else s.angle_fix
        offset = s.offset if isinstance(s.offset, float) else 0.0
        tilt = s.tilt if isinstance(s.tilt, float) else 0.0
        if not s.is_volume:
            return cls(fix, offset)
        drift = tuple(map(float, s.drift or ()))
        return cls(fix, offset, s.row_offset, tilt, s.slant, drift, "none" if s.shifts == "auto" else s.shifts)


@dataclass(frozen=True)
class Preparation:
    """What is done to every row. It can be sent to a worker."""

    geometry: Geometry  # of a row as it is read
    are_counts: bool
    air_bins: int | None
    statistical: bool
    corrections: CorrectionOptions
    rings: int | None
    views: np.ndarray  # that are kept
    binning: int
    robust: bool  # the test for truncation: see `measure_extent`

    @classmethod
    def of(cls, scan: Scan) -> "Preparation":
        s = scan.settings
        wanted = as_slice(s.views, "views") if isinstance(s.views, str) else s.views
        views = view_indices(slice(None) if wanted is None else wanted, scan.geometry.angles.size)
        corrections = CorrectionOptions(s.repairs, s.repairs_panel, s.air_bins is not None)
        return cls(
            scan.geometry,
            s.data == "counts",
            s.air_bins,
            s.statistical,
            corrections,
            s.rings,
            views,
            s.bin,
            s.behaviour.detects_truncation_robustly,
        )

    def integrals(self, raw: RawSlice, device: str = "cpu") -> Sinogram:
        """With all views and bins, on that device."""
        if not self.corrections.repair:
            require_finite(raw.values, "the scan")
        flat = None if raw.flat is None else np.atleast_2d(raw.flat)[:, None]
        dark = None if raw.dark is None else np.atleast_2d(raw.dark)[:, None]
        frames = frames_in_memory(raw.values[:, None], flat, dark, self.are_counts)
        with open_backend(device, np.float32) as be:
            corrections = replace(self.corrections, defect_map=raw.defect_map)
            return integrals_of(be, frames, self.air_bins, self.statistical, corrections).reshaped(raw.values.shape)

    def reduced(self, data: Sinogram) -> Sinogram:
        """On the host."""
        geometry = self.geometry
        if self.rings:
            data = suppress_rings(data, self.rings)
        if not np.array_equal(self.views, np.arange(geometry.angles.size)):
            data, geometry = select_views(data, geometry, self.views)
        return on_host(bin_detector(data, geometry, self.binning)[0] if self.binning > 1 else data)

    def statistics(self, data: Sinogram, geometry: Geometry) -> SinogramStatistics:
        return SinogramStatistics(data, geometry, self.robust)

    def reduced_geometry(self, geometry: AnyGeometry) -> AnyGeometry:
        return geometry.of_views(self.views).binned(self.binning)


@dataclass(frozen=True)
class Piece:
    """A slice or a slab, for a worker. Slices are named by their detector rows, or in a volume by their place."""

    slices: range
    rows: range  # of the detector
    data: Sinogram | RawSlice | InputError  # prepared, or as read, or why it could not be
    digest: str = ""  # of what was read
    diagnostics: Sequence[Diagnostic] = ()  # from its preprocessing, if that is done


class Views(Protocol):
    scan: Scan
    preparation: Preparation
    alignment: Alignment
    statistics: SinogramStatistics  # of what the plan is made from, as it is aligned so far
    other_rows: dict[int, SinogramStatistics]  # of a stack, unreduced

    @property
    def shown_row(self) -> int:
        """The one on which the fit is checked."""

    def whole_row(self) -> Sinogram:
        """That row with all its views and bins, which tells the angles and the offset."""

    def calibration_digest(self, row: int) -> str:
        """Of enough of the input to tell another scan at once. `row` is the shown one."""

    def digest(self, plan: ReconstructionPlan, name: int) -> str:
        """Of the input on which that slice depends."""

    def hash_by_rows(self) -> None:
        """From now on the digests are those that such a store holds."""
        return None

    def expect_all(self) -> None:
        """All of the scan will be wanted."""
        return None

    def expect(self, plan: ReconstructionPlan, parts: list[range]) -> None:
        """These will be."""
        return None

    def align(self, alignment: Alignment) -> None: ...
    def linearize(self, hardening: float | None) -> None: ...
    def slices(self, plan: ReconstructionPlan) -> range: ...
    def placement(self, plan: ReconstructionPlan) -> Placement: ...
    def pieces(self, plan: ReconstructionPlan, part: range) -> list[Piece]: ...
