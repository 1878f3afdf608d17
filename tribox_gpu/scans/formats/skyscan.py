"""Bruker SkyScan's .log, with the images beside it."""

from pathlib import Path

import numpy as np

from ...io.guards import InputError
from ...io.ini import Section
from .found import Found
from .laboratory import cone, numbered_images


def _require_one_circle(section: Section, prefix: str) -> None:
    path, trajectory = section.path, section.text("Scanning Trajectory", "round")
    if trajectory.lower() not in ("round", ""):
        raise InputError(f"{path} has the trajectory {trajectory}, a helical scan: only ROUND is supported")
    if (positions := section.number("Number Of Horizontal Offset Positions", 1)) > 1:
        raise InputError(f"{path} is stitched from {positions:g} positions of the camera, which is not supported")
    parts = section.number("Number of connected scans", 1)
    if parts > 1 and "~" not in path.stem:
        raise InputError(
            f"{path} stitches {parts:g} connected scans, which is not supported: give one, as in {prefix}.log"
        )


def read(path: Path) -> Found:
    section = Section(path, "Acquisition", "a SkyScan log")
    prefix = section.text("Filename Prefix")
    _require_one_circle(section, prefix)
    known = cone(section, "Object to Source (mm)", "Camera to Source (mm)")
    known["unit"], magnification = "mm", 1 + known["origin_detector"] / known["source_origin"]
    known["bin_width"] = section.positive("Image Pixel Size (um)") / 1000 * magnification
    size = (section.count("Number Of Rows"), section.count("Number Of Columns"))
    known["row_offset"] = size[0] / 2 - section.number("Optical Axis (line)", size[0] / 2)
    if (reference := section.number("Reference Intensity", 0.0)) > 0:
        known["flat"] = reference
    views, step = section.count("Number Of Files"), section.number("Rotation Step (deg)")
    digits = section.count("Filename Index Length") if section.text("Filename Index Length", "") else None
    images = numbered_images(path.parent, prefix, digits, range(views), size)
    known["angles"] = (-step if section.text("Rotation Direction", "").lower() == "cw" else step) * np.arange(views)
    return Found(images, known, unsigned=True)
