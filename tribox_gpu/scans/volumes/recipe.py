"""From prepared views to a slab of the volume, by settings that all slabs share."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ...backend import Shape, open_backend
from ...backend.arrays import to_host
from ...io.images import Image
from ...solvers.primal_dual.subset_method import volume_elements
from ...tomography import Panel, Sinogram
from ...tomography.alignment import Consistency
from ...tomography.analytic import fdk, rows_for_fdk
from ...tomography.projectors import Projector, cut_up, within
from ...tomography.survey import Extent
from ...tomography.tv import VolumeModel
from ..batches import Notes, Outcome, by_itself
from ..knowledge import load_support, model_of
from ..recipe import solve_by
from ..settings import Settings

_USABLE = 0.8  # of the free memory


class VolumeRecipe:
    """It can be sent to a worker. `rows` are the edges of the detector rows whose slices are wanted, if not all are."""

    def __init__(
        self, settings: Settings, geometry: Panel, extent: Extent, rows: np.ndarray | None, shown: int
    ) -> None:
        self.settings, self.geometry, self.extent, self.shown_row = settings, geometry, extent, shown
        self.consistency: Consistency | None = None
        self.projector = A = Projector(geometry, settings.shape, settings.pixel_size, settings.engine)
        self.support = load_support(settings.support)
        self.image_shape, self.wanted = A.image_shape[1:], range(A.image_shape[0])
        if rows is not None:
            first, stop = np.floor(
                A.source_slice + (rows - geometry.source_row) / geometry.rows_per_slice(A.pixel_size) + 0.5
            )
            self.wanted = within(range(int(first), int(max(stop, first + 1))), self.wanted)
        if not self.wanted:
            raise ValueError(f"--rows {settings.rows} lie outside the volume: give a taller --shape")

    @cached_property
    def volume(self) -> VolumeModel:
        return VolumeModel(model_of(self.settings, self.projector, self.support).holding(self.extent), self.extent)

    @property
    def shape(self) -> Shape:
        return (len(self.wanted), *self.image_shape)

    @property
    def slabs(self) -> list[range]:
        return cut_up(self.wanted, self.settings.slabs or 1)

    def rows_for(self, slices: range) -> range:
        return rows_for_fdk(self.projector, slices) if self.settings.fbp else self.volume.slab(slices).rows

    def bytes_for(self, slices: range) -> float:
        if self.settings.fbp:  # the views are filtered a few at a time
            data = len(self.rows_for(slices)) * self.geometry.bins * (self.geometry.angles.size + 250)
            return 4.0 * (len(slices) * math.prod(self.image_shape) + data)
        return 4.0 * volume_elements(*self.volume.sizes(self.volume.slab(slices)))

    def fewest_slabs(self, workers: int, memory: int) -> int:
        count = min(workers, len(self.wanted))
        while (needed := max(map(self.bytes_for, cut_up(self.wanted, count)))) > _USABLE * memory:
            if count == len(self.wanted):
                raise MemoryError(
                    f"even one slice, with all that its rays meet, needs about {needed / 1e9:.3g} GB, but "
                    f"{memory / 1e9:.3g} GB is free: use --bin, --views or --fbp"
                )
            count = min(count + 1 + count // 16, len(self.wanted))
        return count

    def reconstruct(self, batch: dict[int, Sinogram], device: str) -> dict[int, Outcome]:
        """For each slab's number, the data on its `rows_for`."""
        outcomes = {}
        for number, data in batch.items():
            outcomes[number] = outcome = Outcome(None, Notes(device=device, converged=True, warnings=[]))
            with by_itself(outcome):
                self.fill(outcome, self.slabs[number], data, device, progress=False)
        return outcomes

    def fill(self, outcome: Outcome, slices: range, data: Sinogram, device: str, **options: Any) -> None:
        if not data.values.size:  # out of sight
            outcome.image = np.zeros((len(slices), *self.image_shape), np.float32)
            return
        if self.settings.fbp:
            with open_backend(device, np.float32) as be:
                outcome.image = to_host(fdk(be, data.values, self.projector, slices, "ramp", self.extent))
            return
        model = self.volume.model_of(slab := self.volume.slab(slices))
        result = solve_by(self.settings, model, data, device, **options)
        outcome.notes.update({"converged": result.converged, "iterations": result.iterations})
        x = result.x
        del result  # with its dual variables
        if self.shown_row in slab.rows:
            A, row = model.projector, range(self.shown_row, self.shown_row + 1)
            one_row = Projector(self.geometry.cropped(row), A.image_shape, A.pixel_size).with_source_at(A.source_slice)
            with open_backend(device, np.float32) as be:
                outcome.projections = to_host(one_row(be.array(x)))[:, 0]
        outcome.image = model.cropped(x)

    def placed(self, values: np.ndarray) -> Image:
        """The wanted slices, or one of them. The axis is z, which points up, and is zero in the plane of the source."""
        size, (rows, columns) = self.projector.pixel_size, self.image_shape
        thickness = self.geometry.slice_thickness(size)
        axes = [[0, -size, 0, 0], [size, 0, 0, 0]]
        axes.insert(2 if values.ndim == 2 else 0, [0, 0, -thickness, 0])
        top = thickness * (self.projector.source_slice - self.wanted.start - 0.5)
        corner = [-size * (columns - 1) / 2, size * (rows - 1) / 2, top, 1]
        return Image(values, np.array([*axes, corner], float).T, self.settings.unit or "pixel")
