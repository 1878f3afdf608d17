"""The JSON sidecars of a NIfTI file, as dcm2niix writes them and as BIDS lets a file inherit them."""

import glob
import json
import math
import os
import re
from pathlib import Path

from ..diagnostics import warn
from .guards import InputError, reading
from .text import read_text


def _applies(sidecar: Path, stem: str) -> bool:
    """Return whether a sidecar applies to an image, by BIDS's inheritance principle.

    It must have the image's suffix, and no entity that the image lacks.
    """
    *entities, suffix = sidecar.stem.split("_")
    *own_entities, own_suffix = stem.split("_")
    return suffix == own_suffix and set(entities) <= set(own_entities)


def _sidecars(path: Path) -> list[Path]:
    """Return the sidecars, with the most specific first.

    Outside a BIDS data set there is only the one beside the image.
    """
    stem = re.sub(r"\.(nii|hdr|img)(\.gz)?$", "", path.name, flags=re.IGNORECASE)
    pattern = f"*{glob.escape(stem.split('_')[-1])}.json"
    inherited = []
    for folder in Path(os.path.abspath(path)).parents:  # not resolved, since DataLad's files are links into a store
        applicable = [file for file in folder.glob(pattern) if _applies(file, stem)]
        inherited += sorted(applicable, key=lambda file: (-file.stem.count("_"), file.name))
        if (folder / "dataset_description.json").is_file():
            return inherited
    return [file for file in [path.with_name(f"{stem}.json")] if file.is_file()]


def _thickness_in(sidecar: Path) -> float | None:
    with reading(sidecar, "JSON"):
        given = json.loads(read_text(sidecar, only_numbers=True)).get("SliceThickness")
        if given is None:
            return None
        if isinstance(given, bool) or not 0 < float(given) < math.inf:
            raise InputError(f"{sidecar} gives SliceThickness as {given!r}, which is not a positive number")
        return float(given)


def slice_thickness(path: Path) -> float | None:
    """Return the slice thickness in millimetres, from the most specific sidecar that gives it."""
    try:
        for sidecar in _sidecars(path):
            if (thickness := _thickness_in(sidecar)) is not None:
                return thickness
    except InputError as error:
        warn("bad_sidecar", f"{error}. The slices are taken to be as thick as their spacing")
    return None
