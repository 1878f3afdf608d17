"""The commands `tribox lasso` and `tribox denoise`."""

import argparse
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .. import compat
from ..diagnostics import warn
from ..io.guards import InputError, suffix
from ..io.iterates import saving_iterate_on_interrupt
from ..io.tables import SUFFIXES, Table, listed, read_table, write_table
from ..models.denoising import denoising_weight
from ..models.lasso import fused_lasso
from ..models.lasso_weights import regression_weights, signal_l1_weight
from ..models.parameter_selection import resumed_weights
from ..preflight import OutputFile, checkpoint_files, claim_outputs, recording_inputs, reserve_space, save_result
from .common import Commands, add_output, add_solver, log, report, solver_options
from .image_work import add_spacing, claim_image_outputs, given_weight, weight
from .images import denoise_image

_BYTES_PER_NUMBER = 25  # as text, with all its digits and a delimiter


def register(commands: Commands) -> None:
    """Add both commands to the parser."""
    lasso = commands.add_parser("lasso", help="fit the fused lasso to a table")
    lasso.add_argument("input", type=Path, help="a table")
    add_output(lasso, "a .csv or .tsv file")
    lasso.add_argument("--l1-weight", type=weight, help="the weight of the sparsity penalty, or auto (default)")
    lasso.add_argument(
        "--fusion-weight", type=weight, help="the weight of the penalty on differences, or auto (default)"
    )
    lasso.add_argument("--response", help="regress this column on the others, in their order")
    lasso.add_argument("--ignore", action="append", default=[], help="a column that is no predictor; may be repeated")
    lasso.add_argument("--no-intercept", action="store_true", help="regress without centring")
    lasso.set_defaults(run=run_lasso)

    denoise = commands.add_parser("denoise", help="denoise an image, a volume or a table's column by total variation")
    denoise.add_argument("input", type=Path, help="an image file, as for sr, or a table (.csv, .tsv, .txt, .dat)")
    add_output(denoise, "an image file, or .csv or .tsv for a table")
    denoise.add_argument(
        "--weight", type=weight, help="the regularization weight, in the data's units, or auto (default)"
    )
    add_spacing(denoise)
    denoise.add_argument("--anisotropic", action="store_true", help="use anisotropic total variation")
    denoise.set_defaults(run=run_denoise)

    for parser in (lasso, denoise):
        parser.add_argument("--column", help="the table's column that holds the signal")
        parser.add_argument("--group", help="a column; the signal is fitted anew wherever it changes")
        parser.add_argument("--encoding", help="the table's encoding, if it is not UTF-8, UTF-16 or UTF-32")
        parser.add_argument("--decimal", choices=[".", ","], help="the table's decimal mark, if that is ambiguous")
        add_solver(parser)


@contextmanager
def _table_with_output(arguments: argparse.Namespace) -> Iterator[Table]:
    """Check and lock the output, and then read the table."""
    if suffix(arguments.output) not in SUFFIXES:
        raise ValueError(f"cannot write a table to {arguments.output}: its name must end in .csv or .tsv")
    output = OutputFile(arguments.output, "the output", arguments.force, is_locked=True)
    with claim_outputs([output, *checkpoint_files(arguments.checkpoint)], [arguments.input]):
        with recording_inputs() as inputs:
            table = read_table(arguments.input, arguments.encoding, arguments.decimal)
        inputs.require_unchanged()
        yield table


def run_denoise(arguments: argparse.Namespace) -> None:
    """Denoise an image, or a column of a table."""
    if suffix(arguments.input) in SUFFIXES:
        with _table_with_output(arguments) as table:
            _fit_signal(arguments, table, 0.0, given_weight(arguments, arguments.weight, compat.FIXED_DENOISING_WEIGHT))
    else:
        with claim_image_outputs(arguments, [arguments.input]):
            denoise_image(arguments)


def run_lasso(arguments: argparse.Namespace) -> None:
    """Fit a signal, or a regression."""
    if arguments.response is not None and (arguments.column or arguments.group):
        raise ValueError("--response fits a regression, and --column and --group a signal: give one or the other")
    with _table_with_output(arguments) as table:
        if arguments.response is None:
            _fit_signal(arguments, table, *_given_weights(arguments))
        else:
            _regress(arguments, table)


def _given_weights(arguments: argparse.Namespace) -> tuple[float | str, float | str]:
    """Return the lasso's L1 and fusion weights. One that is not given is "auto", or that of a resumed checkpoint."""
    resumed = resumed_weights(arguments.checkpoint)
    usual: Sequence[float | str] = resumed[::-1] if len(resumed) == 2 else ("auto", "auto")
    l1_weight = usual[0] if arguments.l1_weight in (None, "auto") else arguments.l1_weight
    fusion_weight = usual[1] if arguments.fusion_weight in (None, "auto") else arguments.fusion_weight
    return l1_weight, fusion_weight


