"""A simulated laboratory's scan, as a folder of TIFF files: whole commands, their phases, and how they grow."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr

from tribox_gpu import cli
from tribox_gpu.pipeline import job, run, volume

from .common import distance, parser, publish
from .scans import tribox

Rows = list[dict[str, Any]]
BALLS = [(0, 0, 0, 215, 0.004), (70, 30, 40, 50, 0.004), (-90, 20, -80, 35, 0.008), (10, -110, 100, 25, -0.004)]
SOURCE = 2000.0
DETECTOR = 1000.0
WIDTH = 800.0

# These run in any installation. Each prints its seconds, and saves what it made.
READ = """
import sys, time, warnings, numpy, tribox_gpu
warnings.simplefilter("ignore")
start = time.perf_counter()
data, _ = tribox_gpu.read_scan(sys.argv[1], **eval(sys.argv[2]))
print(time.perf_counter() - start)
numpy.save(sys.argv[3], data.values[::10])
"""
WRITE = """
import sys, time, pathlib, shutil, numpy, zarr, tribox_gpu
shutil.rmtree(path := pathlib.Path(sys.argv[1]), ignore_errors=True)
images = 0.004 + 1e-3 * numpy.random.default_rng(0).standard_normal(eval(sys.argv[2]), "f4")
names, notes = range(len(images)), {"input": "", "converged": True}
package = pathlib.Path(tribox_gpu.__file__).parent
if (package / "pipeline").is_dir():
    from tribox_gpu.pipeline.writers import base, stores
elif (package / "scans/outputs").is_dir():  # release 0.3.0
    from tribox_gpu.scans.outputs import base, stores
else:  # release 0.2.0
    from tribox_gpu.scans import stores
    base = None
start = time.perf_counter()
with stores.open_store(path, False) as store:
    store.begin({})
    if base:
        store.open_images(base.Placement(1, 1, 0, "mm"), images.shape[1:], names)
        store.put(dict(enumerate(images)), notes)
    else:
        from tribox_gpu.io.images import Image
        store.open_images(lambda values: Image(values, numpy.eye(4), "mm"), images.shape[1:], names)
        for name in names:
            store.put(name, images[name], notes)
    store.finish()
print(time.perf_counter() - start)
numpy.save(sys.argv[3], zarr.open_array(path / "0")[0])
"""


def write_scan(folder: Path, views: int, side: int) -> None:
    """Exact chords through balls, as noisy 16-bit counts, with four flat and four dark frames."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    along = (np.arange(side) + 0.5 - side / 2) * WIDTH / side
    u = along[None, :]
    v = -along[:, None]
    depth = SOURCE + DETECTOR
    squared_lengths = u**2 + v**2 + depth**2

    def save(name: str, counts: np.ndarray) -> None:
        noise = np.sqrt(counts + 4, dtype=np.float32) * rng.standard_normal((side, side), np.float32)
        tifffile.imwrite(folder / f"{name}.tif", (counts + noise + 100).astype(np.uint16))

    for view, angle in enumerate(np.arange(views) * 2 * np.pi / views):
        lines = np.zeros((side, side), np.float32)
        for x, y, z, radius, attenuation in BALLS:
            across = x * np.cos(angle) + y * np.sin(angle)
            away = y * np.cos(angle) - x * np.sin(angle) + SOURCE
            rows = np.abs(v[:, 0] * away / depth - z) < 1.1 * radius
            nearness = (u * across + (v[rows] * z + depth * away)) ** 2 / squared_lengths[rows]
            lines[rows] += 2 * attenuation * np.sqrt((radius**2 - across**2 - away**2 - z**2 + nearness).clip(0))
        save(f"view_{view:04d}", 30000 * np.exp(-lines))
    for frame in range(4):
        save(f"flat_{frame}", np.full(1, 30000.0))
        save(f"dark_{frame}", np.zeros(1))


