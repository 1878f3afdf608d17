"""Zeiss Xradia's .txrm, .txm and .xrm: OLE2 files with a stream for each image and each number.

Images are stored from the bottom row up, as CIL, Bio-Formats and txrm2tiff read them.
"""

import math
import re
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ..errors import import_extra
from .guards import InputError, reading, require_within_limit
from .stored import Index, StoredArray, in_memory

OLE_SIGNATURE = bytes.fromhex("d0cf11e0a1b11ae1")
_KIND = "a Zeiss file"
_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}  # by Zeiss's code


class Streams:
    """The streams of the file, by their names in lower case. Sizes are checked before anything is read."""

    def __init__(self, path: Path, resources: ExitStack) -> None:
        olefile = import_extra("olefile", "io")
        self.path = path
        self.lock = threading.RLock()  # all streams share one position in the file
        with reading(path, _KIND):
            self._file = olefile.OleFileIO(resources.enter_context(path.open("rb")), olefile.DEFECT_INCORRECT)
            self.sizes = {"/".join(name).lower(): self._file.get_size(name) for name in self._file.listdir()}
        if (declared := sum(self.sizes.values())) > path.stat().st_size:
            raise InputError(
                f"{path} is truncated or damaged: it has {path.stat().st_size} bytes of {declared} or more"
            )

    def __contains__(self, name: str) -> bool:
        return name.lower() in self.sizes

    def require(self, name: str, dtype: str, count: int, exactly: bool = False) -> None:
        """Raise an InputError unless the stream is there, and holds that many values."""
        if name not in self:
            raise InputError(f"{self.path} is not a whole scan: it has no {name}")
        size = self.sizes[name.lower()]
        needed = count * np.dtype(dtype).itemsize
        if size < needed or (exactly and size > needed):
            raise InputError(f"{self.path} is damaged: its {name} has {size} bytes, where {needed} are declared")

    def values(self, name: str, dtype: str, count: int = 1, exactly: bool = False) -> np.ndarray:
        """Read the first `count` values of a stream."""
        self.require(name, dtype, count, exactly)
        with reading(self.path, _KIND):
            return np.frombuffer(self._file.openstream(name).read(), dtype, count)

    def numbers(self, name: str, count: int = 1) -> np.ndarray:
        """Read finite floating-point numbers."""
        if not np.isfinite(values := self.values(name, "<f4", count)).all():
            raise InputError(f"{self.path} is damaged: its {name} holds NaN or infinity")
        return values.astype(np.float64)

    def whole(self, name: str) -> int:
        """Read one whole number."""
        return int(self.values(name, "<u4")[0])

    def pixel_type(self, name: str) -> str:
        """Read a stream that names a dtype."""
        if (code := self.whole(name)) not in _TYPES:
            raise InputError(f"{self.path} has pixels of the kind {code}, and only 3, 5 and 10 are supported")
        return _TYPES[code]


def _image_size(streams: Streams) -> tuple[int, int]:
    size = (streams.whole("ImageInfo/ImageHeight"), streams.whole("ImageInfo/ImageWidth"))
    if 0 in size:
        raise InputError(f"{streams.path} is damaged: it declares images of {size[0]} x {size[1]}")
    require_within_limit(size, 4, streams.path)
    return size


def _numbered(streams: Streams, pattern: str) -> dict[int, str]:
    """Return the streams whose names match a pattern, by the number that it captures."""
    matches = (re.fullmatch(pattern, name) for name in streams.sizes)
    return {int(match[1]): match[0] for match in matches if match}


def _stack(streams: Streams, label: str, names: list[str], dtype: str, upright: bool) -> StoredArray:
    """Return those streams as images, which are read when they are asked for."""
    size = _image_size(streams)
    for name in names:
        streams.require(name, dtype, math.prod(size), exactly=True)

    def image(name: str) -> np.ndarray:
        stored = streams.values(name, dtype, math.prod(size)).reshape(size)
        return stored[::-1] if upright else stored

    def fetch(index: Index) -> np.ndarray:
        return np.stack([image(name)[index[1:]].copy() for name in names[index[0]]])

    return StoredArray(label, (len(names), *size), np.dtype(dtype), fetch, {}, (1, *size), streams.lock)


def images(streams: Streams, upright: bool = True) -> StoredArray:
    """Return the projections or the slices. Unless `upright`, their rows are left in the stored order."""
    names = _numbered(streams, r"imagedata\d+/image(\d+)")
    dtype = streams.pixel_type("ImageInfo/DataType")
    declared = streams.whole("ImageInfo/NoOfImages") if "ImageInfo/NoOfImages" in streams else 0
    count = max(declared, *names, 1)
    if missing := count - sum(number > 0 for number in names):
        first = next(number for number in range(1, count + 1) if number not in names)
        raise InputError(f"{missing} of {count} images are missing from {streams.path}, such as number {first}")
    return _stack(streams, str(streams.path), [names[number] for number in range(1, count + 1)], dtype, upright)


def reference(streams: Streams, upright: bool = True) -> StoredArray | None:
    """Return the flat field that was taken once for the whole scan, if there is one."""
    if "ReferenceData/Image" not in streams:
        return None
    label = f"the reference in {streams.path}"
    stack = _stack(streams, label, ["ReferenceData/Image"], streams.pixel_type("ReferenceData/DataType"), upright)
    return in_memory(label, stack.read()[0])


def multiple_references(streams: Streams) -> StoredArray | None:
    """Return the flat fields that were taken in the course of the scan, if there are any."""
    names = _numbered(streams, r"multireferencedata/image(\d+)")
    if not names:
        return None
    dtype = streams.pixel_type("MultiReferenceData/DataType")
    return _stack(streams, f"the references in {streams.path}", [names[k] for k in sorted(names)], dtype, True)


def open_xradia(path: Path, resources: ExitStack) -> dict[str, StoredArray]:
    """Open the file's images as one array, named "data". A single image has two axes."""
    streams = Streams(path, resources)
    data = images(streams)
    if data.shape[0] == 1:
        data = in_memory(data.label, data.read()[0])
    if "ImageInfo/PixelSize" in streams and (size := float(streams.numbers("ImageInfo/PixelSize")[0])) > 0:
        axes = len(data.shape)
        data.attributes |= {"letters": "ZYX"[-axes:], "voxel_size": [size] * axes, "unit": "um"}
    return {"data": data}
