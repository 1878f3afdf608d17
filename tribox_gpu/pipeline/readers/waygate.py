"""The .pca of a Waygate (GE phoenix) scanner, with the images beside it."""

from pathlib import Path

import numpy as np

from ...compat import Behaviour
from ...diagnostics import warn
from ...io.guards import InputError
from ...io.ini import Section
from .laboratory import cone, numbered_images
from .metadata import ScanMetadata, ScannerAlignment

_KIND = "a Waygate .pca file"
_DIGITS = 5  # in the number of an image


def _require_one_circle(path: Path) -> None:
    """Refuse helical, stacked and tiled scans."""
    if any(Section(path, name, None).number("Active", 0) for name in ("Trajectory", "Helixscan")):
        raise InputError(
            f"{path} is a helical scan, whose poses this reader does not know: give its images with --vectors"
        )
    if Section(path, "Multiscan", None).number("Active", 0):
        raise InputError(f"{path} is a multiscan, stacked from several heights, which is not supported")
    if (tiles := Section(path, "VSensor", None).number("NumTiles", 1)) > 1:
        raise InputError(f"{path} is tiled from {tiles:g} positions of the detector, which is not supported")


def read(path: Path, behaviour: Behaviour) -> ScanMetadata:
    """Return the scan that the file describes."""
    geometry = Section(path, "Geometry", _KIND)
    scan = Section(path, "CT", _KIND)
    image = Section(path, "Image", _KIND)
    _require_one_circle(path)
    file_settings = cone(geometry, "FOD", "FDD")
    file_settings["unit"] = "mm"
    magnification = 1 + file_settings["origin_detector"] / file_settings["source_origin"]
    file_settings["bin_width"], file_settings["row_height"] = (
        geometry.positive(f"VoxelSize{axis}") * magnification for axis in "XY"
    )
    if (free_ray := image.number("FreeRay", 0.0)) > 0:
        file_settings["flat"] = free_ray
    size = (image.count("DimY"), image.count("DimX"))
    views = scan.count("NumberImages")
    if 0 < (done := scan.number("NrImgDone", views)) < views:  # some files of whole scans have zero there
        raise InputError(f"{path} was stopped after {done:g} of {views} images: give its folder, with the geometry")
    images = numbered_images(path, path.parent, path.stem, range(1, views + 1), size, usual_digits=_DIGITS)
    direction = 1 if behaviour.follows_revised_conventions else -1
    file_settings["angles"] = direction * scan.number("RotationSector") * np.arange(views) / views
    down, across = (
        (side - 1) / 2 - geometry.number(key, (side - 1) / 2) for key, side in zip(("cy", "cx"), size, strict=True)
    )
    if 1 < abs(down) < size[0] / 2:  # whether those count from a pixel's edge or its centre is not known
        file_settings["row_offset"] = down
    if tilt := geometry.number("Tilt", 0.0):
        warn(
            "unknown_scanner_tilt",
            f"{path} has Tilt {tilt:g}, whose meaning is not known, so it is ignored. If the rotation axis is "
            "inclined towards the source, give --slant",
            value=tilt,
        )
    calibrated = ScannerAlignment(across if 1 < abs(across) < size[1] / 2 else None)
    conventions = ["a Waygate turns as CIL's reader has it, and its FreeRay is the open beam"]
    if behaviour.follows_revised_conventions:
        conventions = ["a Waygate turns clockwise, as CIL's reader has it, and its FreeRay is the open beam"]
        axis_offset = geometry.number("CalibValue", 0.0)
        if 0 < abs(axis_offset) < size[1] / 2:
            caveat = (
                f". That is its CalibValue, {axis_offset:g}, whose sign is not certain: if edges are doubled, try the "
                "other"
            )
            calibrated = ScannerAlignment(axis_offset + (calibrated.offset or 0.0), caveat=caveat)
    return ScanMetadata(images, file_settings, unsigned=True, calibrated=calibrated, conventions=conventions)