class Bench:
    def __init__(self, flags: argparse.Namespace, folder: Path) -> None:
        self.against = flags.against
        self.folder = folder
        self.scan = folder / "scan"
        self.views, self.side = (24, 48) if flags.quick else (600, 800)
        write_scan(self.scan, self.views, self.side)
        self.settings = {"beam": "cone", "angles": "0:360", "bin_width": WIDTH / self.side}
        self.settings |= {"source_origin": SOURCE, "origin_detector": DETECTOR}
        self.flags = [f"--{name.replace('_', '-')}={value}" for name, value in self.settings.items()]
        self.flags += ["--bin=4", "--fbp"]

    def _script(self, script: str, path: Path, given: object) -> Callable[[str], tuple[float, np.ndarray]]:
        def work(python: str) -> tuple[float, np.ndarray]:
            command = [python, "-c", script, str(path), repr(given), "made.npy"]
            return float(subprocess.check_output(command, cwd=self.folder)), np.load(self.folder / "made.npy")

        return work

    def _reading(self, **more: float) -> Callable[[str], tuple[float, np.ndarray]]:
        return self._script(
            READ, self.scan, self.settings | {"bin": 2, "offset": 0, "tilt": 0, "angle_fix": "none"} | more
        )

    def _command(self, *more: str) -> Callable[[str], tuple[float, np.ndarray]]:
        def work(python: str) -> tuple[float, np.ndarray]:
            output = Path(tempfile.mkdtemp(dir=self.folder), "volume.ome.zarr")
            return tribox(python, output, self.scan, *self.flags, *more)[0], np.asarray(
                zarr.open_array(output / "0")[:]
            )

        return work

    def races(self) -> Rows:
        """Ours runs before and after the other, so that the machine's drift falls on both."""
        works = {
            "reading and preparing, binned by 2": self._reading(),
            "with a tilt": self._reading(tilt=0.5),
            "with rings": self._reading(rings=11),
            "FDK to OME-Zarr, binned by 4, start to exit": self._command(),
            "one slice of that": self._command(f"--rows={self.side // 2}"),
            "writing OME-Zarr": self._script(WRITE, self.folder / "w.ome.zarr", (self.side // 4, self.side, self.side)),
        }
        rows: Rows = []
        for name, work in works.items():
            first, ours = work(sys.executable)
            other = work(self.against) if self.against else None
            seconds = statistics.median([first, work(sys.executable)[0], work(sys.executable)[0]])
            rows.append({"work": name, "seconds": seconds})
            if other:
                rows[-1] |= {"other's seconds": other[0], "ratio": other[0] / seconds}
                rows[-1]["difference"] = f"{distance(ours, other[1]):.0e}"
            print(rows[-1], flush=True)
        return rows

    def phases(self) -> Rows:
        """In this process, and so without the start of Python."""
        steps = {
            "fields, faults and noise": (run, "open_projections"),
            "reading and preparing": (volume.VolumeProjections, "expect_all"),
            "offset, tilt and fit": (run, "align"),
            "FDK": (run, "_solve_chunks"),
            "the whole run": (job, "run"),
        }
        spent = dict.fromkeys(steps, 0.0)

        def timed(name: str, step: Callable[..., object]) -> Callable[..., object]:
            def call(*arguments: object, **options: object) -> object:
                start = time.perf_counter()
                result = step(*arguments, **options)
                spent[name] += time.perf_counter() - start
                return result

            return call

        for name, (owner, attribute) in steps.items():
            setattr(owner, attribute, timed(name, getattr(owner, attribute)))
        with redirect_stdout(None):
            start = time.perf_counter()
            cli.main(["ct", str(self.scan), *self.flags, "--device=cpu", "-o", str(self.folder / "phases.ome.zarr")])
        whole = time.perf_counter() - start
        inner = spent.pop("the whole run")
        spent |= {"writing": inner - sum(spent.values()), "opening, preview and record": whole - inner}
        return [{"phase": name, "seconds": seconds} for name, seconds in spent.items()]

    def growth(self) -> Rows:
        """The larger scan has the same files ten times over, as ten turns."""
        larger = self.folder / "larger"
        (larger).mkdir()
        for path in self.scan.iterdir():
            kind, number = path.stem.split("_")
            for turn in range(10 if kind == "view" else 1):
                os.link(path, larger / f"{kind}_{turn * self.views + int(number):05d}.tif")
        rows: Rows = []
        for scan, turns in ((self.scan, 1), (larger, 10)):
            output = self.folder / f"turns{turns}.ome.zarr"
            seconds, peak = tribox(sys.executable, output, scan, *self.flags, f"--angles=0:{360 * turns}")
            rows.append({"views": turns * self.views, "seconds": seconds, "peak MB": peak})
        return rows


def main() -> None:
    flags = parser(__doc__, ["races", "growth", "phases"])
    flags.add_argument("--against", metavar="PYTHON", help="the interpreter of another installation, such as a release")
    given = flags.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(given, Path(scratch))
        for name in given.only:
            publish(given.out, f"laboratory {name}", getattr(bench, name)())


if __name__ == "__main__":
    main()
