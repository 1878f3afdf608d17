"""Data Exchange, or any array with flats, darks and angles beside it."""

from ...io.containers import Stored
from .found import Arrays, Found, Known, degrees

FIELD_NAMES = {"flat": ("flat", "flats", "white", "data_white"), "dark": ("dark", "darks", "data_dark")}


def read(arrays: Arrays, name: str) -> Found:
    folder, frames = name[: name.rfind("/") + 1], arrays[name]

    def beside(names: tuple[str, ...]) -> Stored | None:
        return next((arrays[folder + other] for other in names if folder + other in arrays), None)

    known: Known = {}
    if folder.startswith("exchange") and len(frames.shape) == 3:
        roles = {"theta": "view", "y": "row", "x": "bin"}
        order = frames.attributes.get("axes", "theta:y:x").split(":")
        known = {"beam": "parallel", "axes": ",".join(roles.get(axis, axis) for axis in order)}
    if angles := beside(("theta", "angles")):
        known["angles"] = degrees(angles, False)
    return Found(frames, known, beside(FIELD_NAMES["flat"]), beside(FIELD_NAMES["dark"]))
