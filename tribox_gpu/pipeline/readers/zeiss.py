"""Zeiss's .txrm. The signs are those of CIL's reader, with which mbirjax agrees."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...backend import Shape
from ...compat import Behaviour
from ...io import xradia
from ...io.guards import InputError, require_content, suffix
from ...io.xradia import Streams
from .metadata import FileSettings, ScanMetadata

SUFFIXES = (".txrm", ".txm", ".xrm")
_CONE = 1  # its code for the geometry
_STEADY = 0.01  # the fraction by which a distance may change over the scan


def _distance(streams: Streams, name: str, views: int) -> float:
    """Return a distance that the file gives for each view, and that must be constant."""
    distances = np.abs(streams.numbers(f"ImageInfo/{name}", views))
    if np.ptp(distances) > _STEADY * distances.max():
        raise InputError(f"{streams.path} is not supported: its {name} changes from view to view")
    return float(np.median(distances))


def _geometry(streams: Streams, views: int) -> FileSettings:
    file_settings = FileSettings(beam="parallel", data="counts", axes="view,row,bin", unit="mm")
    file_settings["angles"] = streams.numbers("ImageInfo/Angles", views)
    file_settings["bin_width"] = float(streams.numbers("ImageInfo/PixelSize")[0]) / 1000
    if file_settings["bin_width"] <= 0:
        raise InputError(
            f"{streams.path} gives its PixelSize as {1000 * file_settings['bin_width']:g}, but it must be positive"
        )
    if "ImageInfo/XrayGeometry" not in streams or streams.whole("ImageInfo/XrayGeometry") == _CONE:
        near = _distance(streams, "StoRADistance", views)
        far = _distance(streams, "DtoRADistance", views)
        if not near:
            raise InputError(f"{streams.path} puts the source on the axis: its StoRADistance is 0")
        file_settings.update({"beam": "cone", "source_origin": near, "origin_detector": far})
        file_settings["bin_width"] *= 1 + far / near
    return file_settings


def _shifts(streams: Streams, shape: Shape) -> np.ndarray | None:
    """Return the file's Y and X shift of each view, or None if all are zero."""
    if "Alignment/X-Shifts" not in streams and "Alignment/Y-Shifts" not in streams:
        return None
    shifts = np.stack([streams.numbers(f"Alignment/{axis}-Shifts", shape[0]) for axis in "YX"], axis=1)
    if (np.abs(shifts) > shape[1:]).any():
        raise InputError(
            f"{streams.path} is damaged: its shifts of up to {np.abs(shifts).max():g} pixels exceed the images"
        )
    return shifts if shifts.any() else None


def read(path: Path, behaviour: Behaviour, resources: ExitStack) -> ScanMetadata:
    """Return the scan in the file, which stays open as long as `resources`."""
    require_content(path)
    if suffix(path) != ".txrm":
        what = "a volume that is already reconstructed" if suffix(path) == ".txm" else "a single image"
        raise InputError(f"{path} is {what}: give the scan's .txrm")
    streams = Streams(path, resources)
    upright = behaviour.follows_revised_conventions
    images = xradia.images(streams, upright)
    file_settings = _geometry(streams, images.shape[0])
    metadata = ScanMetadata(images, file_settings, xradia.reference(streams, upright), unsigned=True)
    metadata.shifts = _shifts(streams, images.shape)
    if metadata.shifts is not None:
        file_settings["shifts"] = "auto"
    if not behaviour.follows_revised_conventions:
        metadata.conventions = ["a Zeiss turns by its angles as they are stored"]
        return metadata

    metadata.conventions = ["a Zeiss stores its images from the bottom row up, and turns anticlockwise, as CIL has it"]
    file_settings["angles"] = 0 - streams.numbers("ImageInfo/Angles", images.shape[0])
    metadata.flat = metadata.flat or xradia.multiple_references(streams)
    if metadata.shifts is not None:
        metadata.shifts = metadata.shifts * [-1, 1]  # Y counts along the stored rows
        metadata.conventions.append("its shifts are corrections (--shifts reversed), unless the data clearly disagree")
    return metadata
