"""The .pca of a Waygate (GE phoenix) scanner, with the images beside it."""

from pathlib import Path

import numpy as np

from ...diagnostics import warn
from ...io.guards import InputError
from ...io.ini import Section
from .laboratory import cone, numbered_images
from .metadata import Calibrated, Found

_KIND = "a Waygate .pca file"


def _require_one_circle(path: Path) -> None:
    if Section(path, "Trajectory", None).number("Active", 0):
        raise InputError(
            f"{path} is a helical scan, whose poses this reader does not know: give its images with --vectors"
        )
    if Section(path, "Multiscan", None).number("Active", 0):
        raise InputError(f"{path} is a multiscan, stacked from several heights, which is not supported")
    if (tiles := Section(path, "VSensor", None).number("NumTiles", 1)) > 1:
        raise InputError(f"{path} is tiled from {tiles:g} positions of the detector, which is not supported")


def read(path: Path) -> Found:
    geometry = Section(path, "Geometry", _KIND)
    scan = Section(path, "CT", _KIND)
    image = Section(path, "Image", _KIND)
    _require_one_circle(path)
    known = cone(geometry, "FOD", "FDD")
    known["unit"], magnification = "mm", 1 + known["origin_detector"] / known["source_origin"]
    known["bin_width"], known["row_height"] = (geometry.positive(f"VoxelSize{axis}") * magnification for axis in "XY")
    if (free_ray := image.number("FreeRay", 0.0)) > 0:
        known["flat"] = free_ray
    size = (image.count("DimY"), image.count("DimX"))
    views = scan.count("NumberImages")
    if (done := scan.number("NrImgDone", views)) < views:
        raise InputError(f"{path} was stopped after {done:g} of {views} images: give its folder, with the geometry")
    images = numbered_images(path.parent, path.stem, None, range(1, views + 1), size)
    known["angles"] = -scan.number("RotationSector") * np.arange(views) / views
    down, across = (
        (side - 1) / 2 - geometry.number(key, (side - 1) / 2) for key, side in zip(("cy", "cx"), size, strict=True)
    )
    if 1 < abs(down) < size[0] / 2:  # whether those count from a pixel's edge or its centre is not known
        known["row_offset"] = down
    if tilt := geometry.number("Tilt", 0.0):
        warn(
            "unknown_scanner_tilt",
            f"{path} has Tilt {tilt:g}, whose meaning is not known, so it is ignored. If the rotation axis is "
            "inclined towards the source, give --slant",
            value=tilt,
        )
    calibrated = Calibrated(across if 1 < abs(across) < size[1] / 2 else None)
    conventions = ["a Waygate turns as CIL's reader has it, and its FreeRay is the open beam"]
    return Found(images, known, unsigned=True, calibrated=calibrated, conventions=conventions)