def _log_weights(l1_weight: float, fusion_weight: float) -> None:
    log(f"weights: --l1-weight {l1_weight:.6g} --fusion-weight {fusion_weight:.6g}")


def _signal_column(table: Table, name: str | None) -> int:
    if name is not None:
        return table.index(name)
    if len(numeric := table.numeric_columns()) != 1:
        names = listed([table.names[i] for i in numeric])
        raise InputError(f"{table.path} has the numeric columns {names}: choose one with --column (or --response)")
    return numeric[0]


def _fit_signal(
    arguments: argparse.Namespace, table: Table, l1_weight: float | str, fusion_weight: float | str
) -> None:
    column = _signal_column(table, arguments.column)
    signal = table.numbers(column)
    labels = table.text(table.index(arguments.group)) if arguments.group else [""] * signal.size
    ends = list(itertools.accumulate(len(list(run)) for _, run in itertools.groupby(labels)))
    if arguments.checkpoint and len(ends) > 1:
        raise ValueError("--checkpoint is for one solve, so it does not go with --group")
    if missing := int(np.isnan(signal).sum()):
        if missing == signal.size:
            raise InputError(f"column {table.names[column]!r} of {table.path} holds no numbers")
        warn(
            "missing_values",
            f"{missing} of {signal.size} values are missing: they are left out of the fit, and filled from it",
            count=missing,
        )
    reserve_space(arguments.output, arguments.input.stat().st_size + _BYTES_PER_NUMBER * signal.size)
    options = solver_options(arguments)
    fitted = []
    results = []
    if isinstance(fusion_weight, str):
        fusion_weight = denoising_weight(signal[~np.isnan(signal)], options)
        if arguments.run is run_denoise:
            log(f"weights: --weight {fusion_weight:.6g}")
    if isinstance(l1_weight, str):
        l1_weight = signal_l1_weight(signal[~np.isnan(signal)], fusion_weight)
    if arguments.run is run_lasso:
        _log_weights(l1_weight, fusion_weight)
    for part in np.split(signal, ends[:-1]):
        known = ~np.isnan(part)
        if not known.any():
            fitted.append(part)
            continue
        weights = None if known.all() else known
        with saving_iterate_on_interrupt(arguments.output, log):
            results.append(
                fused_lasso(None, np.nan_to_num(part), l1_weight, fusion_weight, data_weights=weights, **options)
            )
        fitted.append(results[-1].x)
    report(max(results, key=lambda result: (not result.converged, result.iterations)))
    log(f"objective: {sum(result.objective for result in results):.9g}")
    rows = [[*cells, value] for cells, value in zip(table.cells(), np.concatenate(fitted), strict=True)]
    save_result(arguments.output, lambda path: write_table(path, [*table.names, f"{table.names[column]}_fit"], rows))
    log(f"wrote {arguments.output}")


def _regress(arguments: argparse.Namespace, table: Table) -> None:
    response = table.index(arguments.response)
    left_out = {response, *map(table.index, arguments.ignore)}
    columns = [i for i in range(len(table.names)) if i not in left_out]
    if text := [table.names[i] for i in sorted({*columns} - {*table.numeric_columns()})]:
        raise InputError(
            f"{table.path} has columns that are not numeric ({listed(text)}): leave each out with --ignore"
        )
    if not columns:
        raise InputError(f"{table.path} has no column besides the response")
    values = np.column_stack([table.numbers(i) for i in (response, *columns)])
    complete = ~np.isnan(values).any(axis=1)
    if not complete.any():
        raise InputError(f"every row of {table.path} has a missing value")
    if not complete.all():
        warn(
            "missing_values",
            f"{(~complete).sum()} of {complete.size} rows have missing values and are left out",
            count=int((~complete).sum()),
        )
    reserve_space(arguments.output, sum(len(name) + _BYTES_PER_NUMBER for name in table.names))
    means = np.zeros(values.shape[1]) if arguments.no_intercept else values[complete].mean(axis=0)
    centred = values[complete] - means
    options = solver_options(arguments)
    given = _given_weights(arguments)
    weights = regression_weights(centred[:, 1:], centred[:, 0], *given, not arguments.no_intercept, options)
    _log_weights(*weights)
    with saving_iterate_on_interrupt(arguments.output, log):
        result = fused_lasso(centred[:, 1:], centred[:, 0], *weights, **options)
    report(result)
    log(f"objective: {result.objective:.9g}")
    rows = [(table.names[i], value) for i, value in zip(columns, result.x, strict=True)]
    intercept = [] if arguments.no_intercept else [("(intercept)", means[0] - means[1:] @ result.x)]
    save_result(arguments.output, lambda path: write_table(path, ["column", "coefficient"], intercept + rows))
    log(f"wrote {arguments.output}")
