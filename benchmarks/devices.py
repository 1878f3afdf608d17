"""The NumPy reference, the compiled CPU kernels and a GPU on the same iterations, over several sizes."""

import functools
import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import tribox_gpu as tb
from tribox_gpu.backend import open_backend
from tribox_gpu.backend.arrays import move, to_host
from tribox_gpu.backend.cuda_setup import gpu_count
from tribox_gpu.io.figures import new_figure, save_figure

from .common import ct_problem, ct_scan, degraded, distance, parser, publish, seconds

Solve = Callable[..., tb.Result]
PATHS = {"NumPy reference": ("reference", "cpu"), "compiled CPU": ("", "cpu"), "GPU": ("", "cuda:0")}


def ct(size: int) -> Callable[[str], Solve]:
    """The stored matrix at every size, so that the NumPy reference gets SciPy's CSR product."""
    geometry, sinogram = ct_scan(size)
    A = tb.Projector(geometry, size, 1.0, "matrix")
    return lambda device: functools.partial(tb.solve, ct_problem(A, move(sinogram, device)))


def super_resolution(size: int) -> Callable[[str], Solve]:
    coarse = degraded(200 * tb.shepp_logan(size))
    return lambda device: functools.partial(tb.super_resolve, move(coarse, device))


def measure(make: Callable[[str], Solve], path: str, iterations: int) -> tuple[float, np.ndarray]:
    """Milliseconds per iteration, checks included, with the data already on the device."""
    kernels, device = PATHS[path]
    with mock.patch.dict(os.environ, TRIBOX_CPU=kernels), open_backend(device, np.float32) as backend:
        solve = functools.partial(make(device), tol=0, max_iter=iterations, progress=False)
        x = to_host(solve().x)  # also the warm-up: compilation, layouts and norms

        def finished() -> None:
            solve()
            backend.synchronize()

        backend.synchronize()
        return 1e3 * seconds(finished, 3) / iterations, x


def main() -> None:
    flags = parser(__doc__).parse_args()
    paths = list(PATHS) if gpu_count() else list(PATHS)[:2]
    if not gpu_count():
        print("No usable GPU (tribox doctor says why): only the CPU columns are run.")
    sizes, iterations = ((16, 32), 20) if flags.quick else ((128, 256, 512), 50)
    figure, axes = new_figure(1, 2, 4.8, 3.6)
    rows: list[dict[str, Any]] = []
    for axis, (name, problem) in zip(
        axes, {"CT, 20 views": ct, "Super-resolution": super_resolution}.items(), strict=True
    ):
        for size in sizes:
            make = problem(size)
            times, images = zip(*(measure(make, path, iterations) for path in paths), strict=True)
            if (apart := max(distance(image, images[0]) for image in images)) > 1e-3:
                raise SystemExit(f"{name} at {size}: the results differ by {apart:.1e}, so the times mean nothing")
            timed = {f"{path}, ms": value for path, value in zip(paths, times, strict=True)}
            rows.append({"problem": name, "size": size, **timed, "results differ by": apart})
            rows[-1].setdefault("GPU, ms", "not run")
        for path in paths:
            axis.loglog(sizes, [row[f"{path}, ms"] for row in rows[-len(sizes) :]], "o-", label=path)
        axis.set(title=name, xlabel="image side", ylabel="ms per iteration")
        axis.set_xticks(sizes, map(str, sizes))
        axis.set_xticks([], minor=True)
        axis.legend()
    publish(flags.out, "devices", rows)
    save_figure(flags.out / "devices.png", figure)


if __name__ == "__main__":
    main()
