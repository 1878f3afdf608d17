"""The command `tribox sr`, and `tribox denoise` for images."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import compat
from ..backend.arrays import MAX_SIDE, count, number, per_axis
from ..diagnostics import warn
from ..io.images import Image, affine_in_millimetres, read_image
from ..io.spaces import channels_first, on_grid_of, relative_spacing, spatial_shape
from ..models.denoising import denoise_tv
from ..mri.blur_detection import shows_paper_blur, warn_if_too_sharp
from ..mri.missing_data import filled
from ..mri.multi_stack import NO_BLUR, REGISTRATIONS, USUAL_PROFILE, fuse_scans
from ..mri.scanner import PROFILES, SAME_SIZE
from ..mri.super_resolution import MODELS, super_resolve
from ..solvers.checkpoint import behaviour_of
from ..solvers.result import Result
from .common import Commands, add_output, add_solver, log, numbers, report, solver_options
from .image_work import (
    add_spacing,
    claim_image_outputs,
    for_each_channel,
    given_weight,
    load,
    reserve_output,
    restore_each,
    weight,
    write_result,
)


def register(commands: Commands) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser("sr", help="super-resolve an image or a volume, or fuse several scans")
    parser.add_argument(
        "input", type=Path, nargs="+", help="NIfTI, NRRD, MetaImage, DICOM (file or folder), PNG, TIFF, Zarr or npy"
    )
    add_output(parser, "a .nii, .nii.gz, .nrrd, .mha, .png, .tif or .npy file")
    parser.add_argument(
        "--factor", type=numbers, help="the upsampling factor, for all axes or for each as in 1,1,3 (default: 2)"
    )
    parser.add_argument("--voxel-size", type=numbers, help="the result's voxel size in mm, in place of --factor")
    parser.add_argument(
        "--model",
        choices=["auto", *MODELS],
        default="auto",
        help="scanner: a band limit and a slice profile; paper: a Gaussian blur and block means "
        "(default: scanner, unless --blur is given or the data clearly show the paper's blur)",
    )
    parser.add_argument(
        "--profile", choices=PROFILES, help="the slice profile (default: box, or estimated from several scans)"
    )
    parser.add_argument(
        "--slice-thickness", type=numbers, help="in mm, for all scans or for each (default: the header's)"
    )
    parser.add_argument(
        "--register", choices=REGISTRATIONS, help="motion correction (default: auto, where it predicts the data better)"
    )
    parser.add_argument("--mask", type=Path, help="an image that marks, on the first scan, the part that matters")
    parser.add_argument(
        "--blur", type=numbers, help="the paper's model: sigma of the Gaussian blur, in fine pixels (default: 1)"
    )
    parser.add_argument(
        "--rank-weight",
        type=weight,
        help="the regularization weight of the nuclear norm, in the image's units, or auto (default)",
    )
    parser.add_argument(
        "--tv-weight",
        type=weight,
        help="the regularization weight of total variation, in the image's units, or auto (default)",
    )
    parser.add_argument("--shape", type=numbers, help="the result's shape, if its last blocks are partial")
    add_spacing(parser)
    add_solver(parser)
    parser.set_defaults(run=run)


def _log_weights(flags: dict[str, object], spacing: Sequence[float] | None = None) -> None:
    """Report the weights as the flags that would repeat the run."""
    words = [f"--{name} {value:.6g}" for name, value in flags.items()]
    words += [] if spacing is None else [f"--spacing {','.join(f'{size:g}' for size in np.ravel(spacing))}"]
    log(f"weights: {' '.join(words)}")


def _refuse(arguments: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    """Raise a ValueError if any of those flags is given."""
    for name in names:
        if getattr(arguments, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")


def run(arguments: argparse.Namespace) -> None:
    """Super-resolve one image, or fuse several."""
    if arguments.model == "scanner":
        _refuse(arguments, ("blur",), "belongs to the paper's model, and does not go with --model scanner")
    with claim_image_outputs(arguments, [*arguments.input, *filter(None, [arguments.mask])]):
        if arguments.voxel_size is not None or len(arguments.input) > 1:
            reason = "does not go with --voxel-size or several scans, because their headers determine it"
            _refuse(arguments, ("factor", "shape", "spacing"), reason)
            _by_headers(arguments)
        else:
            _refuse(arguments, ("register", "mask"), "needs --voxel-size")
            _by_factors(arguments)


def _regularization_weights(arguments: argparse.Namespace, model: str) -> tuple[float | str, float | str]:
    """Return the weights of the nuclear norm and of TV."""
    tv = given_weight(arguments, arguments.tv_weight, compat.FIXED_SUPER_RESOLUTION_WEIGHT)
    rank = given_weight(arguments, arguments.rank_weight, compat.FIXED_SUPER_RESOLUTION_WEIGHT)
    if tv != "auto" and arguments.rank_weight is None:
        rank = compat.FIXED_SUPER_RESOLUTION_WEIGHT if model == "paper" else 0.0
    return rank, tv


def _first_channel(image: Image) -> np.ndarray:
    """Return the first channel and time, with missing values filled."""
    values = channels_first(image)[(0,) * len(image.non_spatial_axes)]
    return np.nan_to_num(filled(values, np.isfinite(values)))


def _choose_model(arguments: argparse.Namespace, image: Image, factors: Sequence[int] | None) -> str:
    """Choose the model for one scan, and report why. The factors are None if they are not whole numbers."""
    describes_slices = arguments.profile is not None or arguments.slice_thickness is not None
    may_be_simulated = not image.is_dicom and not describes_slices and len(spatial_shape(image)) in (2, 3)
    reason = ""
    if arguments.model != "auto":
        model = arguments.model
    elif arguments.blur is not None:
        model = "paper"
        reason = ", since --blur is given"
    elif may_be_simulated and factors is not None and shows_paper_blur(_first_channel(image), factors):
        model = "paper"
        reason = ", since the data show its blur (--model scanner overrides this)"
    else:
        model = "scanner"
    log(f"model: {model}{reason}")
    return model


def _log_fitted(result: Result) -> None:
    for name, done in result.fitted.items():
        log(f"{name}: {done}")


def _slice_options(arguments: argparse.Namespace, image: Image, spacing: Sequence[float]) -> dict[str, Any]:
    """Return the arguments of `super_resolve` that describe the slices. The thickness is in the unit of `spacing`."""
    options: dict[str, Any] = {"profile": arguments.profile or "box", "slice_axis": image.slice_axis}
    thickness = image.thickness if arguments.slice_thickness is None else arguments.slice_thickness
    if thickness is None or len(spacing) < 3:
        return options
    thickness = number(thickness, "--slice-thickness", above=0)
    if image.affine is not None:
        millimetres = np.linalg.norm(affine_in_millimetres(image)[:3, :3], axis=0)
        thickness *= max(spacing) / millimetres.max()
    elif arguments.spacing is None:
        raise ValueError(f"--slice-thickness needs --spacing, since {arguments.input[0]} gives no size of its voxels")
    return options | {"thickness": thickness}


def _by_factors(arguments: argparse.Namespace) -> None:
    """Run with --factor."""
    image = load(arguments.input[0], arguments)
    factor = 2 if arguments.factor is None else arguments.factor
    factors = tuple(count(value, "factor") for value in per_axis(factor, len(spatial_shape(image)), "--factor"))
    if not np.ndim(factor):  # a slice that is stored as a volume stays one slice
        factors = tuple(1 if side == 1 else factor for side in spatial_shape(image))
    model = (
        _choose_model(arguments, image, factors) if behaviour_of(arguments.checkpoint).models_mr_scanner else "paper"
    )
    rank, tv = _regularization_weights(arguments, model)
    spacing = arguments.spacing
    if spacing is None and (tv == "auto" or model == "scanner"):
        spacing = relative_spacing(image, factors)
    if model == "paper":
        _refuse(arguments, ("profile", "slice_thickness"), "belongs to the scanner model, or needs --voxel-size")
        described: dict[str, Any] = {"blur": 1.0 if arguments.blur is None else arguments.blur}
    else:
        described = _slice_options(arguments, image, per_axis(spacing or factors, len(factors), "--spacing"))
    options = solver_options(arguments)

    def restore(values: np.ndarray, weights: np.ndarray | None) -> Result:
        result = super_resolve(
            values,
            factors,
            rank_weight=rank,
            tv_weight=tv,
            shape=arguments.shape,
            spacing=spacing,
            data_weights=weights,
            model=model,
            **described,
            **options,
        )
        _log_fitted(result)
        _log_weights({"tv-weight": result.weight, "rank-weight": result.rank_weight}, spacing)
        return result

    restore_each(arguments, image, restore, factors)


def _whole_factors(image: Image, voxel_size: float | Sequence[float]) -> list[int] | None:
    """Return how many voxels of that size make one of the image's, if those are whole numbers."""
    sizes = [number(size, "voxel_size", above=0) for size in per_axis(voxel_size, 3, "voxel_size")]
    ratios = (np.linalg.norm(affine_in_millimetres(image)[:3, :3], axis=0) / sizes)[: len(spatial_shape(image))]
    ratios[np.equal(spatial_shape(image), 1)] = 1  # a lone slice stays one slice
    factors = np.rint(ratios.clip(1, MAX_SIDE))
    return factors.astype(int).tolist() if np.allclose(ratios, factors, rtol=SAME_SIZE, atol=0) else None


