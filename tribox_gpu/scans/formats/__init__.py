"""Finding the scan among a file's arrays, with whatever the file says about it. Each format has a file here."""

from ...io.containers import describe
from ...io.guards import InputError
from . import exchange, helsinki, nxtomo
from .exchange import FIELD_NAMES
from .found import Arrays, Found

_SCAN_NAMES = ("data", "sinogram", "sino", "projections", "counts")


def _choose(arrays: Arrays, label: str, wanted: str | None) -> str:
    usable = {
        name: array
        for name, array in arrays.items()
        if array.dtype.kind in "iuf"
        and len(array.shape) in (2, 3)
        and sorted(array.shape)[-2] > 1
        and 0 not in array.shape
    }
    if wanted is not None:
        if (name := wanted.strip("/")) not in usable:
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
    names = next((found for test in tests if (found := list(filter(test, usable)))), list(usable))
    if len(names) > 1:
        raise InputError(f"{label} holds several arrays, {describe(usable)}: choose one with --array")
    return names[0]


def find_scan(arrays: Arrays, label: str, wanted: str | None) -> Found:
    name = _choose(arrays, label, wanted)
    if arrays[name].attributes.get("colour"):
        raise InputError(f"{label} is a colour picture, not a scan")
    if nxtomo.holds(arrays, name):
        return nxtomo.read(arrays, name)
    if helsinki.holds(arrays, name):
        return helsinki.read(arrays, name)
    return exchange.read(arrays, name)
