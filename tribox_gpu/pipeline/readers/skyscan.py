"""Bruker SkyScan's .log, with the images beside it."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from ...compat import Behaviour
from ...diagnostics import warn
from ...io.guards import InputError, files_in, suffix
from ...io.ini import Section
from .laboratory import cone, numbered_images
from .metadata import Found


def _require_one_circle(section: Section, prefix: str) -> None:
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


def is_scans_log(path: Path) -> bool:
    """A reconstruction's log repeats the scan's, under a longer name."""
    if suffix(path) == ".log" and not path.stem.lower().endswith("_rec"):
        with suppress(InputError):
            return bool(Section(path, "Acquisition", "a SkyScan log").text("Filename Prefix"))
    return False


def _warn_of_drift(section: Section, prefix: str) -> None:
    """The scanner's software shifts the images by its table of thermal drift, and notes that in the log."""
    names = (file.name for file in files_in(section.path.parent))
    start = prefix.rstrip("_").lower()
    tables = [name for name in names if name.lower().startswith(start) and name.lower().endswith("_ts.csv")]
    if tables and not section.file_has_key("TS modified"):
        warn(
            "drift_table_ignored",
            f"{tables[0]} is a table of thermal drift. It is not applied, and the log does not say that the "
            "images were corrected with it",
            file=tables[0],
        )


def read(path: Path, behaviour: Behaviour) -> Found:
    section = Section(path, "Acquisition", "a SkyScan log")
    prefix = section.text("Filename Prefix")
    _require_one_circle(section, prefix)
    known = cone(section, "Object to Source (mm)", "Camera to Source (mm)")
    known["unit"], magnification = "mm", 1 + known["origin_detector"] / known["source_origin"]
    known["bin_width"] = section.positive("Image Pixel Size (um)") / 1000 * magnification
    size = (section.count("Number Of Rows"), section.count("Number Of Columns"))
    past_the_middle = section.number("Optical Axis (line)", size[0] / 2) - size[0] / 2
    known["row_offset"] = past_the_middle if behaviour.follows_vendor_conventions else 0 - past_the_middle
    if (reference := section.number("Reference Intensity", 0.0)) > 0:
        known["flat"] = reference
    views = section.count("Number Of Files")
    step = section.number("Rotation Step (deg)")
    digits = section.count("Filename Index Length") if section.text("Filename Index Length", "") else None
    images = numbered_images(path.parent, prefix, digits, range(views), size)
    known["angles"] = (-step if section.text("Rotation Direction", "").lower() == "cw" else step) * np.arange(views)
    _warn_of_drift(section, prefix)
    conventions = (
        ["a SkyScan's Optical Axis counts from the last row, as in TIGRE's reader"]
        if behaviour.follows_vendor_conventions
        else []
    )
    return Found(images, known, unsigned=True, conventions=conventions)
