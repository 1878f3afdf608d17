"""Data Exchange, or any array with flats, darks and angles beside it."""

from ...io.stored import StoredArray
from .metadata import Arrays, FileSettings, ScanMetadata

FIELD_NAMES = {"flat": ("flat", "flats", "white", "data_white"), "dark": ("dark", "darks", "data_dark")}
ANGLE_NAMES = ("theta", "angles")


def axis_names(array: StoredArray) -> list[str] | None:
    """Return the axes in an array's `axes` attribute. Flats and darks call their first theta_white and theta_dark."""
    if not isinstance(text := array.attributes.get("axes"), str):
        return None
    names = [axis.strip() for axis in text.split(":")]
    return ["view" if name.startswith("theta") else {"y": "row", "x": "bin"}.get(name, name) for name in names]


def read(arrays: Arrays, name: str) -> ScanMetadata:
    """Return the scan in that array, with the fields and angles beside it."""
    folder = name[: name.rfind("/") + 1]
    frames = arrays[name]

    def beside(names: tuple[str, ...]) -> StoredArray | None:
        return next((arrays[folder + other] for other in names if folder + other in arrays), None)

    found = ScanMetadata(frames, FileSettings(), beside(FIELD_NAMES["flat"]), beside(FIELD_NAMES["dark"]))
    if folder.startswith("exchange") and len(frames.shape) == 3:
        # Without theta, the specification has the views evenly spaced over half a turn.
        order = axis_names(frames) or ["view", "row", "bin"]
        found.file_settings = FileSettings(beam="parallel", axes=",".join(order), angles="0:180")
    if angles := beside(ANGLE_NAMES):
        found.file_settings["angles"] = found.angles_from(angles)
    return found
