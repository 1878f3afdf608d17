"""The paper's five result tables and its kinds of figure, in float64."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import tribox_gpu as tb
from tribox_gpu.backend import open_backend
from tribox_gpu.backend.arrays import move, to_host
from tribox_gpu.io.figures import new_figure, save_figure, save_panels
from tribox_gpu.tomography import paper_geometry, simulate

from .common import ct_problem, degraded, distance, lasso_data, mr_image, parser, publish

ALGORITHMS = {
    "3.1": tb.DualForwardBackward,
    "3.2": tb.PrimalDualForwardBackward,
    "4.1": tb.DualThreeOperator,
    "4.2": tb.PrimalDualThreeOperator,
}


def method(algorithm: str, inner: int, kind: str, squared_norm: float) -> Any:
    """Parameter types I and II; "imaging" is the paper's choice for CT and super-resolution. gamma is 1.9/L."""
    if algorithm.endswith("1"):
        return ALGORITHMS[algorithm](inner, lam=(1.9 if kind == "I" else 1) / squared_norm)
    sigma, tau = (squared_norm**-0.5,) * 2 if kind == "II" else (1 / squared_norm, 1.0)
    return ALGORITHMS[algorithm](inner, sigma=sigma, tau=tau)


@dataclass
class Run:
    row: dict[str, Any]
    curve: list[tuple[int, float, float]] = field(default_factory=list)  # iteration, objective, SNR
    x: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass
class Experiment:
    name: str
    solve: Callable[..., tb.Result]
    truth: np.ndarray
    squared_norm: float
    tolerances: Sequence[float]
    cap: int
    out: Path
    with_ssim: bool = False

    def _scores(self, x: np.ndarray, iterations: int | str) -> str:
        ssim = f" / {tb.global_ssim(self.truth, x):.4f}" if self.with_ssim else ""
        return f"{tb.nmsd(self.truth, x):.4f} / {tb.snr_db(self.truth, x):.2f}{ssim} / {iterations}"

    def run(self, algorithm: str, inner: int, kind: str) -> Run:
        """One run serves all tolerances: each is noted when the paper's rule first meets it."""
        run = Run({"type": kind, "inner": inner, "algorithm": algorithm})
        left = list(self.tolerances)
        if kind == "imaging":
            del run.row["type"]

        def note(state: Any) -> bool:
            x = to_host(state.x)
            previous = run.x
            k = state.iteration
            while left and previous.any() and distance(x, previous) <= left[0]:
                run.row[f"{left.pop(0):.0e}"] = self._scores(x, k)
            if not run.curve or k >= 1.03 * run.curve[-1][0]:
                run.curve.append((k, state.objective, tb.snr_db(self.truth, x)))
            run.x = x.copy()
            return not left

        chosen = method(algorithm, inner, kind, self.squared_norm)
        self.solve(method=chosen, tol=0, max_iter=self.cap, callback=note, progress=False)
        run.row |= {f"{tol:.0e}": self._scores(run.x, f"capped at {self.cap}") for tol in left}
        print(self.name, run.row, flush=True)
        return run

    def table(self, suffix: str, settings: Sequence[tuple[str, int]]) -> None:
        """Each cell is NMSD / SNR in dB (/ SSIM) / iterations. The figures show the last setting."""
        runs = [self.run(algorithm, inner, kind) for kind, inner in settings for algorithm in ALGORITHMS]
        name = f"paper_{self.name}{suffix}"
        publish(self.out, name, [run.row for run in runs])
        last = dict(zip(ALGORITHMS, runs[-4:], strict=True))
        figure, axes = new_figure(1, 2, 4.8, 3.4)
        for (algorithm, run), style in zip(last.items(), ("-", "--", "-.", ":"), strict=True):
            iterations, objectives, snrs = zip(*run.curve, strict=True)
            axes[0].loglog(iterations, objectives, style, label=f"Algorithm {algorithm}")
            axes[1].semilogx(iterations, snrs, style)
        axes[0].set(xlabel="iteration", ylabel="objective")
        axes[1].set(xlabel="iteration", ylabel="SNR (dB)")
        axes[0].legend(title=f"{settings[-1][1]} inner")
        save_figure(self.out / f"{name}_curves.png", figure, 80)
        self._draw(self.out / f"{name}_recovered.png", {f"Algorithm {a}": run.x for a, run in last.items()})

    def _draw(self, path: Path, recovered: dict[str, np.ndarray]) -> None:
        if self.truth.ndim == 2:
            save_panels(path, {"truth": self.truth, **recovered}, 0, self.truth.max())
            return
        figure, axes = new_figure(2, 2, 4.8, 2.2)
        for axis, (title, x) in zip(axes, recovered.items(), strict=True):
            axis.plot(self.truth, color="grey", label="truth")
            axis.plot(x, ".", markersize=3, label=title)
            axis.legend()
        save_figure(path, figure, 80)


