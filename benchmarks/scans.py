"""Whole commands on the public scans, from start to exit, alone or in turns with another installation."""

import argparse
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

import tribox_gpu as tb

from .common import distance, parser, publish

Row = dict[str, Any]
COMMANDS = {
    "walnut": "walnut/FullSizeSinograms.mat --array sinogram120 --angles 0:360:3 --bin-width 0.05 --source-origin 110 "
    "--origin-detector 190 --bin 4",
    "tooth": "parallel/tooth.h5 --rows 0 --bin 2",
    "neutron": "parallel/sinogram_360_neutron_image.tif --beam parallel --angles 0..360 --axes view,bin "
    "--rings 11 --bin 2",
    "helsinki": "htc2022/htc2022_01a_limited.mat",
    "cone": "cone/walnut_cone.npz --beam cone --angles 0..360 --bin-width 0.4 --source-origin 210.66 "
    "--origin-detector 343.08 --air-bins 6 --views 30",
}


def tribox(python: str, output: Path, *arguments: str | Path) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    command = [python, "-m", "tribox_gpu", "ct", *arguments, "-o", output, "--force", "--device", "cpu"]
    start = time.perf_counter()
    process = subprocess.Popen(command, cwd=output.parent, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        raise SystemExit(f"this failed: {' '.join(map(str, command))}")
    return time.perf_counter() - start, usage.ru_maxrss * (1e-6 if sys.platform == "darwin" else 1024e-6)


def error_of(output: Path, *flags: str) -> float:
    """From the minimiser at the run's own weight. With flags that pick a row, that of the middle slice."""
    exact = output.with_name("exact.tif")
    tribox(sys.executable, exact, "--settings", f"{output}.toml", "--tol", "2e-5", *flags)
    image = tifffile.imread(output)
    return distance(image[len(image) // 2] if flags else image, tifffile.imread(exact))


def race(name: str, arguments: list[str], flags: argparse.Namespace, folder: Path, *one_row: str) -> Row:
    """Ours runs before and after the other, so that the machine's drift falls on both."""
    ours = folder / f"{name}.tif"
    theirs = folder / f"{name}_other.tif"
    mine = [tribox(sys.executable, ours, *arguments)]
    others = []
    turns = 3 if mine[0][0] > 10 else 7
    for _ in range(1 if flags.quick else turns):
        if flags.against:
            others.append(tribox(flags.against, theirs, *arguments))
        mine.append(tribox(sys.executable, ours, *arguments))
    seconds = statistics.median(run[0] for run in mine)
    record = tomllib.loads(Path(f"{ours}.toml").read_text())
    row = {"scan": name, "image": "x".join(map(str, record["shape"])), "weight": record["weight"]}
    row |= {"passes": record["result"].get("iterations", ""), "seconds": seconds, "peak MB": mine[0][1]}
    row["error"] = f"{error_of(ours, *one_row):.0e}"
    if others:
        other = statistics.median(run[0] for run in others)
        row |= {"other's seconds": other, "other's MB": others[0][1], "ratio": other / seconds}
    print(row, flush=True)
    return row


def stack_file(path: Path, slices: int, side: int, views: int) -> None:
    """Counts from a phantom whose parts shrink and turn from one slice to the next."""
    import h5py
    from scipy.ndimage import affine_transform

    degrees = np.arange(views) * 180 / views
    rng = np.random.default_rng(0)
    centre = np.full(2, (side - 1) / 2)
    A = tb.Projector(tb.ParallelBeam(np.deg2rad(degrees), side))
    phantom = tb.shepp_logan(side)
    lines = []
    for height in np.linspace(-0.7, 0.7, slices):
        turn = np.array([[math.cos(height), math.sin(height)], [-math.sin(height), math.cos(height)]])
        matrix = turn / math.sqrt(1 - height**2)
        lines.append(A(affine_transform(phantom, matrix, centre - matrix @ centre, order=1)) * 6 / side)
    with h5py.File(path, "w") as file:
        file["exchange/data"] = rng.poisson(20_000 * np.exp(-np.stack(lines, axis=1))).astype(np.uint16)
        file["exchange/data_white"] = np.full((1, slices, side), 20_000)
        file["exchange/theta"] = degrees


def main() -> None:
    flags = parser(__doc__, [*COMMANDS, "stack"])
    flags.add_argument("--data", type=Path, help="the folder of public scans; without it only the stack runs")
    flags.add_argument("--against", metavar="PYTHON", help="the interpreter of another installation, such as a release")
    given = flags.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name in given.only:
            if name == "stack":
                sizes = (4, 32, 20) if given.quick else (64, 320, 181)
                stack_file(folder / "stack.h5", *sizes)
                rows.append(race(f"stack of {sizes[0]}", ["stack.h5"], given, folder, "--rows", str(sizes[0] // 2)))
            elif given.data:
                file, *rest = COMMANDS[name].split()
                rows.append(race(name, [str(given.data.resolve() / file), *rest], given, folder))
    publish(given.out, "scans", rows)


if __name__ == "__main__":
    main()
