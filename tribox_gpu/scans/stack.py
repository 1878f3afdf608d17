"""Whole scans, slice by slice."""

import hashlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import warn
from ..io.guards import InputError
from ..solvers.console import Bar
from .batches import BATCH, Batch, Notes
from .calibration import calibrate
from .recipe import Recipe, load_support
from .settings import Settings, settings_from
from .source import Scan, open_scan
from .stores import Store, open_store, stored_format
from .workers import calibration_device, connect, in_process, on_cluster, pick_device

_RESOLVED = ("angle_fix", "offset", "weight", "shape", "pixel_size", "engine")


@dataclass
class StackReport:
    """What a run over a stack did. Slices are named by their detector rows."""

    weight: float | None
    offset: float
    computed: list[int] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)  # finished by an earlier run
    failed: dict[int, str] = field(default_factory=dict)  # with the cause
    unconverged: list[int] = field(default_factory=list)
    devices: set[str] = field(default_factory=set)


def _asked(scan: Scan) -> dict[str, Any]:
    """All that decides the images but the measured values, in a form that does not depend on where files are."""
    support = load_support(scan.settings.support)
    arrays = {"angles": scan.geometry.angles, "support": None if isinstance(support, str) else support}
    hashes = {
        name: hashlib.sha256(np.asarray(a, "<f8").tobytes()).hexdigest() for name, a in arrays.items() if a is not None
    }
    rows = f"{scan.rows.start}:{scan.rows.stop}:{scan.rows.step}"
    asked = scan.settings.replace(flat=None, dark=None, array=None, rows=rows, **hashes).plain()
    defaults = Settings().plain()  # left out, so that a setting added later does not orphan a store
    return {name: value for name, value in asked.items() if value != defaults.get(name)} | {"bins": scan.geometry.bins}


def as_begun(settings: Settings, output: Path, force: bool) -> Settings:
    """A store that the first release began is finished in the same way."""
    return settings.replace(edition=1) if not force and stored_format(output) == 1 else settings


def _refusal(store: Store, what: str) -> InputError:
    return InputError(f"{store.path} was made from {what}: name another output, or start again with --force")


def _recipe_for(scan: Scan, store: Store, force: bool, device: str, say: Callable[[str], None]) -> Recipe:
    asked = _asked(scan) | {"store": type(store).__name__}
    if force or (manifest := store.manifest()) is None:
        recipe, row = calibrate(scan, device, say)
        resolved = {name: value for name, value in recipe.settings.plain().items() if name in _RESOLVED}
        store.begin({"asked": asked, "resolved": resolved, "calibration": [row, scan.read(row).digest()]})
        return recipe
    stored, found = manifest["asked"], manifest["resolved"]  # a run's record asks for the values that it found
    differing = (
        key for key in asked | stored if asked.get(key) not in (stored.get(key), found.get(key, stored.get(key)))
    )
    if changed := sorted(differing):
        raise _refusal(store, f"other settings ({', '.join(changed)})")
    row, digest = manifest["calibration"]
    if scan.read(row).digest() != digest:
        raise _refusal(store, f"other input (row {row} differs)")
    say("resuming with offset {offset:g} and weight {weight}".format(**manifest["resolved"]))
    settings = scan.settings.replace(**manifest["resolved"])
    return Recipe(settings, scan.geometry_with(settings.angle_fix))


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
    outcomes = (
        in_process(recipe, batches(), device) if client is None else on_cluster(client, recipe, batches(), device)
    )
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
    recipe = _recipe_for(scan, store, force, pick_device(device if client is None else calibration_device(device)), say)
    store.open_images(recipe, scan.rows)
    finished = {}
    for index, row in enumerate(scan.rows):
        if notes := store.finished(index):
            if notes["input"] != scan.read(row).digest():
                raise _refusal(store, f"other input (row {row} differs)")
            finished[index] = notes["converged"]
    return recipe, run_slices(scan, recipe, store.put, finished, client, device, progress)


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
        report = run_into_store(opened, store, client, device, force, progress, lambda line: None)[1]
    for row, cause in list(report.failed.items())[:1]:
        warn(f"{len(report.failed)} slice(s) failed, such as row {row}: {cause}")
    return report
