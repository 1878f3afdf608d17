"""What `tribox sr` and `tribox denoise` share: reading, channels and times, missing values, and the preview."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..diagnostics import warn
from ..files import require_writable
from ..io.images import Image, read_image, require_output, write_image
from ..io.iterates import saving_iterate_on_interrupt
from ..io.preview import PreviewPanel, save_preview
from ..io.spaces import channels_first, same_planes, spatial_shape
from ..mri.missing_data import filled
from ..mri.super_resolution import nearest_upsampling
from ..solvers.checkpoint import behaviour_of
from ..solvers.result import Result
from .common import literal, log, numbers, report

Restore = Callable[[np.ndarray, np.ndarray | None], Result]  # from values, and their weights if some are missing


def weight(text: str) -> float | str:
    """Parse a regularization weight: a number, or "auto"."""
    if text != "auto" and isinstance(literal(text), str):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or auto")
    return text if text == "auto" else float(text)


def add_spacing(parser: argparse.ArgumentParser) -> None:
    """Add the flag --spacing."""
    meaning = "the input's pixel size, as in 1,1,4 (default: the file's if the TV weight is auto, else equal)"
    parser.add_argument("--spacing", type=numbers, help=meaning)


def given_weight(arguments: argparse.Namespace, value: float | str | None, fixed_default: float) -> float | str:
    """Return the weight on the command line, or else "auto", or the fixed default with which a checkpoint began."""
    if value is not None:
        return value
    return "auto" if behaviour_of(arguments.checkpoint).chooses_weights else fixed_default


def _preview_path(arguments: argparse.Namespace) -> Path:
    return arguments.output.with_name(f"{arguments.output.name}.png")


def load(path: Path, arguments: argparse.Namespace, gaps: str = "NaN in the output") -> Image:
    """Read the input, and check the output. `gaps` says, for a warning, what becomes of missing values."""
    image = read_image(path)
    require_output(
        arguments.output,
        2 if image.axes == "YXC" and image.values.shape[2] == 3 else image.values.ndim,
        arguments.force,
    )
    require_writable(_preview_path(arguments), replace=True)
    log(f"input: {image.values.dtype} of shape {image.values.shape}")
    if image.non_spatial_axes:
        if arguments.checkpoint:
            raise ValueError(f"--checkpoint is for one image, but {path} has the axes {image.axes}")
        log(f"axes: {image.axes}, with channels and times kept apart")
    if missing := int(np.count_nonzero(~np.isfinite(image.values))):
        if missing == image.values.size:
            raise ValueError(f"{path} holds nothing but NaN or infinity")
        warn(
            "missing_values",
            f"{missing} of {image.values.size} values are NaN or infinite: they are masked, and {gaps}",
            count=missing,
        )
    return image


def for_each_channel(
    arguments: argparse.Namespace, image: Image, work: Callable[[tuple[int, ...]], np.ndarray]
) -> np.ndarray:
    """Call `work` with the index of each channel and time, and join the results."""
    counts = channels_first(image).shape[: len(image.non_spatial_axes)]
    with saving_iterate_on_interrupt(arguments.output, log):
        results = [work(index) for index in np.ndindex(counts)]
    return np.moveaxis(np.reshape(results, (*counts, *results[0].shape)), range(len(counts)), image.non_spatial_axes)


def _restored(values: np.ndarray, restore: Restore, factors: Sequence[int]) -> np.ndarray:
    """Restore one image. Its missing values get zero weight, and are NaN in the result."""
    values = values.astype(np.float32, casting="same_kind")
    known = np.isfinite(values)
    if known.all():
        result = restore(values, None)
        report(result)
        return result.x
    start = np.nan_to_num(filled(values, known), posinf=0, neginf=0)
    result = restore(start, known if known.any() else None)
    report(result)
    return np.where(nearest_upsampling(known.astype(np.float32), factors, result.x.shape), result.x, np.float32("nan"))


def restore_each(arguments: argparse.Namespace, image: Image, restore: Restore, factors: Sequence[int]) -> None:
    """Restore each channel and time, and write the result."""
    values = for_each_channel(arguments, image, lambda index: _restored(channels_first(image)[index], restore, factors))
    write_result(arguments, image, image.refined(values, factors), np.diag([*[1 / k for k in factors], 1]))


def write_result(arguments: argparse.Namespace, before: Image, after: Image, to_before: np.ndarray) -> None:
    """Write the result and its preview."""
    write_image(arguments.output, after)
    log(f"wrote {arguments.output}, shape {after.values.shape}")
    if _preview_path(arguments).exists() and not arguments.force:
        log(f"no preview, since {_preview_path(arguments)} exists: --force replaces it")
    elif len(spatial_shape(after)) > 1:
        planes_before, planes_after = zip(*same_planes(before, after, to_before), strict=True)
        shown = np.concatenate([new[np.isfinite(new)] for new in planes_after])
        low, high = np.percentile(shown, [0.2, 99.8]) if shown.size else (0, 1)
        panels = [PreviewPanel("Before", old, low, high, "value") for old in planes_before]
        panels += [PreviewPanel("After", new, low, high, "value") for new in planes_after]
        save_preview(_preview_path(arguments), panels)
        log(f"wrote {_preview_path(arguments)}")
