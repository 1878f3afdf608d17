"""Whole scans, slice by slice."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import warn
from ..io.guards import InputError
from ..solvers.console import Bar
from .batches import BATCH, Batch, Notes, reconstruct_batch
from .calibration import calibrate
from .ledger import Ledger, as_begun
from .recipe import Recipe
from .report import StackReport
from .settings import settings_from
from .source import Scan, open_scan
from .stores import Store, open_store
from .volumes.run import volume_into_store
from .workers import calibration_device, connect, pick_device, run_batches


def run_slices(
    scan: Scan,
    recipe: Recipe,
    put: Callable[[int, np.ndarray, Notes], None],
    finished: dict[int, bool],
    client: Any,
    device: str,
    progress: bool | None,
) -> StackReport:
    """Reconstruct every slice that is not in `finished`, which tells for each whether it converged."""
    s, rows = recipe.settings, scan.rows
    report = StackReport(None if s.fbp else recipe.weight, recipe.offset, skipped=[rows[i] for i in finished])
    report.unconverged = [rows[i] for i, converged in finished.items() if not converged]

    def batches() -> Iterator[Batch]:
        """Finished slices still keep their batch company, so that a resumed run equals an unbroken one."""
        size = BATCH if recipe.shares_work else 1
        for first in range(0, len(rows), size):
            indices, batch = range(first, min(first + size, len(rows))), {}
            if all(index in finished for index in indices):
                continue
            for index in indices:
                try:
                    batch[index] = scan.read(rows[index])
                except InputError as error:
                    report.failed[rows[index]] = str(error)
            if batch:
                yield batch

    warned, example = 0, ""
    outcomes = run_batches(client, partial(reconstruct_batch, recipe), batches(), device)
    with Bar(progress, len(rows), "slice") as bar:
        bar.show(len(finished))
        for index, outcome in outcomes:
            if index in finished:
                continue
            if outcome.image is None:
                report.failed[rows[index]] = outcome.error
            else:
                put(index, outcome.image, outcome.notes)
                report.computed.append(rows[index])
                report.devices.add(outcome.notes["device"])
                if not outcome.notes["converged"]:
                    report.unconverged.append(rows[index])
                if outcome.notes["warnings"]:
                    warned, example = warned + 1, f"row {rows[index]}: {'; '.join(outcome.notes['warnings'])}"
            bar.show(len(finished) + len(report.computed) + len(report.failed))
    if warned:
        warn(f"{warned} slice(s) gave warnings, such as {example}")
    return report


def run_into_store(
    scan: Scan, store: Store, client: Any, device: str, force: bool, progress: bool | None, say: Callable[[str], None]
) -> tuple[Recipe, StackReport]:
    scan.expect_all_rows()
    ledger = Ledger(scan, store, lambda row: scan.read(row).digest())
    if force or (settings := ledger.resumed(say)) is None:
        recipe, row = calibrate(scan, pick_device(device if client is None else calibration_device(device)), say)
        ledger.begin(recipe.settings, row)
    else:
        recipe = Recipe(settings, scan.geometry_with(settings.angle_fix))
    store.open_images(partial(recipe.placed, row_step=scan.rows.step), recipe.projector.domain_shape, scan.rows)
    finished = ledger.finished(scan.rows)
    report = run_slices(scan, recipe, store.put, finished, client, device, progress)
    store.finish()
    return recipe, report


def reconstruct_stack(
    scan: Any,
    output: str | os.PathLike,
    *,
    scheduler: Any = None,
    tiff: bool = False,
    device: str = "auto",
    force: bool = False,
    progress: bool | None = None,
    **settings: Any,
) -> StackReport:
    """Reconstruct each detector row of a scan into a Zarr store, or with `tiff` into a folder of TIFF files.

    With beam="cone" or `across_slices` the rows make one volume, in as few slabs as fit in memory.
    Called again with the same input and settings it does only the missing slices. A slice that fails is left out,
    with a warning, and is listed in the report.

    Args:
        scan: A file, a TIFF folder, or an array that is read by slicing.
        scheduler: A Dask Client, or a scheduler's address. By default the slices run in this process.
        device: "auto" is a GPU wherever there is one.
        force: Start again in a store that exists.
        settings: The flags of `tribox ct`, with underscores. Angles are in degrees.
    """
    chosen = as_begun(settings_from(settings), Path(output), force)
    with open_scan(scan, chosen) as opened, connect(scheduler) as client, open_store(Path(output), tiff) as store:
        arguments = (opened, store, client, device, force, progress, lambda line: None)
        report = volume_into_store(*arguments).report if opened.settings.is_volume else run_into_store(*arguments)[1]
    for row, cause in list(report.failed.items())[:1]:
        warn(f"{len(report.failed)} slice(s) failed, such as row {row}: {cause}")
    return report
