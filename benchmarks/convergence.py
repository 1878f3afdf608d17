"""Whether "converged" is true of random problems, and the time of badly conditioned ones beside Clarabel's."""

import argparse
import collections
import functools
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.ndimage import convolve1d

import tribox_gpu as tb

from .common import distance, parser, publish, seconds
from .random_problems import draw, outcome

Family = tuple[str, Any, cp.Variable, cp.Expression]  # a name, what makes our problem, and the same for CVXPY


def random(flags: argparse.Namespace) -> None:
    counts: collections.Counter[str] = collections.Counter()
    for seed in range(flags.first_seed, flags.first_seed + (10 if flags.quick else flags.draws)):
        verdict = outcome(seed)
        counts[verdict] += 1
        if verdict != "right":
            print(f"{verdict}: {draw(seed).name}", flush=True)
    publish(flags.out, "random_problems", [{"Outcome": name, "Problems": count} for name, count in counts.items()])


def _lasso(name: str, matrix: np.ndarray, b: np.ndarray, weight: float, operator: Any = None) -> Family:
    x = cp.Variable(matrix.shape[1])
    objective = cp.sum_squares(matrix @ x - b) / 2 + weight * cp.norm1(x)
    return name, lambda: tb.Problem(tb.LeastSquares(operator or matrix, b), tb.L1(weight)), x, objective


def _trend(size: int, rng: np.random.Generator) -> Family:
    b = np.interp(np.linspace(0, 1, size), [0, 0.2, 0.5, 0.7, 1], [0, 2, -1, 1, 0.5]) + rng.normal(0, 0.2, size)
    bends = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (size - 2, size)).tocsr()
    x = cp.Variable(size)
    objective = cp.sum_squares(x - b) / 2 + size * cp.norm1(bends @ x)
    return f"Trend, {size:,}", lambda: tb.Problem(tb.LeastSquares(None, b), h=tb.L1(size), B=bends), x, objective


def _families(is_quick: bool) -> Iterator[Family]:
    rng = np.random.default_rng(0)
    effects = rng.standard_normal(40) * (np.arange(40) % 4 == 0)
    noise = rng.standard_normal((100, 40))
    for name, matrix in [("Scaled lasso", noise * np.logspace(0, 4, 40)), ("Uncentred lasso", noise + 1000)]:
        yield _lasso(f"{name}, 100x40", matrix, matrix @ effects + rng.normal(0, 0.1, 100), 1.0)

    psf = np.exp(-0.5 * (np.arange(-16, 17) / 4) ** 2)
    psf /= psf.sum()
    blur = convolve1d(np.eye(200), psf, axis=0, mode="constant")
    b = blur @ (rng.uniform(0.5, 2, 200) * (rng.random(200) < 0.05)) + rng.normal(0, 0.01, 200)
    yield _lasso("Spikes, 200", blur, b, 0.01, tb.Convolution(psf, 200, "constant"))

    design = rng.standard_normal((200, 20))
    data = design @ rng.standard_normal(20) + rng.normal(0, 0.1, 200) + rng.normal(0, 10, 200) * (rng.random(200) < 0.1)
    x = cp.Variable(20)
    yield "Absolute deviations, 200x20", lambda: tb.Problem(h=tb.L1(1, data), B=design), x, cp.norm1(design @ x - data)
    yield _trend(1000, rng)
    if not is_quick:
        yield _trend(100_000, rng)


def _solve(make_problem: Any) -> tb.Result:
    return tb.solve(make_problem(), progress=False)


def clarabel(flags: argparse.Namespace) -> None:
    """Ours includes making the problem. Clarabel's is its own time, at its default tolerance, without CVXPY's."""
    rows = []
    for name, make_problem, x, objective in _families(flags.quick):
        repeats = 1 if flags.quick or x.size > 10_000 else 9
        result = _solve(make_problem)
        ours = seconds(functools.partial(_solve, make_problem), repeats)
        problem = cp.Problem(cp.Minimize(objective))
        times = []
        for _ in range(repeats):
            problem.solve(cp.CLARABEL, warm_start=False)
            times.append(problem.solver_stats.solve_time or 0.0)
        theirs = float(np.median(times))
        rows.append(
            {
                "Problem": name,
                "Converged": result.converged,
                "Ours, ms": 1e3 * ours,
                "Clarabel, ms": 1e3 * theirs,
                "Times as fast": theirs / ours,
                "Distance between them": distance(result.x, np.asarray(x.value)),
            }
        )
    publish(flags.out, "conditioning", rows)


def main() -> None:
    parts = {part.__name__: part for part in (clarabel, random)}
    arguments = parser(__doc__, list(parts))
    arguments.add_argument("--draws", type=int, default=1000)
    arguments.add_argument("--first-seed", type=int, default=0)
    flags = arguments.parse_args()
    for name in flags.only:
        parts[name](flags)


if __name__ == "__main__":
    main()
