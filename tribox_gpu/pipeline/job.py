"""A run from a file to files, with a preview and a record: all that `tribox ct` does."""

import itertools
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from ..diagnostics import Logger, collect_diagnostics, warn
from ..files import require_writable
from ..io.guards import suffix
from ..io.images import NIFTI, require_output
from ..io.preview import save_preview
from ..io.tiff import TIFF
from ..version import __version__
from .config import Settings, save_record
from .preview import judge
from .report import StackReport, Tally
from .resume import as_begun
from .run import run
from .source import open_scan
from .workers import Workers
from .writers.base import OneFile, Output
from .writers.stores import open_store


@dataclass
class Job:
    scan: Path
    settings: Settings
    output: Path
    tiff_folder: bool
    force: bool
    checkpoint: Path | None

    def __post_init__(self) -> None:
        """Refuses an output that could not be written, before any work."""
        self.is_store = self.tiff_folder or suffix(self.output) == ".zarr"
        self.preview = self.output.with_name(f"{self.output.name}.png")
        self.record = self.output.with_name(f"{self.output.name}.toml")
        if self.output.resolve() == self.scan.resolve():
            raise ValueError(f"the output would replace the scan, {self.scan}")
        if not self.is_store:
            require_output(self.output, 2, self.force, (*TIFF, ".npy", *NIFTI))
        for extra in (self.preview, self.record):
            require_writable(extra, replace=self.force or (self.is_store and self.output.exists()))
        if self.checkpoint:
            require_writable(self.checkpoint, replace=True)

    def _open_output(self) -> AbstractContextManager[Output]:
        if self.is_store:
            return open_store(self.output, self.tiff_folder, self.force)
        return nullcontext(OneFile(self.output))

    def run(self, workers: Workers, say: Logger) -> StackReport:
        asked = as_begun(self.settings, self.output if self.is_store and not self.force else None, self.checkpoint)
        with (
            collect_diagnostics(propagate=True) as diagnostics,
            open_scan(self.scan, asked) as scan,
            self._open_output() as output,
        ):
            for line in scan.assumed:
                say(f"assumed: {line}")
            tally = run(scan, output, workers, say, checkpoint=self.checkpoint)
            result: dict[str, object] = {"tribox_gpu": __version__, **_summary(tally, output, say)}
            result |= {"assumed": scan.assumed} if scan.assumed else {}
            if len(tally.report.failed) < len(tally.recipe.slices):
                result["fit"], panels = judge(tally, output, self.scan.name)
                say(f"fit: {result['fit']}")
                save_preview(self.preview, panels)
        result["warnings"] = list(dict.fromkeys(diagnostic.message for diagnostic in diagnostics))
        save_record(self.record, Path(scan.label), tally.settings, result)
        return tally.report


def _summary(tally: Tally, output: Output, say: Logger) -> dict[str, object]:
    """Says what was done, and returns that for the record."""
    report = tally.report
    recipe = tally.recipe
    result: dict[str, object] = {"converged": not report.unconverged}
    result |= {"failed": sorted(report.failed), "unconverged": sorted(report.unconverged)}
    if recipe.plan.is_volume or len(recipe.slices) == 1:
        result["input_sha256"] = tally.views.digest(recipe.plan, recipe.shown_row)
        result |= tally.details if len(recipe.parts) == 1 else {}
    if tally.settings.one_material and recipe.weight is not None:
        result["convex"] = not recipe.plan.prior.binary_penalty
    if tally.iterations:
        result["iterations"] = tally.iterations
        say(f"iterations: {tally.iterations} ({'NOT converged' if report.unconverged else 'converged'})")
    noun = "slice" if recipe.plan.is_volume else "row"
    for cause, group in itertools.groupby(sorted(report.failed), report.failed.get):
        first, *rest = group
        warn(
            "slices_failed",
            f"{noun} {first} failed{f', and {len(rest)} more' if rest else ''}: {cause}",
            rows=[first, *rest],
        )
    if output.resumes or len(recipe.slices) > 1:
        where = f" on {', '.join(sorted(report.devices))}" if report.devices else ""
        say(
            f"slices: {len(report.computed)} computed{where}, {len(report.skipped)} already done, "
            f"{len(report.failed)} failed, {len(report.unconverged)} not converged"
        )
    return result
