"""Runs the commands of the scoreboard, and makes its rows."""

import contextlib
import io
import re
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tribox_gpu.cli import main as tribox

SWEEP = (1 / 9, 1 / 3, 3, 9)  # multiples of the default weight

Row = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """A command, and how its output is scored. A higher score is better."""

    command: Sequence[object]  # without its output
    suffix: str  # of the output
    score: Callable[[Path], float]
    simple_score: float
    weight_flag: str
    usual_weight: float | None = None  # the middle of the sweep, for a command that prints no weight, or zero


@dataclass(frozen=True)
class Case:
    """One row. `prepare` takes the folder that holds data/ and reference/, and a folder for its own files."""

    name: str
    measure: str
    simple_method: str
    prepare: Callable[[Path, Path], Trial]
    quick: bool = True  # whether the quick form has it
    allowance: float = 0.0  # how far below the simple method the score may be, for a row that is known not to beat it


def run_command(command: Sequence[object], output: Path) -> str:
    """Run `tribox`, and return what it printed."""
    words = [*map(str, command), "-o", str(output), "--force"]
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        status = tribox(words)
    if status:
        raise RuntimeError(f"tribox {' '.join(words)} failed:\n{printed.getvalue()}")
    return printed.getvalue()


def _printed_weight(printed: str, flag: str) -> float:
    found = re.search(rf"(?:^weight:|{flag}) ([\d.e+-]+)", printed, re.MULTILINE)
    return float(found[1]) if found else 0.0


def _best_of_sweep(trial: Trial, printed: str, folder: Path) -> float:
    weight = _printed_weight(printed, trial.weight_flag)
    multiples: Sequence[float] = SWEEP
    if not weight:
        assert trial.usual_weight is not None
        weight = trial.usual_weight
        multiples = (1, *SWEEP)
    output = folder / f"sweep{trial.suffix}"
    scores = []
    for multiple in multiples:
        run_command([*trial.command, trial.weight_flag, multiple * weight], output)
        scores.append(trial.score(output))
    return max(scores)


def _score_case(case: Case, shared: Path, out: Path, sweep: bool) -> Row:
    folder = out / re.sub(r"\W+", "_", case.name.lower())
    folder.mkdir(parents=True, exist_ok=True)
    trial = case.prepare(shared, folder)
    output = folder / f"default{trial.suffix}"
    started = time.perf_counter()
    printed = run_command(trial.command, output)
    seconds = time.perf_counter() - started
    row: Row = {
        "Data": case.name,
        "Measure": case.measure,
        "Default": f"{trial.score(output):.2f}",
        "Simple": f"{trial.simple_score:.2f}",
        "Simple method": case.simple_method,
    }
    if sweep:
        row["Best other weight"] = f"{_best_of_sweep(trial, printed, folder):.2f}"
    row["Seconds"] = f"{seconds:.1f}"
    return row


def score_cases(cases: Iterable[Case], shared: Path, out: Path, sweep: bool) -> list[Row]:
    """A row for each case. Each command's output and preview stay in a folder under `out`."""
    rows = []
    for case in cases:
        rows.append(_score_case(case, shared, out, sweep))
        print(*rows[-1].values(), sep=" | ", flush=True)
    return rows


def regressions(cases: Sequence[Case], rows: Sequence[Row]) -> list[str]:
    """A sentence for each row that no longer beats the simple method, or is further below it than it may be."""
    sentences = []
    for case, row in zip(cases, rows, strict=True):
        least = float(row["Simple"]) - case.allowance
        if not float(row["Default"]) > least:
            sentences.append(f"{case.name}: the default scores {row['Default']}, and must score over {least:.2f}")
    return sentences