def _affine(image: Image, path: Path) -> np.ndarray:
    if image.affine is None or len(spatial_shape(image)) < 2:
        raise ValueError(f"{path} does not say the size of its voxels: give --factor, and one scan")
    return affine_in_millimetres(image)


def _require_one_space(images: list[Image], paths: list[Path]) -> None:
    for image, path in zip(images, paths, strict=True):
        if image.space is None:
            raise ValueError(
                f"{path} has no orientation, since its header sets neither a qform nor an sform, so it cannot be "
                "placed among other scans: convert it from DICOM again"
            )
    for kind in (True, False):  # DICOM's frames of reference, and NIfTI's kinds of space
        named = {image.space for image in images if image.space and (image.header is None) == kind}
        if len(named) > 1:
            warn(
                "different_spaces",
                f"the scans' headers refer to different coordinate spaces ({' and '.join(sorted(named))}), so "
                "they may not agree",
                spaces=sorted(named),
            )


def _least_values(first: Image, voxel_size: float | Sequence[float] | None) -> float:
    """Return the number of values in a result that covers only the first scan."""
    if voxel_size is None:
        return first.values.size
    spacing = np.linalg.norm(affine_in_millimetres(first)[:3, :3], axis=0).tolist()
    sizes = [number(size, "voxel_size", above=0) for size in per_axis(voxel_size, 3, "voxel_size")]
    axes = zip(spacing, sizes, spatial_shape(first), strict=False)
    return first.values.size * math.prod(old / new for old, new, side in axes if side > 1)


