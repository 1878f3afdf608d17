"""Nikon's .xtekct, with its folder of images."""

from pathlib import Path, PureWindowsPath

import numpy as np

from ...io.guards import InputError, suffix
from ...io.ini import Section
from ...io.units import METRES
from .found import Found
from .laboratory import cone, numbered_images

SUFFIXES = (".xtekct", ".xtekhelixct")
_UPRIGHT = 2.0  # degrees by which the axis may lean towards the source


def _folder(path: Path, named: str) -> Path:
    """A copy of a scan rarely keeps the scanner's own paths."""
    parts = PureWindowsPath(named).parts
    places = (path.parent.joinpath(*parts[k:]) for k in range(len(parts)))
    return next((place for place in places if place.is_dir()), path.parent)


def read(path: Path) -> Found:
    if suffix(path) == ".xtekhelixct":
        raise InputError(f"{path} is a helical scan, and only circular ones are supported")
    section = Section(path, "XTekCT", "the file of a circular Nikon scan")
    if abs(lean := section.number("ObjectTilt", 0.0)) > _UPRIGHT:
        raise InputError(f"{path} has ObjectTilt {lean:g}: an axis that leans towards the source is not supported")
    known = cone(section, "SrcToObject", "SrcToDetector")
    unit = section.text("Units", "").lower() or "mm"
    if unit not in METRES:
        raise InputError(f"{path} gives Units as {unit!r}, which is not one of {', '.join(METRES)}")
    known["unit"] = unit
    known["bin_width"], known["row_height"] = (section.positive(f"DetectorPixelSize{axis}") for axis in "XY")
    known["row_offset"] = section.number("DetectorOffsetY", 0.0) / known["row_height"]
    if (white := section.number("WhiteLevel", 0.0)) > 0:
        known["flat"] = white
    first, step, views = (
        section.number("InitialAngle", 0.0),
        section.number("AngularStep"),
        section.count("Projections"),
    )
    size = (section.count("DetectorPixelsY"), section.count("DetectorPixelsX"))
    prefix = section.text("Name") + section.text("InputSeparator", "_")
    images = numbered_images(
        _folder(path, section.text("InputFolderName", "")), prefix, None, range(1, views + 1), size
    )
    known["angles"] = first + step * np.arange(views)
    return Found(images, known, unsigned=True)
