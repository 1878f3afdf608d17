"""NeXus NXtomo: one array of frames, and a key that tells projections from flats and darks."""

from dataclasses import replace

import numpy as np

from ...compat import Behaviour
from ...io.guards import InputError
from ...io.stored import StoredArray
from ...io.units import METRES, unit_name
from .metadata import Arrays, FileSettings, ScanMetadata


def holds(arrays: Arrays, name: str) -> bool:
    """Tell whether that array is the data of an NXtomo detector."""
    return name.endswith("/data") and name.removesuffix("data") + "image_key" in arrays


def name_in_detector(arrays: Arrays, name: str) -> str:
    """Return the name that an array has in a detector's group, beside the metadata.

    NXtomo also links it as data/data.
    """
    dataset = arrays[name].attributes.get("hdf5 object")
    for other, array in arrays.items():
        is_same = dataset is not None and array.attributes.get("hdf5 object") == dataset
        if is_same and "/instrument/" in f"/{other}" and holds(arrays, other):
            return other
    return name


def _subset(frames: StoredArray, chosen: np.ndarray) -> StoredArray | None:
    """Return some of the frames, which are read in runs of neighbours."""

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        wanted = chosen[index[0]]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        return np.concatenate([frames.read((slice(run[0], run[-1] + 1), *index[1:])) for run in runs])

    return replace(frames, shape=(chosen.size, *frames.shape[1:]), fetch=fetch) if chosen.size else None


def _millimetres(arrays: Arrays, name: str) -> float | None:
    """Return a positive length in mm, or None."""
    if name not in arrays or (unit := unit_name(arrays[name].attributes.get("units", ""))) not in METRES:
        return None
    size = float(arrays[name].read().ravel()[0]) * METRES[unit] * 1e3
    return size if size > 0 else None


def read(arrays: Arrays, name: str, behaviour: Behaviour) -> ScanMetadata:
    """Return the scan, with its flat and dark frames sorted out."""
    detector = name.removesuffix("data")
    frames = arrays[name]
    sample = "/".join([*name.split("/")[:-3], "sample/"])
    reads_details = behaviour.reads_nxtomo_details
    control = arrays.get(detector + "image_key_control") if reads_details else None  # it marks alignment frames as -1
    keys = (control or arrays[detector + "image_key"]).read().ravel()
    if keys.size != frames.shape[0]:
        raise InputError(f"{frames.label} has {frames.shape[0]} frames, but its image_key has {keys.size} entries")
    projections = _subset(frames, np.flatnonzero(keys == 0))
    flat = _subset(frames, np.flatnonzero(keys == 1))
    dark = _subset(frames, np.flatnonzero(keys == 2))
    if projections is None:
        raise InputError(f"{frames.label} holds no projections: no image_key is 0")
    found = ScanMetadata(projections, FileSettings(beam="parallel", axes="view,row,bin"), flat, dark, keys == 0)
    if angles := arrays.get(sample + "rotation_angle") or arrays.get(detector + "rotation_angle"):
        found.file_settings["angles"] = found.angles_from(angles)
    # Optics make a pixel at the sample smaller than the detector's own.
    for group in [sample, detector] if reads_details else [detector]:
        if width := _millimetres(arrays, group + "x_pixel_size"):
            found.file_settings.update({"bin_width": width, "unit": "mm"})
            if reads_details and (height := _millimetres(arrays, group + "y_pixel_size")):
                found.file_settings["row_height"] = height
            break
    return found
