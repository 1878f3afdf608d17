"""Nikon's .xtekct, with its folder of images. The signs are those of CIL's reader, which has met real scans."""

import math
from pathlib import Path, PureWindowsPath

import numpy as np

from ...compat import Behaviour
from ...io.guards import InputError, suffix
from ...io.ini import Section
from ...io.units import METRES
from .laboratory import cone, numbered_images
from .metadata import FileSettings, ScanMetadata, ScannerAlignment

SUFFIXES = (".xtekct", ".xtekhelixct")
# pixels by which a slant must move the edge of the field of view. A smaller correction would only blur
_NOTICEABLE = 0.5
_DIGITS = 4  # in the number of an image


def _folder(path: Path, named: str) -> Path:
    """Find the folder of the images. A copy of a scan rarely keeps the scanner's own paths."""
    parts = PureWindowsPath(named).parts
    places = (path.parent.joinpath(*parts[k:]) for k in range(len(parts)))
    return next((place for place in places if place.is_dir()), path.parent)


def _calibrated(section: Section, file_settings: FileSettings, rows: int) -> ScannerAlignment:
    """Return the scanner's alignment.

    A zero means unknown. The centres are at the detector, and the object's offset at the axis.
    """
    top, bottom = (section.number(f"CentreOfRotation{end}", 0.0) for end in ("Top", "Bottom"))
    magnification = 1 + file_settings["origin_detector"] / file_settings["source_origin"]
    shift = section.number("ObjectOffsetX", 0.0) * magnification or (top + bottom) / 2
    shift -= section.number("DetectorOffsetX", 0.0)
    roll = section.number("ObjectRoll", 0.0) or math.degrees(
        math.atan2(bottom - top, rows * file_settings["row_height"])
    )
    return ScannerAlignment(round(shift / file_settings["bin_width"], 3) or None, round(roll, 3) or None)


def read(path: Path, behaviour: Behaviour) -> ScanMetadata:
    """Return the scan that the file describes."""
    if suffix(path) == ".xtekhelixct":
        raise InputError(
            f"{path} is a helical scan, whose poses this reader does not know: give its images with --vectors"
        )
    section = Section(path, "XTekCT", "the file of a circular Nikon scan")
    file_settings = cone(section, "SrcToObject", "SrcToDetector")
    unit = section.text("Units", "").lower() or "mm"
    if unit not in METRES:
        raise InputError(f"{path} gives Units as {unit!r}, which is not one of {', '.join(METRES)}")
    file_settings["unit"] = unit
    file_settings["bin_width"], file_settings["row_height"] = (
        section.positive(f"DetectorPixelSize{axis}") for axis in "XY"
    )
    file_settings["row_offset"] = section.number("DetectorOffsetY", 0.0) / file_settings["row_height"]
    if (white := section.number("WhiteLevel", 0.0)) > 0:
        file_settings["flat"] = white
    first = section.number("InitialAngle", 0.0)
    step = section.number("AngularStep")
    views = section.count("Projections")
    size = (section.count("DetectorPixelsY"), section.count("DetectorPixelsX"))
    prefix = section.text("Name") + section.text("InputSeparator", "_")
    folder = _folder(path, section.text("InputFolderName", ""))
    images = numbered_images(path, folder, prefix, range(1, views + 1), size, usual_digits=_DIGITS)
    file_settings["angles"] = first + step * np.arange(views)
    if not behaviour.follows_vendor_conventions:
        return ScanMetadata(images, file_settings, unsigned=True)
    file_settings["row_offset"] = 0 - file_settings["row_offset"]
    slant = section.number("ObjectTilt", 0.0)
    if size[1] / 2 * math.sin(math.radians(abs(slant))) > _NOTICEABLE:
        # A positive ObjectTilt inclines the top of the axis away from the source.
        file_settings["slant"] = -slant if behaviour.follows_revised_conventions else slant
    conventions = ["a Nikon turns, and counts its offsets, as CIL's reader has it"]
    calibrated = _calibrated(section, file_settings, size[0])
    return ScanMetadata(
        images, file_settings, unsigned=True, flips=True, calibrated=calibrated, conventions=conventions
    )
