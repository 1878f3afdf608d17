"""tribox ct."""

import argparse
import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.arrays import to_host
from ..errors import findings
from ..files import require_writable
from ..io.guards import suffix
from ..io.images import NIFTI, require_output, write_image
from ..io.preview import save_preview
from ..io.tiff import TIFF
from ..scans.calibration import calibrate
from ..scans.ledger import as_begun
from ..scans.recipe import Recipe, solve_by
from ..scans.report import StackReport
from ..scans.settings import Settings, load_settings, save_record, settings_from
from ..scans.source import Scan, open_scan
from ..scans.stack import run_into_store, run_slices
from ..scans.stores import open_store
from ..scans.workers import calibration_device, connect
from ..solvers.checkpoint import is_from_first_release
from ..version import __version__
from .common import add_checkpoint, add_output, choose_device, keeping_iterate, literal, numbers, report_iterations, say
from .ct_report import Done, Shown, judge, require_one_file, summarise
from .ct_volume import reconstruct_volume

SOME_SLICES_FAILED = 3
Reader = Callable[[int], np.ndarray]  # of a finished slice


def register(commands: Any) -> None:
    parser = commands.add_parser("ct", help="reconstruct a scanner's file")
    parser.add_argument(
        "scan",
        nargs="?",
        type=Path,
        help="HDF5, MATLAB, TIFF, Zarr, npy, npz, a folder of images, .xtekct or SkyScan .log",
    )
    add_output(parser, "a .tif, .npy or .nii file, or a .zarr or .ome.zarr store for many slices")
    parser.add_argument(
        "--tiff-folder", action="store_true", help="make the output a folder with a TIFF for each slice"
    )
    parser.add_argument(
        "--settings", "--geometry", type=Path, help="a TOML file with any of the flags below, or a record"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run the slices on this Dask scheduler's workers")
    add_checkpoint(parser)
    groups: dict[str, Any] = {}
    for item in dataclasses.fields(Settings):
        kind, title = item.metadata["kind"], item.metadata["group"]
        options: dict[str, Any] = {
            "type": numbers if item.name == "shape" else kind if kind in (int, float, str) else literal
        }
        if kind is bool:
            options = {"action": argparse.BooleanOptionalAction}
        elif isinstance(kind, tuple):
            options = {"choices": kind}
        group = groups[title] = groups.get(title) or parser.add_argument_group(title)
        group.add_argument(f"--{item.name.replace('_', '-')}", help=item.metadata["help"], **options)
    parser.set_defaults(run=run)


def _settings(arguments: argparse.Namespace) -> tuple[Path, Settings]:
    given = {} if arguments.settings is None else load_settings(arguments.settings)
    names = ["scan", *(item.name for item in dataclasses.fields(Settings))]
    given |= {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if "scan" not in given:
        raise ValueError("name the scan: tribox ct SCAN -o image.tif")
    return Path(given.pop("scan")), settings_from(given)


def run(arguments: argparse.Namespace) -> int:
    started = time.perf_counter()
    path, settings = _settings(arguments)
    arguments.scan = path
    output: Path = arguments.output
    is_store = arguments.tiff_folder or suffix(output) == ".zarr"
    preview, record = (output.with_name(f"{output.name}.{ending}") for ending in ("png", "toml"))
    if output.resolve() == path.resolve():
        raise ValueError(f"the output would replace the scan, {path}")
    if not is_store:
        require_output(output, 2, arguments.force, (*TIFF, ".npy", *NIFTI))
    for extra in (preview, record):
        require_writable(extra, replace=arguments.force or (is_store and output.exists()))
    if arguments.checkpoint:
        require_writable(arguments.checkpoint, replace=True)

    if is_store:
        settings = as_begun(settings, output, arguments.force)
    if is_from_first_release(arguments.checkpoint):
        settings = settings.replace(edition=1)

    with findings(aloud=True) as said, open_scan(path, settings) as scan, connect(arguments.scheduler) as client:
        work = reconstruct_volume if scan.settings.is_volume else _reconstruct_slices
        settings, notes, panels = work(scan, arguments, client, is_store)
        if panels:
            say(f"fit: {notes['fit']}")
            save_preview(preview, panels)
    if settings.one_material and not settings.fbp:
        notes["convex"] = settings.push is False
    save_record(record, path, settings, {"tribox_gpu": __version__, **notes, "warnings": list(dict.fromkeys(said))})
    say(f"time: {time.perf_counter() - started:.2f} s, from reading the scan to writing the files")
    say(f"wrote {', '.join(str(name) for name in (output, preview, record) if name.exists())}")
    return SOME_SLICES_FAILED if notes.get("failed") else 0


def _reconstruct_slices(scan: Scan, arguments: argparse.Namespace, client: Any, is_store: bool) -> Done:
    alone = len(scan.rows) == 1 and not is_store and client is None
    if arguments.checkpoint and not alone:
        raise ValueError("--checkpoint is for one slice (--rows N); a .zarr output resumes by itself")
    device = choose_device(arguments.device if client is None else calibration_device(arguments.device))
    if alone:
        recipe, shown, notes = _one_slice(scan, arguments, device)
    else:
        work = _into_store if is_store else _into_file
        recipe, read_slice, outcome = work(scan, arguments, client, device if client is None else arguments.device)
        shown, notes = _middle(scan, recipe, read_slice, outcome), summarise(outcome)
    if shown is None:
        return Done(recipe.settings, notes, [])
    notes["fit"], panels = judge(recipe, shown, arguments.scan.name)
    return Done(recipe.settings, notes, panels)


def _one_slice(scan: Scan, arguments: argparse.Namespace, device: str) -> tuple[Recipe, Shown | None, dict[str, Any]]:
    recipe, row = calibrate(scan, device, say, arguments.checkpoint)
    data = recipe.prepare(raw := scan.read(row))
    notes: dict[str, Any] = {"device": device, "input_sha256": raw.digest()}
    if recipe.settings.fbp:
        shown = Shown(data, to_host(recipe.filtered(data, device)))
    else:
        model = recipe.model_for([data])
        with keeping_iterate(arguments.output):
            result = solve_by(recipe.settings, model, data, device, checkpoint=arguments.checkpoint)
        say(f"engine: {result.engine}")
        report_iterations(result)
        shown = Shown(data, model.cropped(result.x), model.projector(result.x), result.converged)
        notes |= {name: getattr(result, name) for name in ("code_path", "converged", "iterations", "objective")}
    write_image(arguments.output, recipe.placed(shown.image))
    return recipe, shown, notes


def _middle(scan: Scan, recipe: Recipe, read_slice: Reader, outcome: StackReport) -> Shown | None:
    """The sound slice nearest to the middle."""
    sound = (i for i, row in enumerate(scan.rows) if row not in outcome.failed)
    if (index := min(sound, key=lambda i: abs(i - len(scan.rows) // 2), default=None)) is None:
        return None
    row, image = scan.rows[index], read_slice(index)
    with findings():  # the slice has had its say
        data = recipe.prepare(scan.read(row))
        is_whole = not recipe.settings.fbp and not recipe.model_for([data]).has_margins
    return Shown(data, image, recipe.projector(image) if is_whole else None, row not in outcome.unconverged)


def _into_store(
    scan: Scan, arguments: argparse.Namespace, client: Any, device: str
) -> tuple[Recipe, Reader, StackReport]:
    with open_store(arguments.output, arguments.tiff_folder) as store:
        recipe, outcome = run_into_store(scan, store, client, device, arguments.force, None, say)
        return recipe, store.read, outcome


def _into_file(
    scan: Scan, arguments: argparse.Namespace, client: Any, device: str
) -> tuple[Recipe, Reader, StackReport]:
    scan.expect_all_rows()
    recipe = calibrate(scan, device if client is None else calibration_device(device), say)[0]
    shape = (len(scan.rows), *recipe.projector.domain_shape)
    require_one_file(shape)
    volume = np.full(shape, np.nan, np.float32)
    outcome = run_slices(
        scan, recipe, lambda index, image, notes: volume.__setitem__(index, image), {}, client, device, None
    )
    write_image(arguments.output, recipe.placed(volume if len(volume) > 1 else volume[0], scan.rows.step))
    return recipe, volume.__getitem__, outcome
