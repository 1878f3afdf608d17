"""Zeiss's .txrm: an OLE2 file with a stream for each image and each number."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...errors import import_extra
from ...io.guards import InputError, reading, require_content, require_within_limit, suffix
from ...io.stored import Index, StoredArray, in_memory
from .metadata import FileSettings, ScanMetadata

SUFFIXES = (".txrm", ".txm", ".xrm")
_KIND = "a Zeiss .txrm"
_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}  # by Zeiss's code
_CONE = 1  # its code for the geometry
_STEADY = 0.01  # the fraction by which a distance may change over the scan


class _Streams:
    """The streams of the file, by their names in lower case. Sizes are checked before anything is read."""

    def __init__(self, path: Path, resources: ExitStack) -> None:
        olefile = import_extra("olefile", "io")
        self.path = path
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
        if name not in self:
            raise InputError(f"{self.path} is not a whole scan: it has no {name}")
        size = self.sizes[name.lower()]
        needed = count * np.dtype(dtype).itemsize
        if size < needed or (exactly and size > needed):
            raise InputError(f"{self.path} is damaged: its {name} has {size} bytes, where {needed} are declared")

    def values(self, name: str, dtype: str, count: int = 1, exactly: bool = False) -> np.ndarray:
        self.require(name, dtype, count, exactly)
        with reading(self.path, _KIND):
            return np.frombuffer(self._file.openstream(name).read(), dtype, count)

    def numbers(self, name: str, count: int = 1) -> np.ndarray:
        if not np.isfinite(values := self.values(name, "<f4", count)).all():
            raise InputError(f"{self.path} is damaged: its {name} holds NaN or infinity")
        return values.astype(np.float64)

    def whole(self, name: str) -> int:
        return int(self.values(name, "<u4")[0])

    def pixel_type(self, name: str) -> str:
        if (code := self.whole(name)) not in _TYPES:
            raise InputError(f"{self.path} has pixels of the kind {code}, and only 3, 5 and 10 are supported")
        return _TYPES[code]


def _images(streams: _Streams, size: tuple[int, int]) -> StoredArray:
    """Return the projections, which are read when they are asked for."""
    matches = (re.fullmatch(r"imagedata\d+/image(\d+)", name) for name in streams.sizes)
    names = {int(match[1]): match[0] for match in matches if match}
    dtype = streams.pixel_type("ImageInfo/DataType")
    declared = streams.whole("ImageInfo/NoOfImages") if "ImageInfo/NoOfImages" in streams else 0
    views = max(declared, *names, 1)
    if missing := views - sum(number > 0 for number in names):
        first = next(number for number in range(1, views + 1) if number not in names)
        raise InputError(f"{missing} of {views} images are missing from {streams.path}, such as number {first}")
    for name in names.values():
        streams.require(name, dtype, size[0] * size[1], exactly=True)

    def fetch(index: Index) -> np.ndarray:
        images = (streams.values(names[k], dtype, size[0] * size[1]) for k in range(1, views + 1)[index[0]])
        return np.stack([image.reshape(size)[index[1:]].copy() for image in images])

    return StoredArray(str(streams.path), (views, *size), np.dtype(dtype), fetch, {}, (1, *size))


def _distance(streams: _Streams, name: str, views: int) -> float:
    """Return a distance that the file gives for each view, and that must be constant."""
    distances = np.abs(streams.numbers(f"ImageInfo/{name}", views))
    if np.ptp(distances) > _STEADY * distances.max():
        raise InputError(f"{streams.path} is not supported: its {name} changes from view to view")
    return float(np.median(distances))


def _geometry(streams: _Streams, views: int) -> FileSettings:
    file_settings = FileSettings(beam="parallel", data="counts", axes="view,row,bin", unit="mm")
    file_settings["angles"] = streams.numbers("ImageInfo/Angles", views)
    file_settings["bin_width"] = float(streams.numbers("ImageInfo/PixelSize")[0]) / 1000
    if file_settings["bin_width"] <= 0:
        raise InputError(
            f"{streams.path} gives its PixelSize as {1000 * file_settings['bin_width']:g}, but it must be positive"
        )
    if "ImageInfo/XrayGeometry" not in streams or streams.whole("ImageInfo/XrayGeometry") == _CONE:
        near = _distance(streams, "StoRADistance", views)
        far = _distance(streams, "DtoRADistance", views)
        if not near:
            raise InputError(f"{streams.path} puts the source on the axis: its StoRADistance is 0")
        file_settings.update({"beam": "cone", "source_origin": near, "origin_detector": far})
        file_settings["bin_width"] *= 1 + far / near
    return file_settings


def read(path: Path, resources: ExitStack) -> ScanMetadata:
    """Return the scan in the file, which stays open as long as `resources`."""
    require_content(path)
    if suffix(path) != ".txrm":
        what = "a volume that is already reconstructed" if suffix(path) == ".txm" else "a single image"
        raise InputError(f"{path} is {what}: give the scan's .txrm")
    streams = _Streams(path, resources)
    size = (streams.whole("ImageInfo/ImageHeight"), streams.whole("ImageInfo/ImageWidth"))
    if 0 in size:
        raise InputError(f"{path} is damaged: it declares images of {size[0]} x {size[1]}")
    require_within_limit(size, 4, path)
    images = _images(streams, size)
    views = images.shape[0]
    metadata = ScanMetadata(images, _geometry(streams, views), unsigned=True)
    metadata.conventions = ["a Zeiss turns by its angles as they are stored"]
    if "ReferenceData/Image" in streams:
        dtype = streams.pixel_type("ReferenceData/DataType")
        flat = streams.values("ReferenceData/Image", dtype, size[0] * size[1], exactly=True)
        metadata.flat = in_memory(f"the reference in {path}", flat.reshape(size))
    if "Alignment/X-Shifts" in streams or "Alignment/Y-Shifts" in streams:
        shifts = np.stack([streams.numbers(f"Alignment/{axis}-Shifts", views) for axis in "YX"], axis=1)
        if (np.abs(shifts) > size).any():
            raise InputError(
                f"{path} is damaged: its shifts of up to {np.abs(shifts).max():g} pixels exceed the images"
            )
        if shifts.any():
            metadata.shifts = shifts
            metadata.file_settings["shifts"] = "auto"
    return metadata
