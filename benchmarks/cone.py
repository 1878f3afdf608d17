"""Cone beam and other trajectories against RTK on equal threads, and the cost of a voxel as volumes grow."""

import argparse
import functools
import itertools
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import tribox_gpu as tb

from .common import distance, parser, publish, seconds

Rows = list[dict[str, Any]]
# Half axes and centres, in half sides of the volume, and values.
ELLIPSOIDS = (
    ((0.7, 0.85, 0.8), (0, 0, 0), 1.0), ((0.62, 0.77, 0.72), (0, 0, 0), -0.6), ((0.12, 0.3, 0.2), (0.25, 0, 0.1), -0.3),
    ((0.2, 0.2, 0.35), (-0.25, 0.25, -0.2), 0.3), ((0.08, 0.08, 0.08), (0, -0.5, 0.3), 0.5),
)  # fmt: skip


def geometry_for(size: int, views: int) -> tb.ConeBeam:
    side = 3 * size // 2
    return tb.ConeBeam(np.arange(views) * 2 * np.pi / views, side, side, 4 / 3, 4 / 3, 4 * size, 4 * size)


def phantom(size: int) -> np.ndarray:
    places = np.ix_(*[(np.arange(size, dtype=np.float32) + 0.5) * 2 / size - 1] * 3)
    volume = np.zeros((size,) * 3, np.float32)
    for axes, centre, value in ELLIPSOIDS:
        volume[sum(((p - c) / a) ** 2 for p, a, c in zip(places, axes, centre, strict=True)) < 1] += value
    return volume


def scan(size: int, views: int) -> tuple[tb.ConeBeam, np.ndarray, np.ndarray]:
    """Projected from a grid twice as fine, so that the data are neither rival's own. The noise is 1% of the peak."""
    geometry = geometry_for(size, views)
    fine = phantom(2 * size)
    data = tb.Projector(geometry, 2 * size, 0.5)(fine)
    data += 0.01 * data.max() * np.random.default_rng(0).standard_normal(data.shape, np.float32)
    return geometry, fine.reshape(size, 2, size, 2, size, 2).mean(axis=(1, 3, 5)), data


def our_pair(geometry: tb.ConeBeam | tb.Trajectory, x: np.ndarray) -> np.ndarray:
    A = tb.Projector(geometry, x.shape, 1.0)
    return A.adjoint(A(x))


def row(work: str, ours: float, theirs: float, **more: Any) -> dict[str, Any]:
    return {"work": work, "ours, s": ours, "RTK, s": theirs, "ratio": theirs / ours, **more}


def direct(flags: argparse.Namespace) -> Rows:
    from . import rtk

    geometry, truth, data = scan(flags.size, flags.views)
    peer = rtk.Rtk(geometry, flags.size, flags.threads, flags.scratch)
    rows = []
    rtk.run(peer.fdk(data))  # which loads its libraries
    filters = (peer.forward(truth), peer.back(data))
    theirs = seconds(lambda: list(map(rtk.run, filters)))
    ours = seconds(lambda: our_pair(geometry, truth), 5)
    apart = distance(tb.Projector(geometry, flags.size, 1.0)(truth), rtk.run(filters[0])[:, ::-1])
    rows.append(row("forward and back", ours, theirs, apart=apart))
    ours_fdk = functools.partial(tb.fbp, data, geometry, flags.size, 1.0)
    filters = (peer.fdk(data), peer.fdk(data))
    theirs = min(seconds(functools.partial(rtk.run, made)) for made in filters)
    errors = {"our error": distance(ours_fdk(), truth), "RTK's": distance(rtk.as_volume(rtk.run(filters[0])), truth)}
    return [*rows, row("FDK", seconds(ours_fdk, 5), theirs, **errors)]


def trajectories(circle: tb.ConeBeam, size: int) -> dict[str, tb.ConeBeam | tb.Trajectory]:
    """Each keeps the whole volume in view, or nearly, so that all have as much to do."""
    from scipy.spatial.transform import Rotation

    rng = np.random.default_rng(0)
    views = len(circle.angles)
    anywhere = circle.vectors.reshape(-1, 4, 3) @ Rotation.random(views, rng).as_matrix()
    return {
        "circle": circle,
        "helix": tb.Trajectory.helix(circle, size / 8),
        "shifts": tb.Trajectory.from_geometry(circle).shifted(*rng.normal(0, 3, (2, views))),
        "laminography": tb.Trajectory.laminography(circle, np.deg2rad(45)),
        "tomosynthesis": tb.Trajectory.tomosynthesis(
            circle.replace(origin_detector=size, bin_width=1, row_height=1).with_angles(np.linspace(-0.3, 0.3, views))
        ),
        "random poses": tb.Trajectory(anywhere.reshape(-1, 12), circle.bins, circle.rows),
    }


