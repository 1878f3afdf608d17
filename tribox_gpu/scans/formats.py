"""Finding the scan among a file's arrays, with whatever the file says about it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..io.containers import Stored, describe
from ..io.guards import InputError

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "\u00b5m": 1e-6, "micron": 1e-6, "microns": 1e-6, "nm": 1e-9}
_LENGTHS = ("bin_width", "source_origin", "origin_detector", "pixel_size")
_SCAN_NAMES = ("data", "sinogram", "sino", "projections", "counts")
_FIELD_NAMES = {"flat": ("flat", "flats", "white", "data_white"), "dark": ("dark", "darks", "data_dark")}
Arrays = dict[str, Stored]


@dataclass
class Found:
    frames: Stored
    known: dict[str, Any] = field(default_factory=dict)  # settings; angles in degrees
    flat: Stored | None = None
    dark: Stored | None = None

    def convert(self, unit: str | None) -> None:
        """The file's lengths, in the unit that the user works in."""
        if unit in METRES and self.known.get("unit") in METRES:
            for name in self.known.keys() & _LENGTHS:
                self.known[name] *= METRES[self.known["unit"]] / METRES[unit]


def _degrees(angles: Stored, assume_degrees: bool) -> np.ndarray:
    """Without a stated unit, angles within one turn in radians are radians: no scan covers only six degrees."""
    values = angles.read().astype(np.float64).ravel()
    unit = angles.attributes.get("units", "deg" if assume_degrees else "").lower()
    radians = unit.startswith("rad") if unit else values.size > 1 and np.ptp(values) <= math.tau + 1e-3
    return np.rad2deg(values) if radians else values


def _subset(frames: Stored, chosen: np.ndarray) -> Stored | None:
    """Some of the frames, read in runs of neighbours."""

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        wanted = chosen[index[0]]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        return np.concatenate([frames.read((slice(run[0], run[-1] + 1), *index[1:])) for run in runs])

    return Stored(frames.label, (chosen.size, *frames.shape[1:]), frames.dtype, fetch) if chosen.size else None


def _nxtomo(arrays: Arrays, name: str) -> Found:
    detector, frames = name.removesuffix("data"), arrays[name]
    keys = arrays[detector + "image_key"].read().ravel()
    if keys.size != frames.shape[0]:
        raise InputError(f"{frames.label} has {frames.shape[0]} frames, but its image_key has {keys.size} entries")
    projections, flat, dark = (_subset(frames, np.flatnonzero(keys == key)) for key in (0, 1, 2))
    if projections is None:
        raise InputError(f"{frames.label} holds no projections: no image_key is 0")
    known: dict[str, Any] = {"beam": "parallel", "axes": "view,row,bin"}
    entry = "/".join(name.split("/")[:-3])
    if angles := arrays.get(f"{entry}/sample/rotation_angle".lstrip("/")):
        values = _degrees(angles, False)
        known["angles"] = values[keys == 0] if values.size == keys.size else values
    if (pitch := arrays.get(detector + "x_pixel_size")) and pitch.attributes.get("units") in METRES:
        known |= {"bin_width": float(pitch.read().ravel()[0]) * METRES[pitch.attributes["units"]] * 1e3, "unit": "mm"}
    return Found(projections, known, flat, dark)


def _helsinki(arrays: Arrays, name: str) -> Found:
    prefix = name.removesuffix("sinogram") + "parameters/"

    def value(*names: str) -> float | None:
        return next((float(arrays[prefix + n].read().ravel()[0]) for n in names if prefix + n in arrays), None)

    source, detector = value("distanceSourceOrigin"), value("distanceSourceDetector")
    known = {
        "beam": "fan",
        "data": "integrals",
        "angles": _degrees(arrays[prefix + "angles"], True),
        "bin_width": value("pixelSizePost", "pixelSize"),
        "source_origin": source,
        "origin_detector": detector - source if detector and source else None,
        "unit": arrays[prefix + "distanceUnit"].text() if prefix + "distanceUnit" in arrays else "mm",
    }
    shape = arrays[name].shape
    if len(shape) == 2 and shape[0] == np.size(known["angles"]):  # type: ignore[arg-type]
        known["axes"] = "view,bin"
        if shape[1] == 560:  # the Helsinki Tomography Challenge publishes its images on this grid
            known |= {"shape": 512, "pixel_size": value("effectivePixelSizePost")}
    return Found(arrays[name], {key: item for key, item in known.items() if item is not None})


def _general(arrays: Arrays, name: str) -> Found:
    """Data Exchange, or any array with flats, darks and angles beside it."""
    folder, frames = name[: name.rfind("/") + 1], arrays[name]

    def beside(names: tuple[str, ...]) -> Stored | None:
        return next((arrays[folder + other] for other in names if folder + other in arrays), None)

    known: dict[str, Any] = {}
    if folder.startswith("exchange") and len(frames.shape) == 3:
        roles = {"theta": "view", "y": "row", "x": "bin"}
        order = frames.attributes.get("axes", "theta:y:x").split(":")
        known = {"beam": "parallel", "axes": ",".join(roles.get(axis, axis) for axis in order)}
    if angles := beside(("theta", "angles")):
        known["angles"] = _degrees(angles, False)
    return Found(frames, known, beside(_FIELD_NAMES["flat"]), beside(_FIELD_NAMES["dark"]))


def _choose(arrays: Arrays, label: str, wanted: str | None) -> str:
    usable = {
        name: array
        for name, array in arrays.items()
        if array.dtype.kind in "iuf"
        and len(array.shape) in (2, 3)
        and sorted(array.shape)[-2] > 1
        and 0 not in array.shape
    }
    if wanted is not None:
        if (name := wanted.strip("/")) not in usable:
            raise InputError(f"{label} has no 2D or 3D array {wanted!r}: give --array with one of {describe(usable)}")
        return name
    if not usable:
        raise InputError(f"{label} holds no real 2D or 3D array, only {describe(arrays)}")
    tests = (
        lambda name: name.endswith("/detector/data") and name.removesuffix("data") + "image_key" in arrays,
        lambda name: name == "exchange/data",
        lambda name: name.rpartition("/")[2] in _SCAN_NAMES,
        lambda name: name.rpartition("/")[2] not in sum(_FIELD_NAMES.values(), ()),
    )
    names = next((found for test in tests if (found := list(filter(test, usable)))), list(usable))
    if len(names) > 1:
        raise InputError(f"{label} holds several arrays, {describe(usable)}: choose one with --array")
    return names[0]


def find_scan(arrays: Arrays, label: str, wanted: str | None) -> Found:
    name = _choose(arrays, label, wanted)
    if arrays[name].attributes.get("colour"):
        raise InputError(f"{label} is a colour picture, not a scan")
    if name.endswith("/data") and name.removesuffix("data") + "image_key" in arrays:
        return _nxtomo(arrays, name)
    if name.removesuffix("sinogram") + "parameters/angles" in arrays:
        return _helsinki(arrays, name)
    return _general(arrays, name)
