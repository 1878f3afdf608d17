"""What the benchmarks share: their flags, their problems, timing, and reporting with the hardware."""

import argparse
import importlib.metadata
import json
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import tribox_gpu as tb
from tribox_gpu.backend import open_backend
from tribox_gpu.backend.cuda_setup import gpu_count, gpu_name
from tribox_gpu.io.images import read_image
from tribox_gpu.io.samples import mr_slice
from tribox_gpu.tomography import paper_geometry, simulate


def parser(description: str | None, parts: Sequence[str] = (), quick: bool = True) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    if quick:
        flags.add_argument("--quick", action="store_true", help="tiny sizes: shows that the script works, and no more")
    flags.add_argument("--out", type=Path, default=Path("results"), help="folder for tables and figures")
    if parts:
        flags.add_argument("--only", nargs="+", choices=parts, default=parts)
    return flags


def hardware() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return {
        "cpu": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "cpu path": open_backend("cpu", np.float32).code_path,
        "gpu": gpu_name("cuda") if gpu_count() else None,
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in ("tribox-gpu", "numpy", "scipy")},
    }


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def distance(x: Any, reference: np.ndarray) -> float:
    """Without BLAS, whose threads would disturb what is being timed."""
    return float(np.sqrt(np.square(np.ravel(x) - reference.ravel()).sum() / np.square(reference).sum()))


def publish(folder: Path, name: str, rows: list[dict[str, Any]]) -> None:
    """Print a Markdown table, and save it with a JSON copy that names the hardware."""

    def cell(value: Any) -> str:
        return (
            f"{value:,.0f}"
            if isinstance(value, float) and value >= 1000
            else f"{value:.3g}"
            if isinstance(value, float)
            else str(value)
        )

    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([cell(row.get(key, "")) for key in columns] for row in rows)]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(f"\n{name}\n\n{text}", flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(text)
    (folder / f"{name}.json").write_text(json.dumps({"format": 1, "hardware": hardware(), "rows": rows}, indent=1))


def ct_scan(size: int, views: int = 20) -> tuple[tb.FanBeam, np.ndarray]:
    geometry = paper_geometry(size, views)
    return geometry, simulate(tb.Projector(geometry, size, 1.0, "native"), tb.shepp_logan(size))


def ct_problem(A: Any, sinogram: Any, weight: float = 0.5, isotropic: bool = True) -> tb.Problem:
    h = (tb.L21 if isotropic else tb.L1)(weight)
    return tb.Problem(tb.LeastSquares(A, sinogram), tb.NonNegative(), h, tb.Gradient(A.domain_shape))


def mr_image(path: Path | None) -> np.ndarray:
    """217 x 181, as in the paper."""
    return (mr_slice()[19:236, 37:218] if path is None else read_image(path).values).astype(np.float64)


def degraded(image: np.ndarray, factor: Any = 2, blur: Any = 1.0) -> np.ndarray:
    return (tb.Downsample(image.shape, factor) @ tb.Blur(image.shape, blur))(image)


def lasso_data() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paper's A, b and true signal, with noise of standard deviation 0.1."""
    rng = np.random.default_rng(0)
    truth = np.zeros(200)
    truth[:20] = 2
    truth[120:125] = 2
    truth[40] = 3
    truth[70:85] = 1
    A = rng.standard_normal((100, 200))
    return A, A @ truth + 0.1 * rng.standard_normal(100), truth


def peak_megabytes() -> float:
    """This process's largest resident size so far."""
    status = Path("/proc/self/status")
    if status.exists() and (peak := re.search(r"VmHWM:\s*(\d+)", status.read_text())):  # ru_maxrss is inherited
        return int(peak[1]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
