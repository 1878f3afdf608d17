"""tribox sr, and the image half of tribox denoise."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.arrays import per_axis
from ..io.images import Image, read_image, require_output, write_image
from ..models.denoise import denoise_tv
from ..models.super_resolution import super_resolve
from .common import add_output, add_solver, keeping_iterate, numbers, report, say, solver_options


def register(commands: Any) -> None:
    parser = commands.add_parser("sr", help="super-resolve an image or a volume")
    parser.add_argument("input", type=Path, help="NIfTI, DICOM (file or folder), PNG, TIFF or npy")
    add_output(parser, "a .nii, .nii.gz, .png, .tif or .npy file")
    parser.add_argument("--factor", type=numbers, default=2, help="for all axes, or for each as in 1,1,3 (default: 2)")
    parser.add_argument("--blur", type=numbers, default=1.0, help="in fine pixels, likewise (default: 1)")
    parser.add_argument("--rank-weight", type=float, default=0.01, help="in the image's units (default: 0.01)")
    parser.add_argument("--tv-weight", type=float, default=0.01, help="likewise")
    parser.add_argument("--shape", type=numbers, help="of the result, if its last blocks are partial")
    add_solver(parser)
    parser.set_defaults(run=run)


def _load(arguments: argparse.Namespace) -> tuple[Image, np.ndarray]:
    image = read_image(arguments.input)
    require_output(arguments.output, image.values.ndim, arguments.force)
    say(f"input: {image.values.dtype} of shape {image.values.shape}")
    return image, image.values.astype(np.float32, casting="same_kind")


def run(arguments: argparse.Namespace) -> None:
    image, values = _load(arguments)
    factors = per_axis(arguments.factor, values.ndim, "--factor")
    if not np.ndim(arguments.factor):  # a slice that is stored as a volume stays one slice
        factors = tuple(1 if side == 1 else arguments.factor for side in values.shape)
    weights = (arguments.rank_weight, arguments.tv_weight)
    with keeping_iterate(arguments.output):
        result = super_resolve(
            values, factors, arguments.blur, *weights, shape=arguments.shape, **solver_options(arguments)
        )
    report(result)
    write_image(arguments.output, image.refined(result.x, factors))
    say(f"wrote {arguments.output}, shape {result.x.shape}")


def denoise_image(arguments: argparse.Namespace) -> None:
    image, values = _load(arguments)
    with keeping_iterate(arguments.output):
        result = denoise_tv(values, arguments.weight, not arguments.anisotropic, **solver_options(arguments))
    report(result)
    write_image(arguments.output, image.refined(result.x, [1] * values.ndim))
    say(f"wrote {arguments.output}")
