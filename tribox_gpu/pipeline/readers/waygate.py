"""The .pca of a Waygate (GE phoenix) scanner, with the images beside it."""

from pathlib import Path

import numpy as np

from ...diagnostics import warn
from ...io.guards import InputError
from ...io.ini import Section
from .laboratory import cone, numbered_images
from .metadata import ScanMetadata, ScannerAlignment

_KIND = "a Waygate .pca file"


def _require_one_circle(path: Path) -> None:
    """Refuse helical, stacked and tiled scans."""
    if Section(path, "Trajectory", None).number("Active", 0):
        raise InputError(
            f"{path} is a helical scan, whose poses this reader does not know: give its images with --vectors"
        )
    if Section(path, "Multiscan", None).number("Active", 0):
        raise InputError(f"{path} is a multiscan, stacked from several heights, which is not supported")
    if (tiles := Section(path, "VSensor", None).number("NumTiles", 1)) > 1:
        raise InputError(f"{path} is tiled from {tiles:g} positions of the detector, which is not supported")


def read(path: Path) -> ScanMetadata:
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
    if (done := scan.number("NrImgDone", views)) < views:
        raise InputError(f"{path} was stopped after {done:g} of {views} images: give its folder, with the geometry")
    images = numbered_images(path.parent, path.stem, None, range(1, views + 1), size)
    file_settings["angles"] = -scan.number("RotationSector") * np.arange(views) / views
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
    return ScanMetadata(images, file_settings, unsigned=True, calibrated=calibrated, conventions=conventions)
