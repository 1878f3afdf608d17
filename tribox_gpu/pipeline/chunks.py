"""All that is settled for a scan, and how a worker makes a part by it: a slab, a slice, or a few slices together."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np

from ..backend import Shape, open_backend
from ..backend.arrays import to_host
from ..diagnostics import Diagnostic, collect_diagnostics
from ..errors import DivergenceError
from ..io.guards import InputError
from ..solvers.driver import Options
from ..tomography import ReconstructionPlan, Sinogram, filled, solve_model, stacked
from ..tomography.analysis import Extent
from .config import Settings, is_named
from .projections import Alignment, Piece, Preparation
from .source import RawSlice
from .writers.base import Notes

BATCH = 4  # slices for which the ray kernels work out their weights once
_ALIKE = 2.0  # slices solved together share step sizes and a stopping test, so their data may differ only this much


@dataclass(frozen=True)
class Recipe:
    preparation: Preparation
    alignment: Alignment
    plan: ReconstructionPlan
    engine: str
    weight: float | None  # none for filtered back projection
    slices: range  # their names
    parts: list[range]  # of those, each of which is solved at once
    shown_row: int

    @property
    def shape(self) -> Shape:
        return (len(self.slices), *self.plan.projector.image_shape[-2:])

    def settings(self, asked: Settings) -> Settings:
        """Those that repeat the run with no search."""
        A = self.plan.projector
        prior = self.plan.prior
        found: dict[str, object] = asdict(self.alignment)
        found |= {"shape": A.image_shape, "pixel_size": A.pixel_size, "engine": self.engine}
        found["hardening"] = prior.hardening
        if self.weight is not None:
            found["weight"] = self.weight
        if is_named(asked.support):
            found["support"] = prior.support or "none"
        if asked.one_material:
            found |= {
                "attenuation": prior.attenuation,
                "binary_penalty": prior.binary_penalty,
                "shell_thickness": prior.shell_thickness,
            }
        if self.plan.is_volume:
            found["slabs"] = len(self.parts)
        return asked.replace(**found)


@dataclass
class Outcome:
    """Of a piece. It has images or an error."""

    slices: range
    notes: Notes = field(default_factory=lambda: Notes(converged=True, warnings=[]))
    diagnostics: list[Diagnostic] = field(default_factory=list)
    images: np.ndarray | None = None
    error: Exception | None = None
    projections: np.ndarray | None = None  # on the recipe's shown row, if the piece has that
    details: dict[str, object] = field(default_factory=dict)  # of its solve, for a record

    def add_diagnostics(self, diagnostics: Sequence[Diagnostic]) -> None:
        """Keep them for the caller, and put their messages in the notes that are stored with the slices."""
        self.diagnostics += diagnostics
        self.notes["warnings"] += [diagnostic.message for diagnostic in diagnostics]


class _Task(NamedTuple):
    piece: Piece
    data: Sinogram
    extent: Extent
    outcome: Outcome


@contextmanager
def _by_itself(outcome: Outcome) -> Iterator[None]:
    """Work on one piece, whose failure costs no other."""
    with collect_diagnostics() as diagnostics:
        try:
            yield
        except (ValueError, DivergenceError) as error:
            outcome.error = error
    outcome.add_diagnostics(diagnostics)


def _are_alike(slices: list[Sinogram]) -> bool:
    sizes = [float(np.square(data.values, dtype=np.float64).sum()) ** 0.5 for data in slices]
    return max(sizes) <= _ALIKE * min(sizes)


def _prepared(recipe: Recipe, data: Sinogram | RawSlice | InputError, device: str) -> tuple[Sinogram, Extent]:
    plan = recipe.plan
    how = recipe.preparation
    if isinstance(data, InputError):
        raise data
    if isinstance(data, Sinogram):
        return data, plan.extent
    reduced = how.reduced(how.integrals(data, device))
    statistics = how.statistics(reduced, plan.projector.geometry).linearized(plan.prior.hardening)
    return statistics.data, statistics.extent if how.corrections.repair else Extent()


def _solve(recipe: Recipe, tasks: list[_Task], options: Options, device: str) -> None:
    assert recipe.weight is not None
    widest = max((task.extent for task in tasks), key=lambda extent: extent.sort_key)
    model = recipe.plan.model_for(tasks[0].piece.slices, widest)
    data = stacked([task.data for task in tasks]) if len(tasks) > 1 else tasks[0].data
    result = solve_model(model, data, recipe.weight, options | {"device": device})
    for task in tasks:
        task.outcome.notes.update({"converged": result.converged, "iterations": result.iterations})
        task.outcome.details = {"code_path": result.code_path, "objective": result.objective}
    solved = result.x.reshape(len(tasks), *model.projector.image_shape)
    del result  # with its dual variables
    for (piece, _, _, outcome), x in zip(tasks, solved, strict=True):
        if recipe.shown_row in piece.rows:
            outcome.projections = recipe.plan.projected(model, x, recipe.shown_row, device)
        outcome.images = model.cropped(x).reshape(-1, *recipe.shape[1:])


def _reconstruct(recipe: Recipe, task: _Task, options: Options, device: str) -> None:
    piece, data, extent, outcome = task
    shape = (len(piece.slices), *recipe.shape[1:])
    if not piece.rows:  # out of sight
        outcome.images = np.zeros(shape, np.float32)
    elif recipe.weight is None:
        values = data.values if recipe.plan.is_volume else filled(data, recipe.plan.projector.geometry.angles)
        with open_backend(device, np.float32) as be:
            images = recipe.plan.filtered(be, piece.slices, values, extent, options.get("progress"))
            outcome.images = to_host(images).reshape(shape)
    else:
        _solve(recipe, [task], options, device)


def reconstruct_part(recipe: Recipe, options: Options, pieces: list[Piece], device: str) -> list[Outcome]:
    outcomes = [Outcome(piece.slices) for piece in pieces]
    tasks = []
    for piece, outcome in zip(pieces, outcomes, strict=True):
        with _by_itself(outcome):
            outcome.notes.update({"input": piece.digest, "device": device})
            outcome.add_diagnostics(piece.diagnostics)
            tasks.append(_Task(piece, *_prepared(recipe, piece.data, device), outcome))
    if len(tasks) == BATCH and _are_alike([task.data for task in tasks]):
        with (
            suppress(ValueError, DivergenceError, MemoryError),
            collect_diagnostics() as diagnostics,
        ):  # then one at a time
            _solve(recipe, tasks, options, device)
            for outcome in outcomes:
                outcome.add_diagnostics(diagnostics)
            return outcomes
    for task in tasks:
        with _by_itself(task.outcome):
            _reconstruct(recipe, task, options, device)
    return outcomes
