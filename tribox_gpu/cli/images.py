"""tribox sr, and the image half of tribox denoise."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..backend.arrays import per_axis
from ..errors import warn
from ..io.images import Image, read_image
from ..io.spaces import affine_in_millimetres, on_grid_of, parts_of, relative_spacing, space_of
from ..models.denoise import denoise_tv
from ..models.fusion import PROFILES, REGISTRATIONS, USUAL_PROFILE, fuse_scans
from ..models.super_resolution import super_resolve
from ..solvers.result import Result
from .common import Commands, add_output, add_solver, numbers, report, say, solver_options
from .image_work import add_spacing, each_part, finish, given_weight, load, restore_each, weight


def register(commands: Commands) -> None:
    parser = commands.add_parser("sr", help="super-resolve an image or a volume, or fuse several scans")
    parser.add_argument("input", type=Path, nargs="+", help="NIfTI, DICOM (file or folder), PNG, TIFF, Zarr or npy")
    add_output(parser, "a .nii, .nii.gz, .png, .tif or .npy file")
    parser.add_argument("--factor", type=numbers, help="for all axes, or for each as in 1,1,3 (default: 2)")
    parser.add_argument(
        "--voxel-size", type=numbers, help="in mm, in place of --factor; the files' headers do the rest"
    )
    parser.add_argument(
        "--profile", choices=PROFILES, help="across a slice, with --voxel-size (default: as the scans tell)"
    )
    parser.add_argument(
        "--slice-thickness", type=numbers, help="in mm, for all scans or for each (default: the header's)"
    )
    parser.add_argument("--register", choices=REGISTRATIONS, help="undo motion (default: auto, as far as it helps)")
    parser.add_argument("--mask", type=Path, help="an image that marks, on the first scan, the part that matters")
    parser.add_argument("--blur", type=numbers, help="in fine pixels, like --factor (default: 1; with --voxel-size 0)")
    parser.add_argument("--rank-weight", type=weight, help="in the image's units, or auto (default)")
    parser.add_argument("--tv-weight", type=weight, help="likewise")
    parser.add_argument("--shape", type=numbers, help="of the result, if its last blocks are partial")
    add_spacing(parser)
    add_solver(parser)
    parser.set_defaults(run=run)


def _say_weights(flags: dict[str, object], spacing: Sequence[float] | None = None) -> None:
    """As the flags that would repeat the run."""
    words = [f"--{name} {value:.6g}" for name, value in flags.items()]
    words += [] if spacing is None else [f"--spacing {','.join(f'{size:g}' for size in np.ravel(spacing))}"]
    say(f"weights: {' '.join(words)}")


def _refuse(arguments: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if getattr(arguments, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")


def run(arguments: argparse.Namespace) -> None:
    tv = given_weight(arguments, arguments.tv_weight, 0.01)
    # Beside a given TV weight, the rank's stays what it was before there was any choosing.
    rank = given_weight(arguments, arguments.rank_weight, 0.01)
    if tv != "auto" and arguments.rank_weight is None:
        rank = 0.01
    if arguments.voxel_size is not None or len(arguments.input) > 1:
        reason = "does not go with --voxel-size or several scans, whose headers tell it"
        _refuse(arguments, ("factor", "shape", "spacing"), reason)
        _by_headers(arguments, rank, tv)
    else:
        _refuse(arguments, ("profile", "slice_thickness", "register", "mask"), "needs --voxel-size")
        _by_factors(arguments, rank, tv)


def _by_factors(a: argparse.Namespace, rank: float | str, tv: float | str) -> None:
    image, factor = load(a.input[0], a), 2 if a.factor is None else a.factor
    factors = per_axis(factor, len(space_of(image)), "--factor")
    if not np.ndim(factor):  # a slice that is stored as a volume stays one slice
        factors = tuple(1 if side == 1 else factor for side in space_of(image))
    spacing = relative_spacing(image, factors) if a.spacing is None and tv == "auto" and min(factors) > 0 else a.spacing
    options, blur = solver_options(a), 1.0 if a.blur is None else a.blur

    def restore(values: np.ndarray, weights: np.ndarray | None) -> Result:
        result = super_resolve(
            values, factors, blur, rank, tv, shape=a.shape, spacing=spacing, data_weights=weights, **options
        )
        _say_weights({"tv-weight": result.weight, "rank-weight": result.rank_weight}, spacing)
        return result

    restore_each(a, image, restore, factors)


def _affine(image: Image, path: Path) -> np.ndarray:
    if image.affine is None or len(space_of(image)) < 2:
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
            warn(f"the scans' headers lead to different spaces ({' and '.join(sorted(named))}), so they may not agree")


def _by_headers(a: argparse.Namespace, rank: float | str, tv: float | str) -> None:
    images = [load(path, a, "filled in, or zero in the output where no scan has values nearby") for path in a.input]
    affines, first = list(map(_affine, images, a.input)), images[0]
    if len({parts_of(image).shape[: len(image.apart)] for image in images}) > 1:
        raise ValueError("the scans differ in their numbers of channels or times")
    if len(images) > 1:
        _require_one_space(images, a.input)
    thickness = [image.thickness for image in images] if a.slice_thickness is None else a.slice_thickness
    options = solver_options(a)
    fuse_these = partial(
        fuse_scans, profile=a.profile or USUAL_PROFILE, thickness=thickness, blur=a.blur or 0.0, **options
    )
    mask = None if a.mask is None else on_grid_of(first, read_image(a.mask))
    slice_axes = [image.slice_axis for image in images]
    fuse_these = partial(fuse_these, register=a.register or "auto", mask=mask, slice_axis=slice_axes)
    is_flat, placed = len(images) == 1 and len(space_of(first)) == 2, np.eye(4)

    def fuse(index: tuple[int, ...]) -> np.ndarray:
        volumes = [np.atleast_3d(parts_of(image)[index]).astype(np.float32, casting="same_kind") for image in images]
        result = fuse_these(volumes, affines, a.voxel_size, rank, tv, names=list(map(str, a.input)))
        for name, done in result.fitted.items():
            say(f"{name}: {done}")
        _say_weights({"tv-weight": result.weight, "rank-weight": result.rank_weight})
        report(result)
        placed[...] = result.affine
        return result.x[..., 0] if is_flat else result.x

    values = each_part(a, first, fuse)
    to_first, from_centres = np.linalg.solve(affines[0], placed), np.eye(4)
    from_centres[:3, 3] = 0.5
    to_before = from_centres @ to_first @ np.linalg.inv(from_centres)
    if len(space_of(first)) == 2 and not is_flat:
        first = replace(first, values=np.expand_dims(first.values, -1 - len(first.apart)))
    finish(a, first, first.moved(values, to_first), to_before[np.ix_([0, 1, 3], [0, 1, 3])] if is_flat else to_before)


def denoise_image(a: argparse.Namespace) -> None:
    image, wanted = load(a.input, a), given_weight(a, a.weight, 0.1)
    factors = [1] * len(space_of(image))
    spacing = relative_spacing(image, factors) if a.spacing is None and wanted == "auto" else a.spacing
    options = solver_options(a)

    def restore(values: np.ndarray, weights: np.ndarray | None) -> Result:
        result = denoise_tv(
            values,
            wanted,
            not a.anisotropic,
            spacing=1.0 if spacing is None else spacing,
            data_weights=weights,
            **options,
        )
        _say_weights({"weight": result.weight}, spacing)
        return result

    restore_each(a, image, restore, factors)
