"""NeXus NXtomo: one array of frames, and a key that tells projections from flats and darks."""

import numpy as np

from ...io.containers import Stored
from ...io.guards import InputError
from .found import METRES, Arrays, Found, Known, degrees


def holds(arrays: Arrays, name: str) -> bool:
    return name.endswith("/data") and name.removesuffix("data") + "image_key" in arrays


def _subset(frames: Stored, chosen: np.ndarray) -> Stored | None:
    """Some of the frames, read in runs of neighbours."""

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        wanted = chosen[index[0]]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        return np.concatenate([frames.read((slice(run[0], run[-1] + 1), *index[1:])) for run in runs])

    return Stored(frames.label, (chosen.size, *frames.shape[1:]), frames.dtype, fetch) if chosen.size else None


def read(arrays: Arrays, name: str) -> Found:
    detector, frames = name.removesuffix("data"), arrays[name]
    keys = arrays[detector + "image_key"].read().ravel()
    if keys.size != frames.shape[0]:
        raise InputError(f"{frames.label} has {frames.shape[0]} frames, but its image_key has {keys.size} entries")
    projections, flat, dark = (_subset(frames, np.flatnonzero(keys == key)) for key in (0, 1, 2))
    if projections is None:
        raise InputError(f"{frames.label} holds no projections: no image_key is 0")
    known: Known = {"beam": "parallel", "axes": "view,row,bin"}
    entry = "/".join(name.split("/")[:-3])
    if angles := arrays.get(f"{entry}/sample/rotation_angle".lstrip("/")):
        values = degrees(angles, False)
        known["angles"] = values[keys == 0] if values.size == keys.size else values
    if (pitch := arrays.get(detector + "x_pixel_size")) and pitch.attributes.get("units") in METRES:
        known |= {"bin_width": float(pitch.read().ravel()[0]) * METRES[pitch.attributes["units"]] * 1e3, "unit": "mm"}
    return Found(projections, known, flat, dark)
