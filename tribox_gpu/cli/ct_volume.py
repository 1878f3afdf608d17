"""tribox ct, for a scan whose rows make one volume."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

from ..io.images import write_image
from ..scans.batches import Notes, Outcome
from ..scans.source import Scan
from ..scans.stores import open_store
from ..scans.volumes.calibration import plan_volume, settle_weight
from ..scans.volumes.run import VolumeRun, begin_run, run_slabs, search_device, volume_into_store
from ..scans.volumes.views import gather, panel
from ..scans.workers import calibration_device, capacity
from ..tomography import rows_of
from ..tomography.alignment import CoarseScan
from ..tomography.survey import Survey
from .common import choose_device, keeping_iterate, say
from .ct_report import Done, Shown, fit_of, image_panels, require_one_file, summarise


def reconstruct_volume(scan: Scan, arguments: argparse.Namespace, client: Any, is_store: bool) -> Done:
    if arguments.checkpoint and (is_store or client is not None or scan.settings.fbp):
        raise ValueError("--checkpoint is for one solve into a file; a .zarr output resumes by itself")
    device = choose_device(arguments.device if client is None else calibration_device(arguments.device))
    device = device if client is None else arguments.device
    if not is_store:
        run, volume = _into_file(scan, arguments, client, device)
        return _done(run, volume.__getitem__, arguments.scan.name)
    with open_store(arguments.output, arguments.tiff_folder) as store:
        run = volume_into_store(scan, store, client, device, arguments.force, None, say)
        return _done(run, store.read, arguments.scan.name)


def _into_file(scan: Scan, arguments: argparse.Namespace, client: Any, device: str) -> tuple[VolumeRun, np.ndarray]:
    if scan.rows == scan.read_rows:  # the data can only make it larger, and may take long to read
        require_one_file(panel(scan, scan.settings).grid(scan.settings.shape, scan.settings.pixel_size)[0])
    views = gather(scan)
    recipe = plan_volume(scan, views.data, capacity(client, device), say)
    require_one_file(recipe.shape)
    is_whole = len(recipe.slabs) == 1 and client is None
    if arguments.checkpoint and not is_whole:
        raise ValueError("--checkpoint is for a volume that is solved whole; a .zarr output resumes by itself")
    settle_weight(recipe, views.data, search_device(client, device), say, arguments.checkpoint)
    run = begin_run(recipe, views)
    if is_whole:
        volume = _whole(run, arguments, device)
    else:
        volume = np.full(recipe.shape, np.nan, np.float32)
        run_slabs(run, lambda index, image, notes: volume.__setitem__(index, image), {}, client, device, None)
    write_image(arguments.output, recipe.placed(volume if len(volume) > 1 else volume[0]))
    return run, volume


def _whole(run: VolumeRun, arguments: argparse.Namespace, device: str) -> np.ndarray:
    recipe, outcome = run.recipe, Outcome(None, Notes(converged=True))
    data = rows_of(run.views.data, recipe.rows_for(recipe.wanted))
    with keeping_iterate(arguments.output):
        recipe.fill(outcome, recipe.wanted, data, device, checkpoint=arguments.checkpoint)
    run.projections, run.iterations = outcome.projections, outcome.notes.get("iterations", 0)
    run.report.computed, run.report.devices = list(recipe.wanted), {device}
    run.report.unconverged = [] if outcome.notes["converged"] else list(recipe.wanted)
    assert outcome.image is not None
    return outcome.image


def _planes(run: VolumeRun, read_slice: Callable[[int], np.ndarray]) -> list[np.ndarray]:
    """Through the middle, along each axis. The volume is read a slice at a time."""
    wanted, (rows, columns) = run.recipe.wanted, run.recipe.image_shape
    planes = [np.full(shape, np.nan) for shape in ((rows, columns), (len(wanted), columns), (len(wanted), rows))]
    for index in range(len(wanted)):
        if wanted[index] not in run.report.failed:
            image = read_slice(index)
            planes[1][index], planes[2][index] = image[rows // 2], image[:, columns // 2]
            planes[0] = image if index <= len(wanted) // 2 else planes[0]
    return planes


def _done(run: VolumeRun, read_slice: Callable[[int], np.ndarray], title: str) -> Done:
    recipe, data, report = run.recipe, run.views.data, run.report
    notes: dict[str, Any] = {"input_sha256": run.views.digest, "converged": not report.unconverged}
    if run.iterations:
        notes["iterations"] = run.iterations
        say(f"iterations: {run.iterations} ({'NOT converged' if report.unconverged else 'converged'})")
    notes |= summarise(report, "slice")
    if len(report.failed) == len(recipe.wanted):
        return Done(recipe.settings, notes, [])
    planes = _planes(run, read_slice)
    consistency = recipe.consistency or CoarseScan(Survey(data, recipe.geometry)).assess(recipe.geometry)
    shown = Shown(
        Survey(data, recipe.geometry).band(recipe.shown_row, 1).data, planes[0], run.projections, not report.unconverged
    )
    notes["fit"], residual = fit_of(shown, recipe.geometry.plane(), consistency)
    titles = (f"{title}: the middle slice", "The middle row: slices down", "The middle column: slices down")
    return Done(
        recipe.settings, notes, [*image_panels(dict(zip(titles, planes, strict=True)), recipe.settings.unit), residual]
    )
