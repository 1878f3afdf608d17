"""tribox sr, and the image half of tribox denoise."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.arrays import per_axis
from ..errors import warn
from ..io.images import Image, read_image, require_output, write_image
from ..models.denoise import denoise_tv
from ..models.super_resolution import nearest_upsampling, super_resolve
from ..solvers.result import Result
from .common import add_output, add_solver, keeping_iterate, numbers, report, say, solver_options


def register(commands: Any) -> None:
    parser = commands.add_parser("sr", help="super-resolve an image or a volume")
    parser.add_argument("input", type=Path, help="NIfTI, DICOM (file or folder), PNG, TIFF, Zarr or npy")
    add_output(parser, "a .nii, .nii.gz, .png, .tif or .npy file")
    parser.add_argument("--factor", type=numbers, default=2, help="for all axes, or for each as in 1,1,3 (default: 2)")
    parser.add_argument("--blur", type=numbers, default=1.0, help="in fine pixels, likewise (default: 1)")
    parser.add_argument("--rank-weight", type=float, default=0.01, help="in the image's units (default: 0.01)")
    parser.add_argument("--tv-weight", type=float, default=0.01, help="likewise")
    parser.add_argument("--shape", type=numbers, help="of the result, if its last blocks are partial")
    add_solver(parser)
    parser.set_defaults(run=run)


Restore = Callable[[np.ndarray, np.ndarray | None], Result]  # from values, and their weights if some are missing


def _load(arguments: argparse.Namespace) -> Image:
    image = read_image(arguments.input)
    require_output(arguments.output, image.values.ndim, arguments.force)
    say(f"input: {image.values.dtype} of shape {image.values.shape}")
    if image.apart:
        if arguments.checkpoint:
            raise ValueError(f"--checkpoint is for one image, but {arguments.input} has the axes {image.axes}")
        say(f"axes: {image.axes}, with channels and times kept apart")
    if missing := int(np.count_nonzero(~np.isfinite(image.values))):
        if missing == image.values.size:
            raise ValueError(f"{arguments.input} holds nothing but NaN or infinity")
        warn(f"{missing} of {image.values.size} values are NaN or infinite: they are masked, and NaN in the output")
    return image


def _restored(values: np.ndarray, restore: Restore, factors: Sequence[int]) -> np.ndarray:
    values = values.astype(np.float32, casting="same_kind")
    known = np.isfinite(values)
    if known.all():
        report(result := restore(values, None))
        return result.x
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(~known, return_distances=False, return_indices=True)
    start = np.nan_to_num(values[tuple(nearest)], posinf=0, neginf=0)
    report(result := restore(start, known if known.any() else None))
    return np.where(nearest_upsampling(known.astype(np.float32), factors, result.x.shape), result.x, np.float32("nan"))


def _restore_each(arguments: argparse.Namespace, image: Image, restore: Restore, factors: Sequence[int]) -> None:
    in_front = range(len(image.apart))
    parts = np.moveaxis(image.values, image.apart, in_front)
    counts = parts.shape[: len(in_front)]
    with keeping_iterate(arguments.output):
        results = [_restored(parts[index], restore, factors) for index in np.ndindex(counts)]
    values = np.moveaxis(np.reshape(results, (*counts, *results[0].shape)), in_front, image.apart)
    write_image(arguments.output, image.refined(values, factors))
    say(f"wrote {arguments.output}, shape {values.shape}")


def run(arguments: argparse.Namespace) -> None:
    image, a = _load(arguments), arguments
    sides = [side for axis, side in enumerate(image.values.shape) if axis not in image.apart]
    factors = per_axis(a.factor, len(sides), "--factor")
    if not np.ndim(a.factor):  # a slice that is stored as a volume stays one slice
        factors = tuple(1 if side == 1 else a.factor for side in sides)
    options = solver_options(a)

    def restore(values: np.ndarray, weights: np.ndarray | None) -> Result:
        return super_resolve(
            values, factors, a.blur, a.rank_weight, a.tv_weight, shape=a.shape, data_weights=weights, **options
        )

    _restore_each(a, image, restore, factors)


def denoise_image(arguments: argparse.Namespace) -> None:
    image, options = _load(arguments), solver_options(arguments)

    def restore(values: np.ndarray, weights: np.ndarray | None) -> Result:
        return denoise_tv(values, arguments.weight, not arguments.anisotropic, data_weights=weights, **options)

    _restore_each(arguments, image, restore, [1] * (image.values.ndim - len(image.apart)))