def lasso(flags: argparse.Namespace) -> None:
    A, b, truth = lasso_data()

    def solve(**options: Any) -> tb.Result:
        return tb.fused_lasso(A, move(b, flags.device), **options)

    experiment = Experiment("lasso", solve, truth, 4, (1e-4, 1e-8), 20 if flags.quick else 5000, flags.out)
    experiment.table("_one_inner", [("I", 1), ("II", 1)])
    for kind in ("I", "II"):
        experiment.table(f"_type_{kind}", [(kind, inner) for inner in (2, 10, 20)])


def _ct(flags: argparse.Namespace, name: str, spread: bool, inners: Sequence[int]) -> None:
    size = 32 if flags.quick else 256
    geometry = paper_geometry(size)
    truth = tb.shepp_logan(size).astype(np.float64)
    if spread:
        geometry = geometry.replace(angles=np.deg2rad(18 * np.arange(20) + 9 * (np.arange(20) >= 10)), bin_width=1.6)
    A = tb.Projector(geometry, size, 1.0)
    problem = ct_problem(A, move(simulate(A, truth), flags.device), isotropic=not spread)
    cap = 20 if flags.quick else flags.ct_cap
    experiment = Experiment(
        name, lambda **options: tb.solve(problem, **options), truth, 8, (1e-4, 1e-6, 1e-8), cap, flags.out
    )
    experiment.table("", [("imaging", inner) for inner in inners])


def ct_spread(flags: argparse.Namespace) -> None:
    _ct(flags, "ct_spread", True, flags.inner)


def ct_random(flags: argparse.Namespace) -> None:
    _ct(flags, "ct_random", False, (1,))


def sr(flags: argparse.Namespace) -> None:
    truth = mr_image(flags.image)[:: 8 if flags.quick else 1, :: 8 if flags.quick else 1]
    coarse = move(degraded(truth), flags.device)

    def solve(**options: Any) -> tb.Result:
        return tb.super_resolve(coarse, shape=truth.shape, **options)

    experiment = Experiment("sr", solve, truth, 8, (1e-6,), 20 if flags.quick else flags.sr_cap, flags.out, True)
    experiment.table("", [("imaging", inner) for inner in flags.inner])
    best = to_host(solve(tol=1e-5).x)
    print(f"The minimiser, by the default method: {experiment._scores(best, '-')}")


def main() -> None:
    parts = {part.__name__: part for part in (lasso, ct_spread, ct_random, sr)}
    flags = parser(__doc__, list(parts))
    flags.add_argument("--device", default="cpu", help="cpu or cuda:N")
    flags.add_argument("--image", type=Path, help="the MR slice (default: 217 x 181 pixels of matplotlib's)")
    flags.add_argument("--ct-cap", type=int, default=100_000, help="most iterations of a CT run")
    flags.add_argument("--sr-cap", type=int, default=100_000, help="most iterations of a super-resolution run")
    flags.add_argument("--inner", type=int, nargs="+", default=[1], help="inner steps of ct_spread and sr")
    given = flags.parse_args()
    with open_backend(given.device, np.float64) as backend:
        given.device = backend.device
    for name in given.only:
        parts[name](given)


if __name__ == "__main__":
    main()