def poses(flags: argparse.Namespace) -> Rows:
    """The pair with its set-up, in turns with the circle's."""
    from . import rtk

    circle = geometry_for(flags.size, flags.views)
    volume = phantom(flags.size)
    rows = []
    for name, geometry in trajectories(circle, flags.size).items():
        pairs = [functools.partial(our_pair, scan, volume) for scan in (geometry, circle)]
        ours, circular = np.median([list(map(seconds, pairs)) for _ in range(7)], axis=0).tolist()
        views = tb.Projector(geometry, flags.size, 1.0)(volume)
        peer = rtk.Rtk(geometry, flags.size, flags.threads, flags.scratch)
        forward = peer.forward(volume)
        back = peer.back(views)
        theirs = sum(seconds(functools.partial(rtk.run, made)) for made in (forward, back))
        apart = distance(views, rtk.run(forward)[:, ::-1])
        rows.append(row(name, ours, theirs, apart=apart) | {"times the circle's": ours / circular})
    return rows


def admm_error(
    flags: argparse.Namespace, size: int, alpha: float, beta: float, outer: int, inner: int
) -> tuple[float, float]:
    """And its seconds. alpha and beta are per voxel of the side."""
    from . import rtk

    geometry, truth, data = scan(size, flags.views)
    peer = rtk.Rtk(geometry, size, flags.threads, flags.scratch)
    made = peer.admm(data, alpha * size, beta * size, outer, inner)
    start = time.perf_counter()
    volume = rtk.as_volume(rtk.run(made))
    return distance(volume, truth), time.perf_counter() - start


def tv(flags: argparse.Namespace) -> Rows:
    """RTK's two parameters are tuned at no charge, on two smaller volumes, which shows whether their scaling holds.
    Ours stops on reaching RTK's error."""
    grid = list(itertools.product(flags.alphas, flags.betas))
    for size in sorted({min(flags.size, 32), min(flags.size, 64)}):
        tried = {pair: admm_error(flags, size, *pair, flags.outer, flags.inner)[0] for pair in grid}
        print(size, {pair: round(error, 4) for pair, error in tried.items()}, flush=True)
        best = min(tried, key=tried.__getitem__)
    error, theirs = admm_error(flags, flags.size, *best, flags.outer, flags.inner)
    geometry, truth, data = scan(flags.size, flags.views)
    solve = functools.partial(tb.reconstruct_ct, data, geometry, flags.size, 1.0)
    rows = []
    found = solve(callback=lambda state: distance(state.x, truth) <= error)
    weights: dict[str, Any] = {"given": found.weight, "searched for": "auto"}
    for name, weight in weights.items():
        start = time.perf_counter()
        result = solve(weight, tol=0, max_iter=found.iterations)
        errors = {"our error": distance(result.x, truth), "RTK's": error, "passes": found.iterations}
        rows.append(
            row(f"TV, weight {name}", time.perf_counter() - start, theirs, **errors, alpha=best[0], beta=best[1])
        )
    return rows


def growth(flags: argparse.Namespace) -> Rows:
    rows = []
    for size in (flags.size, 3 * flags.size, flags.size):
        taken = seconds(functools.partial(our_pair, geometry_for(size, flags.views), phantom(size)), 3)
        rows.append({"side": size, "ns for each voxel and view": 1e9 * taken / size**3 / flags.views})
    return rows


def main() -> None:
    parts = {part.__name__: part for part in (direct, poses, tv, growth)}
    flags = parser(__doc__, list(parts))
    flags.add_argument("--alphas", type=float, nargs="+", default=[0.05, 0.1, 0.2], help="RTK's TV weights")
    flags.add_argument("--betas", type=float, nargs="+", default=[0.4, 1.2, 3.6], help="its penalty parameters")
    flags.add_argument("--outer", type=int, default=10, help="its ADMM iterations")
    flags.add_argument("--inner", type=int, default=3, help="and conjugate-gradient steps in each")
    given = flags.parse_args()
    given.size, given.views = (16, 12) if given.quick else (128, 60)
    given.threads = int(os.environ.get("OMP_NUM_THREADS") or os.cpu_count() or 1)
    with tempfile.TemporaryDirectory() as folder:
        given.scratch = Path(folder)
        for name in given.only:
            publish(given.out, f"cone_{name}", parts[name](given))


if __name__ == "__main__":
    main()
