"""OME-Zarr 0.4. Later versions need Zarr 3, which older viewers do not read."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import Shape
from .units import LONG_NAMES, unit_name

AXES = ("z", "y", "x")
_COARSEST = 256  # voxels along the longest side, at which a viewer can show all of a volume at once


def new_level(group: Any, level: int, shape: Shape) -> Any:
    """With a chunk for each slice. A slice that is not there reads as NaN."""
    return group.create_array(
        str(level), shape=shape, chunks=(1, *shape[1:]), dtype="float32", fill_value=np.nan, overwrite=True,
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )  # fmt: skip


def describe_levels(group: Any, voxel_size: Sequence[float], unit: str, steps: Sequence[Sequence[int]]) -> None:
    """`steps` are the sizes of each level's voxels, in those of level 0, on whose centres the places are counted."""
    datasets = []
    for level, step in enumerate(np.array(steps)):
        scale = {"type": "scale", "scale": (step * voxel_size).tolist()}
        shift = {"type": "translation", "translation": ((step - 1) / 2 * voxel_size).tolist()}
        datasets.append({"path": str(level), "coordinateTransformations": [scale, shift]})
    kind = {"type": "space"}
    if unit in LONG_NAMES:
        kind["unit"] = LONG_NAMES[unit]
    axes = [{"name": name, **kind} for name in AXES]
    group.attrs["multiscales"] = [
        {"version": "0.4", "name": "volume", "type": "mean", "axes": axes, "datasets": datasets}
    ]


def _block_means(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    padded = np.pad(values, [(0, extra) for extra in -np.array(values.shape) % factors], constant_values=np.nan)
    blocks = padded.reshape([n for side, k in zip(padded.shape, factors, strict=True) for n in (side // k, k)])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # for a block of missing slices
        return np.nanmean(blocks, axis=(1, 3, 5))


def write_coarser_levels(group: Any, voxel_size: Sequence[float], unit: str) -> None:
    """From level 0, a few slices at a time. An axis whose voxels are already long is halved later."""
    finer, steps = group["0"], [np.ones(3, int)]
    while max(finer.shape) > _COARSEST:
        sizes = np.where(np.array(finer.shape) > 1, steps[-1] * np.array(voxel_size), np.inf)
        factors = 1 + (sizes < 1.5 * sizes.min())
        coarser = new_level(group, len(steps), tuple((-(-np.array(finer.shape) // factors)).tolist()))
        for k in range(coarser.shape[0]):
            coarser[k] = _block_means(finer[k * factors[0] : (k + 1) * factors[0]], factors)[0]
        finer, steps = coarser, [*steps, steps[-1] * factors]
    describe_levels(group, voxel_size, unit, [step.tolist() for step in steps])


def finest_level(attributes: dict[str, Any]) -> tuple[str, dict[str, Any]] | None:
    """If a group's attributes describe an image: the path of its finest array, and that one's voxel size and unit."""
    if not (images := attributes.get("ome", attributes).get("multiscales")):
        return None
    dataset, axes = images[0]["datasets"][0], images[0]["axes"]
    sizes = dataset["coordinateTransformations"][0]["scale"]
    return dataset["path"], {"voxel_size": sizes, "unit": unit_name(axes[-1].get("unit", "pixel"))}
