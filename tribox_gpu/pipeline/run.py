"""The way from a scan to images, for slices and volumes alike."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path

from ..diagnostics import Logger
from ..io.iterates import keeping_iterate
from ..solvers.console import Bar
from ..solvers.driver import Options
from ..threads import map_in_threads
from ..tomography import smallest_plan
from .alignment import align
from .chunks import reconstruct_part
from .planning import calibrate, reconstruction_options
from .projections import Alignment, Views
from .report import Tally
from .resume import Ledger
from .slices import Slices
from .source import Scan
from .volume import Volume, panel, wanted_slices
from .workers import Workers, pick_device
from .writers.base import ONE_SOLVE, Output


def run(
    scan: Scan,
    output: Output,
    workers: Workers,
    say: Logger,
    progress: bool | None = None,
    checkpoint: Path | None = None,
) -> Tally:
    _refuse_early(scan, output, workers, checkpoint)
    views = prepare(scan, pick_device(workers.own_device), progress)
    ledger = Ledger(views, output)
    ledger.take_up_earlier_run(say)
    if scan.rows == scan.read_rows and not ledger.resumes:
        views.expect_all()
    consistency = align(views)
    recipe = calibrate(views, output, workers, checkpoint, say)
    settings = ledger.begin(recipe)
    output.open_images(views.placement(recipe.plan), recipe.shape[1:], recipe.slices)
    tally = Tally(views, consistency, recipe, settings, ledger.finished(recipe, progress))
    _solve_parts(tally, output, workers, say, progress, checkpoint)
    output.finish()
    return tally


def prepare(scan: Scan, device: str = "cpu", progress: bool | None = None) -> Views:
    """Little is read until it is asked for."""
    scan.expect_all_rows(progress)
    return Volume(scan, device, progress) if scan.settings.is_volume else Slices(scan)


def _refuse_early(scan: Scan, output: Output, workers: Workers, checkpoint: Path | None) -> None:
    """Before the scan is read, which may take long."""
    s = scan.settings
    if checkpoint and (output.resumes or not workers.are_local or not (s.is_volume or len(scan.rows) == 1)):
        raise ValueError(ONE_SOLVE)
    if not s.is_volume:
        return
    geometry = panel(scan, Alignment.given_by(s))
    plan = smallest_plan(geometry, reconstruction_options(s))
    slices = wanted_slices(scan, geometry, plan)
    if not slices:  # a sample that lies further out may yet make the volume taller
        return
    output.require_room((len(slices), *plan.projector.image_shape[1:]))
    if output.manifest() is None:  # otherwise the slabs are settled
        plan.require_memory_for(slices, s.slabs, workers.capacity()[1])


def _solve_parts(
    tally: Tally, output: Output, workers: Workers, say: Logger, progress: bool | None, checkpoint: Path | None
) -> None:
    """A part is solved whole if any of its slices is missing, so that a resumed run equals an unbroken one."""
    views = tally.views
    recipe = tally.recipe
    s = tally.settings
    solves = len(recipe.parts if recipe.plan.is_volume else recipe.slices)
    is_alone = solves == 1 and workers.are_local and not output.resumes  # then it has the console, and fails the run
    has_own_bar = is_alone or (recipe.plan.is_volume and workers.are_local)
    options = Options(method=s.method, tol=s.tol, progress=progress if has_own_bar else False, checkpoint=checkpoint)
    if s.max_iter is not None:
        options["max_iter"] = s.max_iter
    missing = [part for part in recipe.parts if tally.missing(part)]
    views.expect(recipe.plan, missing)
    read = partial(views.pieces, recipe.plan)
    # A stack's next rows are read while these are solved. A volume's next slab would need as much memory again.
    parts = map(read, missing) if recipe.plan.is_volume or is_alone else map_in_threads(read, missing, 1)
    console = keeping_iterate(output.path, say) if is_alone else nullcontext()
    with console, Bar(False if is_alone else progress, len(recipe.slices), "slice") as bar:
        bar.show(tally.done)
        for outcome in workers.map(partial(reconstruct_part, recipe, options), parts):
            tally.add(outcome)
            if outcome.error and is_alone:
                tally.announce()
                raise outcome.error
            output.put(tally.new_images(outcome), outcome.notes)
            outcome.images = None  # before the next slab needs the memory
            bar.show(tally.done)
    tally.announce()
