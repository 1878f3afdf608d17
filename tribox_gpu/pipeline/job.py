"""All that `tribox ct` does: a run from a file to an output, a preview and a record."""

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
from .preview import describe_fit
from .report import RunSummary, StackReport
from .resume import with_resumed_version
from .run import run
from .source import open_scan
from .workers import Workers
from .writers.base import OneFile, Output
from .writers.stores import open_store


@dataclass
class Job:
    """One command's input, settings and output."""

    scan: Path
    settings: Settings
    output: Path
    tiff_folder: bool
    force: bool
    checkpoint: Path | None

    def __post_init__(self) -> None:
        """Refuse an output that could not be written, before any work."""
        self.is_store = self.tiff_folder or suffix(self.output) == ".zarr"
        self.preview = self.output.with_name(f"{self.output.name}.png")
        self.record = self.output.with_name(f"{self.output.name}.toml")
        if self.output.resolve() == self.scan.resolve():
            raise ValueError(f"the output would replace the scan, {self.scan}")
        if not self.is_store:
            require_output(self.output, 2, self.force, (*TIFF, ".npy", *NIFTI))
        for companion in (self.preview, self.record):
            require_writable(companion, replace=self.force or (self.is_store and self.output.exists()))
        if self.checkpoint:
            require_writable(self.checkpoint, replace=True)

    def _open_output(self) -> AbstractContextManager[Output]:
        if self.is_store:
            return open_store(self.output, self.tiff_folder, self.force)
        return nullcontext(OneFile(self.output))

    def run(self, workers: Workers, log: Logger) -> StackReport:
        """Reconstruct the scan, and write the preview and the record."""
        asked = with_resumed_version(
            self.settings, self.output if self.is_store and not self.force else None, self.checkpoint
        )
        with (
            collect_diagnostics(propagate=True) as diagnostics,
            open_scan(self.scan, asked) as scan,
            self._open_output() as output,
        ):
            for line in scan.assumed:
                log(f"assumed: {line}")
            summary = run(scan, output, workers, log, checkpoint=self.checkpoint)
            result: dict[str, object] = {"tribox_gpu": __version__, **_result_table(summary, output, log)}
            result |= {"assumed": scan.assumed} if scan.assumed else {}
            if len(summary.report.failed) < len(summary.config.slices):
                result["fit"], panels = describe_fit(summary, output, self.scan.name)
                log(f"fit: {result['fit']}")
                save_preview(self.preview, panels)
        result["warnings"] = list(dict.fromkeys(diagnostic.message for diagnostic in diagnostics))
        save_record(self.record, Path(scan.label), summary.settings, result)
        return summary.report


def _result_table(summary: RunSummary, output: Output, log: Logger) -> dict[str, object]:
    """Log what was done, and return that for the record's result table."""
    report = summary.report
    config = summary.config
    result: dict[str, object] = {"converged": not report.unconverged}
    result |= {"failed": sorted(report.failed), "unconverged": sorted(report.unconverged)}
    if config.plan.is_volume or len(config.slices) == 1:
        result["input_sha256"] = summary.projections.digest(config.plan, config.reference_row)
        result |= summary.details if len(config.chunks) == 1 else {}
    if summary.settings.one_material and config.weight is not None:
        result["convex"] = not config.plan.prior.binary_penalty
    if summary.iterations:
        result["iterations"] = summary.iterations
        log(f"iterations: {summary.iterations} ({'NOT converged' if report.unconverged else 'converged'})")
    noun = "slice" if config.plan.is_volume else "row"
    for cause, group in itertools.groupby(sorted(report.failed), report.failed.get):
        first, *rest = group
        warn(
            "slices_failed",
            f"{noun} {first} failed{f', and {len(rest)} more' if rest else ''}: {cause}",
            rows=[first, *rest],
        )
    if output.resumes or len(config.slices) > 1:
        where = f" on {', '.join(sorted(report.devices))}" if report.devices else ""
        log(
            f"slices: {len(report.computed)} computed{where}, {len(report.skipped)} already done, "
            f"{len(report.failed)} failed, {len(report.unconverged)} not converged"
        )
    return result
