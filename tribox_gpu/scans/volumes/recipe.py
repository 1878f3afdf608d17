"""From prepared views to a slab of the volume, by settings that all slabs share."""

from typing import Any

import numpy as np

from ...backend import Shape, open_backend
from ...backend.arrays import to_host
from ...io.images import Image
from ...tomography import Panel, Plan, Sinogram
from ...tomography.alignment import Consistency
from ...tomography.projectors import cut_up, within
from ..batches import Notes, Outcome, by_itself
from ..recipe import solve_by
from ..settings import Settings


class VolumeRecipe:
    """It can be sent to a worker. `rows` are the edges of the detector rows whose slices are wanted, if not all are."""

    def __init__(self, settings: Settings, geometry: Panel, plan: Plan, rows: np.ndarray | None, shown: int) -> None:
        self.settings, self.geometry, self.plan, self.shown_row = settings, geometry, plan, shown
        self.consistency: Consistency | None = None
        self.projector = A = plan.projector
        self.image_shape, self.wanted = A.image_shape[1:], range(A.image_shape[0])
        if rows is not None:
            first, stop = np.floor(
                A.source_slice + (rows - geometry.source_row) / geometry.rows_per_slice(A.pixel_size) + 0.5
            )
            self.wanted = within(range(int(first), int(max(stop, first + 1))), self.wanted)
        if not self.wanted:
            raise ValueError(f"--rows {settings.rows} lie outside the volume: give a taller --shape")

    @property
    def shape(self) -> Shape:
        return (len(self.wanted), *self.image_shape)

    @property
    def slabs(self) -> list[range]:
        return cut_up(self.wanted, self.settings.slabs or 1)

    def rows_for(self, slices: range) -> range:
        return self.plan.rows_for(slices)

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
                outcome.image = to_host(self.plan.filtered(be, slices, data.values, self.plan.extent))
            return
        model = self.plan.model_for(slices, self.plan.extent)
        result = solve_by(self.settings, model, data, device, **options)
        outcome.notes.update({"converged": result.converged, "iterations": result.iterations})
        x = result.x
        del result  # with its dual variables
        if self.shown_row in self.rows_for(slices):
            outcome.projections = self.plan.projected(model, x, self.shown_row, device)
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
