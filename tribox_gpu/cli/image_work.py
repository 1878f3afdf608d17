"""What tribox sr and tribox denoise share: reading, going through a series, masks, and the preview."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..errors import warn
from ..files import require_writable
from ..io.images import Image, read_image, require_output, write_image
from ..io.iterates import keeping_iterate
from ..io.preview import Panel, save_preview
from ..io.units import METRES
from ..models.super_resolution import nearest_upsampling
from ..solvers.checkpoint import is_from_first_release
from ..solvers.result import Result
from .common import literal, numbers, report, say

Restore = Callable[[np.ndarray, np.ndarray | None], Result]  # from values, and their weights if some are missing


def weight(text: str) -> float | str:
    if text != "auto" and isinstance(literal(text), str):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or auto")
    return text if text == "auto" else float(text)


def add_spacing(parser: argparse.ArgumentParser) -> None:
    meaning = "of the input's pixels, for TV, as in 1,1,4 (default: the file's if the TV weight is auto, else equal)"
    parser.add_argument("--spacing", type=numbers, help=meaning)


def given_weight(arguments: argparse.Namespace, value: float | str | None, released: float) -> float | str:
    """A checkpoint of release 0.1.0 goes on with that release's default."""
    if value is not None:
        return value
    return released if is_from_first_release(arguments.checkpoint) else "auto"


def space_of(image: Image) -> list[int]:
    return [side for axis, side in enumerate(image.values.shape) if axis not in image.apart]


def relative_spacing(image: Image, factors: Sequence[int]) -> list[float] | None:
    """The file's, scaled so that the result's finest is one. None if the result's pixels are as good as cubes."""
    if image.affine is None:
        return None
    sides, sizes = np.array(space_of(image)), np.linalg.norm(image.affine[:3, : len(factors)], axis=0)
    fine = (sizes / factors)[sides > 1]
    if not fine.size or not fine.min() > 0 or fine.max() < 1.01 * fine.min():
        return None
    return [float(f"{size:.4g}") for size in sizes / fine.min()]


def in_millimetres(image: Image) -> float:
    return METRES.get(image.unit, 1e-3) / 1e-3


def _preview_path(arguments: argparse.Namespace) -> Path:
    return arguments.output.with_name(f"{arguments.output.name}.png")


def load(path: Path, arguments: argparse.Namespace, gaps: str = "NaN in the output") -> Image:
    """`gaps` says what becomes of values that are missing."""
    image = read_image(path)
    require_output(
        arguments.output,
        2 if image.axes == "YXC" and image.values.shape[2] == 3 else image.values.ndim,
        arguments.force,
    )
    require_writable(_preview_path(arguments), replace=True)
    say(f"input: {image.values.dtype} of shape {image.values.shape}")
    if image.apart:
        if arguments.checkpoint:
            raise ValueError(f"--checkpoint is for one image, but {path} has the axes {image.axes}")
        say(f"axes: {image.axes}, with channels and times kept apart")
    if missing := int(np.count_nonzero(~np.isfinite(image.values))):
        if missing == image.values.size:
            raise ValueError(f"{path} holds nothing but NaN or infinity")
        warn(f"{missing} of {image.values.size} values are NaN or infinite: they are masked, and {gaps}")
    return image


def parts_of(image: Image) -> np.ndarray:
    """With the channels and times in front."""
    return np.moveaxis(image.values, image.apart, range(len(image.apart)))


def each_part(arguments: argparse.Namespace, image: Image, work: Callable[[tuple[int, ...]], np.ndarray]) -> np.ndarray:
    counts = parts_of(image).shape[: len(image.apart)]
    with keeping_iterate(arguments.output, say):
        results = [work(index) for index in np.ndindex(counts)]
    return np.moveaxis(np.reshape(results, (*counts, *results[0].shape)), range(len(counts)), image.apart)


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


def restore_each(arguments: argparse.Namespace, image: Image, restore: Restore, factors: Sequence[int]) -> None:
    values = each_part(arguments, image, lambda index: _restored(parts_of(image)[index], restore, factors))
    finish(arguments, image, image.refined(values, factors), np.diag([*[1 / k for k in factors], 1]))


def _panels(before: Image, after: Image, to_before: np.ndarray) -> list[Panel]:
    """The same plane of each, as seen from their corners. In a volume it cuts across the input's thickest slices."""
    coarse, fine = (parts_of(image)[(0,) * len(image.apart)] for image in (before, after))
    steps = np.abs(to_before[:-1, :-1]).max(axis=0)  # for each axis of the result, in pixels of the input
    places = [np.arange(side) + 0.5 for side in fine.shape]
    if fine.ndim == 3:
        across = min(range(3), key=lambda axis: (fine.shape[axis] > 1, -round(steps[axis], 2)))
        places[across] = places[across][[fine.shape[across] // 2]]
    points = np.stack([*np.meshgrid(*places, indexing="ij"), np.ones(list(map(len, places)))]).reshape(
        fine.ndim + 1, -1
    )
    shape = [len(along) for axis, along in enumerate(places) if fine.ndim == 2 or axis != across]
    there = np.floor(to_before @ points)[:-1].astype(int)
    inside = ((there >= 0) & (coarse.shape > there.T).T).all(axis=0)
    old = np.where(inside, coarse.ravel()[np.ravel_multi_index(tuple(there), coarse.shape, mode="clip")], 0).reshape(
        shape
    )
    new = fine[tuple(points[:-1].astype(int))].reshape(shape)
    low, high = np.percentile(new[np.isfinite(new)], [0.2, 99.8]) if np.isfinite(new).any() else (0, 1)
    return [Panel("Before", old, low, high, "value"), Panel("After", new, low, high, "value")]


def finish(arguments: argparse.Namespace, before: Image, after: Image, to_before: np.ndarray) -> None:
    """`to_before` takes a place in the result to the same in the input, both counted in pixels from the corner."""
    write_image(arguments.output, after)
    say(f"wrote {arguments.output}, shape {after.values.shape}")
    if _preview_path(arguments).exists() and not arguments.force:
        say(f"no preview, since {_preview_path(arguments)} exists: --force replaces it")
    elif len(space_of(after)) > 1:
        save_preview(_preview_path(arguments), _panels(before, after, to_before))
        say(f"wrote {_preview_path(arguments)}")
