"""Bruker SkyScan's .log, with the images beside it."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...compat import Behaviour
from ...diagnostics import warn
from ...io.guards import InputError, files_in, suffix
from ...io.ini import Section
from .laboratory import cone, numbered_images
from .metadata import ScanMetadata

_DIGITS = 4  # in the number of an image, unless the log says otherwise


def _require_one_circle(section: Section, prefix: str) -> None:
    """Refuse helical and stitched scans."""
    path = section.path
    trajectory = section.text("Scanning Trajectory", "round")
    if trajectory.lower() not in ("round", ""):
        raise InputError(f"{path} has the trajectory {trajectory}, a helical scan: give its images with --vectors")
    if (positions := section.number("Number Of Horizontal Offset Positions", 1)) > 1:
        raise InputError(f"{path} is stitched from {positions:g} positions of the camera, which is not supported")
    parts = section.number("Number of connected scans", 1)
    if parts > 1 and "~" not in path.stem:
        raise InputError(
            f"{path} stitches {parts:g} connected scans, which is not supported: give one, as in {prefix}.log"
        )


def is_acquisition_log(path: Path) -> bool:
    """Tell whether a file is the log of a scan. A reconstruction's log repeats that under a longer name."""
    if suffix(path) == ".log" and not path.stem.lower().endswith("_rec"):
        with suppress(InputError):
            return bool(Section(path, "Acquisition", "a SkyScan log").text("Filename Prefix"))
    return False


def _warn_of_drift(section: Section, prefix: str) -> None:
    """Warn of a table of thermal drift, unless the log says that the scanner's software has applied it."""
    names = (file.name for file in files_in(section.path.parent))
    pattern = re.escape(prefix.rstrip("_")) + r"_+ts\.csv"
    tables = [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]
    if tables and not section.file_has_key("TS modified"):
        warn(
            "drift_table_ignored",
            f"{tables[0]} is a table of thermal drift. It is not applied, and the log does not say that the "
            "images were corrected with it",
            file=tables[0],
        )


def read(path: Path, behaviour: Behaviour) -> ScanMetadata:
    """Return the scan that the log describes."""
    section = Section(path, "Acquisition", "a SkyScan log")
    prefix = section.text("Filename Prefix")
    _require_one_circle(section, prefix)
    file_settings = cone(section, "Object to Source (mm)", "Camera to Source (mm)")
    file_settings["unit"] = "mm"
    magnification = 1 + file_settings["origin_detector"] / file_settings["source_origin"]
    file_settings["bin_width"] = section.positive("Image Pixel Size (um)") / 1000 * magnification
    size = (section.count("Number Of Rows"), section.count("Number Of Columns"))
    past_the_middle = section.number("Optical Axis (line)", size[0] / 2) - size[0] / 2
    file_settings["row_offset"] = past_the_middle if behaviour.follows_vendor_conventions else 0 - past_the_middle
    if (reference := section.number("Reference Intensity", 0.0)) > 0:
        file_settings["flat"] = reference
    views = section.count("Number Of Files")
    step = section.number("Rotation Step (deg)")
    digits = section.count("Filename Index Length") if section.text("Filename Index Length", "") else _DIGITS
    images = numbered_images(path, path.parent, prefix, range(views), size, usual_digits=digits)
    file_settings["angles"] = (-step if section.text("Rotation Direction", "").lower() == "cw" else step) * np.arange(
        views
    )
    _warn_of_drift(section, prefix)
    conventions = (
        ["a SkyScan's Optical Axis counts from the last row, as in TIGRE's reader"]
        if behaviour.follows_vendor_conventions
        else []
    )
    return ScanMetadata(images, file_settings, unsigned=True, conventions=conventions)
