"""Readers of scanner formats, one in each file. They find the projections, and whatever the file says about them."""

from contextlib import ExitStack
from pathlib import Path

from ...compat import Behaviour
from ...diagnostics import warn
from ...io.guards import InputError, files_in, suffix
from ...io.stored import describe, in_grey
from ..config import Settings
from . import exchange, helsinki, nikon, nxtomo, skyscan, waygate, zeiss
from .exchange import ANGLE_NAMES, FIELD_NAMES
from .metadata import Arrays, ScanMetadata

_SCAN_NAMES = ("data", "sinogram", "sino", "projections", "counts")


def _choose(arrays: Arrays, label: str, wanted: str | None) -> str:
    """Return the name of the array that holds the projections."""
    usable = {
        name: array
        for name, array in arrays.items()
        if array.dtype.kind in "iuf"
        and len(array.shape) in (2, 3)
        and sorted(array.shape)[-2] > 1
        and 0 not in array.shape
    }
    if wanted is not None:
        other_names = {array.attributes.get("other name"): name for name, array in usable.items()}
        name = other_names.get(wanted.strip("/"), wanted.strip("/"))
        if name not in usable:
            raise InputError(f"{label} has no 2D or 3D array {wanted!r}: give --array with one of {describe(usable)}")
        return name
    if not usable:
        raise InputError(f"{label} holds no real 2D or 3D array, only {describe(arrays)}")
    tests = (
        lambda name: name.endswith("/detector/data") and nxtomo.holds(arrays, name),
        lambda name: name == "exchange/data",
        lambda name: name.rpartition("/")[2] in _SCAN_NAMES,
        lambda name: name.rpartition("/")[2] not in sum(FIELD_NAMES.values(), ()),
    )
    matches = (list(filter(test, usable)) for test in tests)
    names = next(filter(None, matches), list(usable))
    if len(names) > 1:
        raise InputError(f"{label} holds several arrays, {describe(usable)}: choose one with --array")
    return names[0]


def _report_broken_links(arrays: Arrays, wanted: str | None) -> None:
    """Raise InputError for a broken link that the scan may need, and warn of any other."""
    needed = {*_SCAN_NAMES, *ANGLE_NAMES, *FIELD_NAMES["flat"], *FIELD_NAMES["dark"], "image_key", "rotation_angle"}
    nothing_else = not any(len(array.shape) > 1 for array in arrays.values())
    for name, array in arrays.items():
        if message := array.attributes.get("missing"):
            is_needed = wanted.strip("/").startswith(name) if wanted else name.rpartition("/")[2] in needed
            if is_needed or nothing_else:
                raise InputError(message)
            warn("broken_link", message, array=name)


def find_scan(arrays: Arrays, label: str, wanted: str | None, behaviour: Behaviour) -> ScanMetadata:
    """Find the scan among the arrays of a container, such as an HDF5 file."""
    _report_broken_links(arrays, wanted)
    arrays = {name: in_grey(array) for name, array in arrays.items()}
    name = _choose(arrays, label, wanted)
    if behaviour.reads_linked_metadata:
        name = nxtomo.name_in_detector(arrays, name)
    if nxtomo.holds(arrays, name):
        return nxtomo.read(arrays, name, behaviour)
    if helsinki.holds(arrays, name):
        return helsinki.read(arrays, name)
    return exchange.read(arrays, name)


def scanner_file_in(path: Path, given: Settings) -> Path:
    """Return the scanner's parameter file in a folder, or else the path itself. Flags that give the geometry win."""
    has_geometry = given.angles is not None and (given.beam == "parallel" or given.source_origin is not None)
    if has_geometry or given.vectors is not None or not path.is_dir():
        return path
    files = [
        file for file in files_in(path) if suffix(file) in (*nikon.SUFFIXES, ".pca") or skyscan.is_acquisition_log(file)
    ]
    if len(files) > 1:
        raise InputError(f"{path} holds several scanners' files: give one of {', '.join(file.name for file in files)}")
    return files[0] if files else path


def read_scanner_file(path: Path, behaviour: Behaviour, resources: ExitStack) -> ScanMetadata | None:
    """Read a scanner's own format, or return None if the path is not one."""
    if suffix(path) in zeiss.SUFFIXES:
        return zeiss.read(path, behaviour, resources)
    if suffix(path) == ".pca":
        return waygate.read(path, behaviour)
    if suffix(path) in nikon.SUFFIXES:
        return nikon.read(path, behaviour)
    return skyscan.read(path, behaviour) if suffix(path) == ".log" else None
