"""Nikon's .xtekct, with its folder of images. The signs are those of CIL's reader, which has met real scans."""

import math
from pathlib import Path, PureWindowsPath

import numpy as np

from ...compat import Behaviour
from ...io.guards import InputError, suffix
from ...io.ini import Section
from ...io.units import METRES
from .laboratory import cone, numbered_images
from .metadata import Calibrated, Found, Known

SUFFIXES = (".xtekct", ".xtekhelixct")
_NOTICEABLE = 0.5  # pixels by which a lean of the axis moves the rim; allowing for less blurs more than it mends


def _folder(path: Path, named: str) -> Path:
    """A copy of a scan rarely keeps the scanner's own paths."""
    parts = PureWindowsPath(named).parts
    places = (path.parent.joinpath(*parts[k:]) for k in range(len(parts)))
    return next((place for place in places if place.is_dir()), path.parent)


def _calibrated(section: Section, known: Known, rows: int) -> Calibrated:
    """A zero in the file means unknown. The two centres are at the detector, and the object's offset at the axis."""
    top, bottom = (section.number(f"CentreOfRotation{end}", 0.0) for end in ("Top", "Bottom"))
    magnification = 1 + known["origin_detector"] / known["source_origin"]
    shift = section.number("ObjectOffsetX", 0.0) * magnification or (top + bottom) / 2
    shift -= section.number("DetectorOffsetX", 0.0)
    roll = section.number("ObjectRoll", 0.0) or math.degrees(math.atan2(bottom - top, rows * known["row_height"]))
    return Calibrated(round(shift / known["bin_width"], 3) or None, round(roll, 3) or None)


def read(path: Path, behaviour: Behaviour) -> Found:
    if suffix(path) == ".xtekhelixct":
        raise InputError(
            f"{path} is a helical scan, whose poses this reader does not know: give its images with --vectors"
        )
    section = Section(path, "XTekCT", "the file of a circular Nikon scan")
    known = cone(section, "SrcToObject", "SrcToDetector")
    unit = section.text("Units", "").lower() or "mm"
    if unit not in METRES:
        raise InputError(f"{path} gives Units as {unit!r}, which is not one of {', '.join(METRES)}")
    known["unit"] = unit
    known["bin_width"], known["row_height"] = (section.positive(f"DetectorPixelSize{axis}") for axis in "XY")
    known["row_offset"] = section.number("DetectorOffsetY", 0.0) / known["row_height"]
    if (white := section.number("WhiteLevel", 0.0)) > 0:
        known["flat"] = white
    first = section.number("InitialAngle", 0.0)
    step = section.number("AngularStep")
    views = section.count("Projections")
    size = (section.count("DetectorPixelsY"), section.count("DetectorPixelsX"))
    prefix = section.text("Name") + section.text("InputSeparator", "_")
    images = numbered_images(
        _folder(path, section.text("InputFolderName", "")), prefix, None, range(1, views + 1), size
    )
    known["angles"] = first + step * np.arange(views)
    if not behaviour.follows_vendor_conventions:
        return Found(images, known, unsigned=True)
    known["row_offset"] = 0 - known["row_offset"]
    slant = section.number("ObjectTilt", 0.0)
    if size[1] / 2 * math.sin(math.radians(abs(slant))) > _NOTICEABLE:
        known["slant"] = slant
    conventions = ["a Nikon turns, and counts its offsets, as CIL's reader has it"]
    calibrated = _calibrated(section, known, size[0])
    return Found(images, known, unsigned=True, flips=True, calibrated=calibrated, conventions=conventions)
