"""Reading files with one image each as one array."""

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import Shape
from ..preflight import note_input
from .guards import InputError, reading, require_within_limit, suffix
from .stored import Index, StoredArray, grey
from .tiff import TIFF, calibrated, full_size_pages, page_chunks, page_part

NUMBER = r"\d+(?:\.\d+)?"
_MAX_GAP_FRACTION = 0.25  # of the steps in a numbering; with more gaps the numbers are something else, such as angles


def _grey_shape(page: Any) -> Shape:
    return tuple(side for side, axis in zip(page.shape, page.axes, strict=True) if axis != "S")


class _TiffImage:
    """One TIFF file.

    If its pixels are uncompressed its tags are parsed only once, since a scan is read in many bands of rows.
    """

    def __init__(self, path: Path, shape: Shape) -> None:
        self._path = path
        self._shape = shape
        self._plain: tuple[int, np.dtype] | None = None  # where the pixels start, and their type

    def _rows(self, rows: range, start: int, dtype: np.dtype) -> np.ndarray:
        values = np.empty((len(rows), *self._shape[1:]), dtype)
        with self._path.open("rb") as file:
            file.seek(start + rows.start * values.strides[0])
            if file.readinto(values.data) < values.nbytes:
                raise InputError(f"cannot read {self._path} as TIFF; it is truncated")
        return values

    def part(self, index: Index) -> np.ndarray:
        import tifffile

        rows = range(self._shape[0])[index[0]]
        are_whole_rows = rows.step == 1 and index[1:] == (slice(None),)
        if not (self._plain and are_whole_rows):
            with reading(self._path, "TIFF"), tifffile.TiffFile(self._path) as file:
                page = full_size_pages(file)[0]
                if (shape := _grey_shape(page)) != self._shape:
                    raise InputError(
                        f"{self._path} has shape {shape}, but the first image in its folder has {self._shape}"
                    )
                if "S" in page.axes:
                    channels = np.moveaxis(page_part(page, ()), page.axes.index("S"), -1)
                    return grey(channels, self._path)[index].copy()
                if not (page.is_memmappable and are_whole_rows):
                    return page_part(page, index)
                dtype = np.dtype(page.dtype).newbyteorder(file.byteorder)
                if page.dataoffsets[0] + page.size * dtype.itemsize > file.filehandle.size:
                    raise InputError(f"cannot read {self._path} as TIFF; it is truncated")
            self._plain = (page.dataoffsets[0], dtype)  # only now is the file known to be sound
        return self._rows(rows, *self._plain)


def _places(paths: list[Path]) -> list[int] | None:
    """Return each file's position in its numbering, if that has gaps."""
    numbers = [re.findall(NUMBER, path.stem)[-1:] for path in paths]
    if len(paths) < 3 or not all(found and found[0].isdecimal() for found in numbers):
        return None
    steps = np.diff([int(found[0]) for found in numbers])
    step = steps.min()
    if step <= 0 or (steps % step).any() or not 0 < np.mean(steps > step) < _MAX_GAP_FRACTION:
        return None
    return [0, *np.cumsum(steps // step).tolist()]


def _picture(path: Path, expected: Shape | None = None) -> np.ndarray:
    from PIL import Image

    with reading(path, suffix(path)[1:].upper()), Image.open(path) as picture:
        shape = (picture.height, picture.width)
        if expected not in (None, shape):
            raise InputError(f"{path} has shape {shape}, but the first image in its folder has {expected}")
        require_within_limit(shape, 4, path)
        values = np.asarray(picture.convert("RGB") if picture.mode in ("P", "LA", "RGBA") else picture)
    return grey(values, path) if values.ndim == 3 else values


def _picture_stack(paths: list[Path]) -> StoredArray:
    first = _picture(paths[0])

    def fetch(index: Index) -> np.ndarray:
        return np.stack([_picture(path, first.shape)[index[1:]].copy() for path in paths[index[0]]])

    attributes = {"places": _places(paths)}
    shape = (len(paths), *first.shape)
    chunks = (1, *first.shape)
    return StoredArray(str(paths[0].parent), shape, first.dtype, fetch, attributes, chunks, nullcontext())


def image_stack(paths: list[Path], with_metadata: bool = True) -> StoredArray:
    """Open the files as an array of shape (files, rows, columns)."""
    import tifffile

    for path in paths:
        note_input(path)
    if suffix(paths[0]) not in TIFF:
        return _picture_stack(paths)
    with reading(paths[0], "TIFF"), tifffile.TiffFile(paths[0]) as file:
        page, *others = full_size_pages(file)
        notes = file.imagej_metadata
        size = _grey_shape(page)
        chunks = (1, *size) if "S" in page.axes else page_chunks(page)
        if others:
            raise InputError(f"{paths[0]} has {len(others) + 1} pages, but files in a folder must have one each")

    images = [_TiffImage(path, size) for path in paths]

    def fetch(index: Index) -> np.ndarray:
        return np.stack([image.part(index[1:]) for image in images[index[0]]])

    attributes = {"places": _places(paths) if with_metadata else None}
    shape = (len(paths), *size)
    stored = StoredArray(str(paths[0].parent), shape, np.dtype(page.dtype), fetch, attributes, chunks, nullcontext())
    return calibrated(stored, notes if with_metadata else None)
