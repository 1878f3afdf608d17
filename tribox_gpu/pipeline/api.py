"""read_scan and reconstruct_stack."""

import os
from pathlib import Path

from ..diagnostics import records_diagnostics, warn
from ..tomography import Geometry, Sinogram
from ..tomography.priors import PriorOptions, fit_prior
from .alignment import align
from .config import settings_from
from .distributed import Client, open_workers
from .report import StackReport
from .resume import as_begun
from .run import prepare, run
from .source import Source, open_scan
from .volume import Volume
from .writers.stores import open_store


def read_scan(path: Source, **settings: object) -> tuple[Sinogram, Geometry]:
    """One prepared slice of a scanner's file, and its geometry: the arguments of `reconstruct_ct` and `fbp`.

    The keywords are the reading, geometry and preparation flags of `tribox ct`, so angles are in degrees.
    `rows` picks the detector row; the default is the middle one. It repairs and warns as the command does.
    A cone comes whole, or with the rows asked for, and straightened if its axis leans.
    """
    with open_scan(path, settings_from(settings)) as scan:
        s = scan.settings
        if not s.is_volume:
            middle = scan.middle_out()[0]
            scan.rows = scan.read_rows = range(middle, middle + 1)
        views = prepare(scan)
        if scan.rows == scan.read_rows:
            views.expect_all()
        align(views)
        views.linearize(fit_prior(views.statistics, PriorOptions(hardening=s.hardening)).hardening)
        geometry = views.statistics.geometry
        if not isinstance(views, Volume) or scan.rows == scan.read_rows:
            return views.statistics.data, geometry
        geometry = views.geometry
        first = min(scan.rows.start // s.bin, geometry.rows - 1)
        rows = range(first, min(-(-scan.rows.stop // s.bin), geometry.rows))
        views.prepare(views.statistics.source_of(rows))
        return views.statistics.rows(rows), geometry.cropped(rows)


@records_diagnostics
def reconstruct_stack(
    scan: Source,
    output: str | os.PathLike,
    *,
    scheduler: str | Client | None = None,
    tiff: bool = False,
    device: str = "auto",
    force: bool = False,
    progress: bool | None = None,
    **settings: object,
) -> StackReport:
    """Reconstruct each detector row of a scan into a Zarr store, or with `tiff` into a folder of TIFF files.

    With beam="cone" or `across_slices` the rows make one volume, in as few slabs as fit in memory.
    Called again with the same input and settings it does only the missing slices. A slice that fails is left out,
    with a warning, and is listed in the report.

    Args:
        scan: A file, a TIFF folder, or an array that is read by slicing.
        scheduler: A Dask Client, or a scheduler's address. By default the slices run in this process.
        device: "auto" is a GPU wherever there is one. "cuda:all" is every GPU of this machine.
        force: Start again in a store that exists.
        settings: The flags of `tribox ct`, with underscores. Angles are in degrees.
    """
    path = Path(output)
    asked = as_begun(settings_from(settings), None if force else path)
    with (
        open_scan(scan, asked) as opened,
        open_workers(scheduler, device) as workers,
        open_store(path, tiff, force) as store,
    ):
        report = run(opened, store, workers, lambda line: None, progress).report
    for row, cause in list(report.failed.items())[:1]:
        warn(
            "slices_failed",
            f"{len(report.failed)} slice(s) failed, such as row {row}: {cause}",
            rows=sorted(report.failed),
        )
    return report
