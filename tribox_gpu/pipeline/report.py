"""What a run did."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from ..diagnostics import Diagnostic, emit, warn
from ..tomography.alignment import Consistency
from .chunks import Outcome, Recipe
from .config import Settings
from .projections import Views


@dataclass
class StackReport:
    """What a run over a stack did. Slices are named by their detector rows, or in a volume by their place."""

    weight: float | None
    offset: float
    computed: list[int] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)  # finished by an earlier run
    failed: dict[int, str] = field(default_factory=dict)  # with the cause
    unconverged: list[int] = field(default_factory=list)
    devices: set[str] = field(default_factory=set)
    diagnostics: list[Diagnostic] = field(default_factory=list)


def middle_lines(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = image.shape
    return image[rows // 2].copy(), image[:, columns // 2].copy()


@dataclass
class Tally:
    views: Views
    consistency: Consistency
    recipe: Recipe
    settings: Settings  # that repeat the run
    finished: dict[int, bool]  # the slices that an earlier run made, and whether each converged
    iterations: int = 0  # the most that a piece took
    projections: np.ndarray | None = None
    details: dict[str, object] = field(default_factory=dict)  # of the last solve
    lines: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # of a volume, for its preview
    _diagnostics: dict[int, list[Diagnostic]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.report = StackReport(self.recipe.weight, self.recipe.alignment.offset, skipped=list(self.finished))
        self.report.unconverged = [name for name, converged in self.finished.items() if not converged]

    @property
    def done(self) -> int:
        return len(self.finished) + len(self.report.computed) + len(self.report.failed)

    def missing(self, slices: range) -> list[int]:
        return [name for name in slices if name not in self.finished]

    def new_images(self, outcome: Outcome) -> dict[int, np.ndarray]:
        if outcome.images is None:
            return {}
        return {name: outcome.images[outcome.slices.index(name)] for name in self.missing(outcome.slices)}

    def add(self, outcome: Outcome) -> None:
        report = self.report
        notes = outcome.notes
        new = self.missing(outcome.slices)
        if outcome.projections is not None:
            self.projections = outcome.projections
        if not new:
            return
        if outcome.diagnostics:
            self._diagnostics[new[0]] = outcome.diagnostics
        if outcome.error:
            report.failed |= dict.fromkeys(new, str(outcome.error))
            return
        if self.recipe.plan.is_volume:
            self.lines |= {name: middle_lines(image) for name, image in self.new_images(outcome).items()}
        report.computed += new
        report.devices.add(notes["device"])
        if not notes["converged"]:
            report.unconverged += new
        self.iterations = max(self.iterations, notes.get("iterations", 0))
        self.details = {"device": notes["device"], **outcome.details}

    def announce(self) -> None:
        """What the workers found becomes warnings. Those of a stack would be too many."""
        if self.recipe.plan.is_volume or len(self.recipe.slices) == 1:
            for diagnostic in dict.fromkeys(itertools.chain(*self._diagnostics.values())):
                emit(diagnostic)
        elif self._diagnostics:
            row, diagnostics = list(self._diagnostics.items())[-1]
            messages = [diagnostic.message for diagnostic in diagnostics]
            warn(
                "slices_with_warnings",
                f"{len(self._diagnostics)} slice(s) gave warnings, such as row {row}: {'; '.join(messages)}",
                rows=list(self._diagnostics),
            )
