"""A volume, slab by slab."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import warn
from ...solvers.console import Bar
from ...tomography import Sinogram, rows_of
from ..batches import Notes
from ..ledger import Ledger
from ..report import StackReport
from ..source import Scan
from ..stores import Store
from ..workers import calibration_device, capacity, pick_device, run_batches
from .calibration import plan_volume, resume_volume, settle_weight
from .recipe import VolumeRecipe
from .views import Views, gather

Put = Callable[[int, np.ndarray, Notes], None]


@dataclass
class VolumeRun:
    recipe: VolumeRecipe
    views: Views
    report: StackReport
    projections: np.ndarray | None = None  # on the recipe's shown row, if a slab that it meets was solved
    iterations: int = 0  # the most that a slab took


def begin_run(recipe: VolumeRecipe, views: Views) -> VolumeRun:
    s = recipe.settings
    assert isinstance(s.offset, float)
    return VolumeRun(
        recipe, views, StackReport(s.weight if isinstance(s.weight, float) and not s.fbp else None, s.offset)
    )


def run_slabs(
    run: VolumeRun, put: Put, finished: dict[int, bool], client: Any, device: str, progress: bool | None
) -> None:
    """A slab is solved again if any of its slices is not in `finished`, which tells for each whether it converged."""
    recipe, report, wanted, slabs = run.recipe, run.report, run.recipe.wanted, run.recipe.slabs
    report.skipped = [wanted[index] for index in finished]
    report.unconverged = [wanted[index] for index, converged in finished.items() if not converged]
    missing = {number: [k for k in slab if k - wanted.start not in finished] for number, slab in enumerate(slabs)}

    def batches() -> Iterator[dict[int, Sinogram]]:
        for number in filter(missing.get, missing):
            yield {number: rows_of(run.views.data, recipe.rows_for(slabs[number]))}

    said: dict[str, None] = {}
    with Bar(progress, len(wanted), "slice") as bar:
        bar.show(len(finished))
        for number, outcome in run_batches(client, recipe.reconstruct, batches(), device):
            if outcome.image is None:
                report.failed |= dict.fromkeys(missing[number], outcome.error)
                continue
            outcome.notes["input"] = run.views.digest
            for k in missing[number]:
                put(k - wanted.start, outcome.image[k - slabs[number].start], outcome.notes)
            report.computed += missing[number]
            report.devices.add(outcome.notes["device"])
            report.unconverged += [] if outcome.notes["converged"] else missing[number]
            said |= dict.fromkeys(outcome.notes["warnings"])
            run.iterations = max(run.iterations, outcome.notes.get("iterations", 0))
            run.projections = run.projections if outcome.projections is None else outcome.projections
            bar.show(len(finished) + len(report.computed) + len(report.failed))
            outcome.image = None  # before the next slab needs the memory
    for message in said:
        warn(message)


def search_device(client: Any, device: str) -> str:
    """Where the caller looks for the weight."""
    return pick_device(device if client is None else calibration_device(device))


def volume_into_store(
    scan: Scan, store: Store, client: Any, device: str, force: bool, progress: bool | None, say: Callable[[str], None]
) -> VolumeRun:
    views = gather(scan)
    ledger = Ledger(scan, store, lambda row: views.digest)
    if force or (settings := ledger.resumed(say)) is None:
        recipe = plan_volume(scan, views.data, capacity(client, device), say)
        settle_weight(recipe, views.data, search_device(client, device), say)
        ledger.begin(recipe.settings, 0)
    else:
        recipe = resume_volume(scan, views.data, settings)
    store.open_images(recipe.placed, recipe.image_shape, recipe.wanted)
    run_slabs(run := begin_run(recipe, views), store.put, ledger.finished(recipe.wanted), client, device, progress)
    store.finish()
    return run