def _by_headers(arguments: argparse.Namespace) -> None:
    """Run with --voxel-size, or on several scans, whose headers place them."""
    images = [
        load(path, arguments, "filled in, or zero in the output where no scan has values nearby")
        for path in arguments.input
    ]
    affines = list(map(_affine, images, arguments.input))
    first = images[0]
    if len({channels_first(image).shape[: len(image.non_spatial_axes)] for image in images}) > 1:
        raise ValueError("the scans differ in their numbers of channels or times")
    if len(images) > 1:
        _require_one_space(images, arguments.input)
    thickness = (
        [image.thickness for image in images] if arguments.slice_thickness is None else arguments.slice_thickness
    )
    is_one_new_scan = len(images) == 1 and behaviour_of(arguments.checkpoint).models_mr_scanner
    factors = _whole_factors(first, arguments.voxel_size) if is_one_new_scan else None
    model = _choose_model(arguments, first, factors) if is_one_new_scan else arguments.model
    rank, tv = _regularization_weights(arguments, model if is_one_new_scan else "paper")
    blur = arguments.blur
    if blur is None:
        blur = 1.0 if model == "paper" else NO_BLUR
    if model == "paper" and factors is not None:
        warn_if_too_sharp(_first_channel(first), factors, per_axis(blur, 3, "the blur")[: len(factors)])
    options = solver_options(arguments)
    fuse_these = partial(
        fuse_scans, profile=arguments.profile or USUAL_PROFILE, thickness=thickness, blur=blur, **options
    )
    mask = None if arguments.mask is None else on_grid_of(first, read_image(arguments.mask))
    slice_axes = [image.slice_axis for image in images]
    fuse_these = partial(fuse_these, register=arguments.register or "auto", mask=mask, slice_axis=slice_axes)
    is_flat = len(images) == 1 and len(spatial_shape(first)) == 2
    placed = np.eye(4)

    def fuse(index: tuple[int, ...]) -> np.ndarray:
        volumes = [
            np.atleast_3d(channels_first(image)[index]).astype(np.float32, casting="same_kind") for image in images
        ]
        result = fuse_these(volumes, affines, arguments.voxel_size, rank, tv, names=list(map(str, arguments.input)))
        _log_fitted(result)
        _log_weights({"tv-weight": result.weight, "rank-weight": result.rank_weight})
        report(result)
        placed[...] = result.affine
        return result.x[..., 0] if is_flat else result.x

    if mask is None:
        reserve_output(arguments, _least_values(first, arguments.voxel_size))
    values = for_each_channel(arguments, first, fuse)
    to_first = np.linalg.solve(affines[0], placed)
    from_centres = np.eye(4)
    from_centres[:3, 3] = 0.5
    to_before = from_centres @ to_first @ np.linalg.inv(from_centres)
    if len(spatial_shape(first)) == 2 and not is_flat:
        first = replace(first, values=np.expand_dims(first.values, -1 - len(first.non_spatial_axes)))
    write_result(
        arguments,
        first,
        first.moved(values, to_first),
        to_before[np.ix_([0, 1, 3], [0, 1, 3])] if is_flat else to_before,
    )


def denoise_image(arguments: argparse.Namespace) -> None:
    """Denoise an image or a volume."""
    image = load(arguments.input, arguments)
    wanted = given_weight(arguments, arguments.weight, compat.FIXED_DENOISING_WEIGHT)
    factors = [1] * len(spatial_shape(image))
    spacing = relative_spacing(image, factors) if arguments.spacing is None and wanted == "auto" else arguments.spacing
    options = solver_options(arguments)

    def restore(values: np.ndarray, weights: np.ndarray | None) -> Result:
        result = denoise_tv(
            values,
            wanted,
            not arguments.anisotropic,
            spacing=1.0 if spacing is None else spacing,
            data_weights=weights,
            **options,
        )
        _log_weights({"weight": result.weight}, spacing)
        return result

    restore_each(arguments, image, restore, factors)
