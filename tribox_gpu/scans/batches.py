"""Reconstructing a few neighbouring slices, together where that pays."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from ..backend.arrays import to_host
from ..errors import DivergenceError, findings
from ..tomography import Sinogram
from .recipe import Recipe, solve_by
from .source import RawSlice

BATCH = 4  # slices for which the ray kernels work out their weights once
_ALIKE = 2.0  # slices solved together share step sizes and a stopping test, so their data may differ only this much
Batch = dict[int, RawSlice]


class Notes(TypedDict, total=False):
    input: str
    device: str
    converged: bool
    iterations: int
    warnings: list[str]


@dataclass
class Outcome:
    image: np.ndarray | None
    notes: Notes = field(default_factory=lambda: Notes())
    error: str = ""
    projections: np.ndarray | None = None  # of a slab, on the row that the preview shows


@contextmanager
def _noting_warnings(outcomes: list[Outcome]) -> Iterator[None]:
    with findings() as found:
        yield
    for outcome in outcomes:
        outcome.notes["warnings"] += found


@contextmanager
def by_itself(outcome: Outcome) -> Iterator[None]:
    """Work on one slice, whose failure costs no other."""
    try:
        with _noting_warnings([outcome]):
            yield
    except (ValueError, DivergenceError) as error:
        outcome.error = str(error)


def _are_alike(slices: list[Sinogram]) -> bool:
    sizes = [float(np.square(data.values, dtype=np.float64).sum()) ** 0.5 for data in slices]
    return max(sizes) <= _ALIKE * min(sizes)


def _stacked(slices: list[Sinogram]) -> Sinogram:
    values = np.stack([data.values for data in slices])
    if all(data.weights is None for data in slices):
        return Sinogram(values)
    return Sinogram(values, np.stack([np.ones_like(d.values) if d.weights is None else d.weights for d in slices]))


def _solve(recipe: Recipe, slices: list[Sinogram], device: str, outcomes: list[Outcome]) -> None:
    model = recipe.model_for(slices)
    result = solve_by(
        recipe.settings, model, _stacked(slices) if len(slices) > 1 else slices[0], device, progress=False
    )
    images = model.cropped(result.x).reshape(-1, *recipe.projector.image_shape)
    for outcome, image in zip(outcomes, images, strict=True):
        outcome.image = image
        outcome.notes.update({"converged": result.converged, "iterations": result.iterations})


def reconstruct_batch(recipe: Recipe, batch: Batch, device: str) -> dict[int, Outcome]:
    outcomes, prepared = {}, {}
    for index, raw in batch.items():
        outcomes[index] = Outcome(None, Notes(input=raw.digest(), device=device, converged=True, warnings=[]))
        with by_itself(outcomes[index]):
            prepared[index] = recipe.prepare(raw)
    slices, together = list(prepared.values()), list(outcomes.values())
    if recipe.shares_work and len(slices) == BATCH and _are_alike(slices):
        with suppress(ValueError, DivergenceError, MemoryError), _noting_warnings(together):  # then one at a time
            _solve(recipe, slices, device, together)
            prepared.clear()
    for index, data in prepared.items():
        with by_itself(outcome := outcomes[index]):
            if recipe.settings.fbp:
                outcome.image = to_host(recipe.filtered(data, device))
            else:
                _solve(recipe, [data], device, [outcome])
    return outcomes
