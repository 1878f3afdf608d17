"""The time and memory of whole `tribox sr` commands, each in a process of its own."""

import argparse
import contextlib
import io
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from tribox_gpu.cli import main as tribox
from tribox_gpu.io.images import Image, read_image, write_image

from .common import peak_megabytes
from .scoreboard.left_out import SUBJECTS
from .scoreboard.mr import box_slices

_SIDE = 256  # pixels of the simulated stack, in its plane
_SLICES = 40
_THICKNESS = 6  # in pixels


def _timed(command: list[str]) -> dict[str, Any]:
    started = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        status = tribox(command)
    if status:
        raise RuntimeError(f"tribox {' '.join(command)} failed")
    return {"seconds": time.perf_counter() - started, "peak MB": peak_megabytes()}


def _row(name: str, stacks: list[Path], voxel_size: int, out: Path) -> dict[str, Any]:
    output = out / f"{name.replace(' ', '_')}_{voxel_size}mm.nii"
    command = ["sr", *map(str, stacks), "--voxel-size", str(voxel_size), "-o", str(output), "--force"]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        cost = pool.submit(_timed, command).result()
    input_peak = max(float(read_image(stack).values.max()) for stack in stacks)
    peak_ratio = float(read_image(output).values.max()) / input_peak
    return {"input": name, "voxel, mm": voxel_size, **cost, "brightest, over the input's": peak_ratio}


def _thick_head(flags: argparse.Namespace) -> Path:
    """A measured head, padded and averaged into thick slices."""
    head = read_image(flags.data / "mri/chris_t1.nii.gz").values.astype(np.float32)
    shape = (_SIDE, _SIDE, _SLICES * _THICKNESS)
    padding = [(0, wanted - side) for wanted, side in zip(shape, head.shape, strict=True)]
    stack = box_slices(np.pad(head, padding, "reflect"), 2, _THICKNESS)
    path = flags.out / "thick_head.nii"
    write_image(path, Image(stack, np.diag([1.0, 1.0, _THICKNESS, 1.0])))
    return path


def costs(flags: argparse.Namespace) -> list[dict[str, Any]]:
    """One stack of 256 x 256 x 40 to cubic voxels, and all three series of each prostate at 1 and 2 mm."""
    rows = [_row("one stack", [_thick_head(flags)], 1, flags.out)]
    for name in ("prostate 0000", "prostate 0001"):
        subject = SUBJECTS[name]
        stacks = [flags.data / "thick-slices" / stack for stack in (*subject.stacks, subject.left_out)]
        rows += [_row(name, stacks, voxel_size, flags.out) for voxel_size in (1, 2)]
    return rows
