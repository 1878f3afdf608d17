"""SHA-256 digests of results, to show that a change to the code leaves them the same, bit for bit.

It runs the scoreboard's commands, a few with further flags, and the paper's methods. Digests depend on the processor
and on the libraries, so compare only two runs on one machine.
"""

import hashlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tribox_gpu as tb
from tribox_gpu.io.images import read_image
from tribox_gpu.solvers.three_operator import PaperMethod

from .common import ct_problem, ct_scan, degraded, lasso_data, mr_image, parser
from .scoreboard import CASES
from .scoreboard.table import run_command

Results = Iterator[tuple[str, np.ndarray]]

_FURTHER_FLAGS = {
    "CT: Helsinki disc 01a": "--support fit --one-material",
    "CT: Helsinki disc ta, 30 views": "--hardening auto",
    "CT: tooth, 30 views": "--statistical --rings 11",
    "CT: wire, 23 views": "--across-slices",
    "CT: cone-beam walnut binned by 4, 60 views": "--tilt auto --slabs 2",
    "MR: head, box slices": "--tv-weight 1",
    "MR: abdomen slice, half of k-space": "--model paper",
}


def _commands(shared: Path, folder: Path) -> Results:
    for case in CASES:
        if not case.quick:
            continue
        trial = case.prepare(shared, folder)
        output = folder / f"result{trial.suffix}"
        variants = ["", _FURTHER_FLAGS[case.name]] if case.name in _FURTHER_FLAGS else [""]
        for flags in variants:
            run_command([*trial.command, *flags.split()], output)
            values = np.fromfile(output, np.uint8) if trial.suffix == ".csv" else read_image(output).values
            yield f"{case.name} {flags}".strip(), values
        yield f"{case.name}: the simple method's score", np.array(trial.simple_score)


def _paper_methods() -> Results:
    geometry, sinogram = ct_scan(64)
    problem = ct_problem(tb.Projector(geometry, 64, 1.0), sinogram)
    matrix, response, _ = lasso_data()
    coarse = degraded(mr_image(None)[:64, :64])
    kinds = (tb.DualForwardBackward, tb.PrimalDualForwardBackward, tb.DualThreeOperator, tb.PrimalDualThreeOperator)
    methods: list[str | PaperMethod] = ["auto", *(kind(inner) for kind in kinds for inner in (1, 3))]
    for method in methods:
        yield f"CT, {method}", tb.solve(problem, method, tol=0, max_iter=100).x
        yield f"lasso, {method}", tb.fused_lasso(matrix, response, method=method, tol=0, max_iter=100).x
        yield f"super-resolution, {method}", tb.super_resolve(coarse, method=method, tol=0, max_iter=100).x


def main() -> None:
    flags = parser(__doc__, quick=False)
    flags.add_argument("folder", type=Path, help="holds data/ and reference/")
    flags.add_argument("--against", type=Path, help="the digests.json of an earlier run; any difference is an error")
    given = flags.parse_args()
    earlier = json.loads(given.against.read_text()) if given.against else {}
    given.out.mkdir(parents=True, exist_ok=True)

    digests = {}
    for results in (_paper_methods(), _commands(given.folder, given.out)):
        for name, values in results:
            digests[name] = hashlib.sha256(values.tobytes()).hexdigest()
    (given.out / "digests.json").write_text(json.dumps(digests, indent=1))

    changed = [name for name in earlier if digests.get(name) != earlier[name]]
    print(f"{len(digests)} results, {len(earlier)} compared, {len(changed)} changed")
    if changed:
        sys.exit("\n".join(changed))


if __name__ == "__main__":
    main()
