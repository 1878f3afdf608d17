"""The command `tribox doctor`."""

import argparse
from pathlib import Path

from ..files import require_writable
from ..selftest.examination import examine
from . import common
from .common import Commands


def register(commands: Commands) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser("doctor", help="report on the installation, and test a GPU against the CPU")
    parser.add_argument("--compile", metavar="sm_NN", help="compile every kernel for this architecture; needs no GPU")
    parser.add_argument(
        "--report", type=Path, metavar="FILE", help="add timings, and write all to a file for a bug report"
    )
    parser.add_argument("--force", action="store_true", help="overwrite that file")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Examine the installation, and return the exit status."""
    if not arguments.report:
        return 0 if examine(common.log, arguments.compile, with_timings=False) else 1
    require_writable(arguments.report, replace=arguments.force)
    with arguments.report.open("w", encoding="utf-8") as file:

        def log(line: str) -> None:
            common.log(line)
            print(line, file=file, flush=True)  # so that a crash in a driver leaves the lines up to it

        passes = examine(log, arguments.compile, with_timings=True)
    common.log(f"wrote {arguments.report}")
    return 0 if passes else 1
