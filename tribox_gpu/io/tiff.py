"""Reading one TIFF file, with ImageJ's metadata."""

import functools
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import Shape
from ..compat import Behaviour
from ..errors import import_extra
from .guards import InputError, require_within_limit
from .stored import Index, StoredArray

TIFF = (".tif", ".tiff")


def _require_decoder(page: Any) -> None:
    import tifffile

    built_in = (1, 8, 32773, 32946, 34925)  # none, Deflate, PackBits and LZMA
    if page.keyframe.compression not in built_in or page.keyframe.predictor > tifffile.PREDICTOR.HORIZONTAL:
        import_extra("imagecodecs", "io")


def page_part(path: Path, page: Any, index: Index) -> np.ndarray:
    """Read a part of one page."""
    if page.is_memmappable:  # a few rows then cost only their own bytes
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        return np.array(np.memmap(path, dtype, "r", page.dataoffsets[0], page.shape)[index])
    require_within_limit(page.shape, page.dtype.itemsize, path)
    _require_decoder(page)
    return page.asarray()[index].copy()


def page_chunks(page: Any) -> Shape | None:
    """Return the chunk shape of a stack of such pages, or None if any rows can be read alone."""
    return None if page.is_memmappable else (1, *page.shape)


def calibrated(stored: StoredArray, notes: dict[str, Any] | None) -> StoredArray:
    """Apply ImageJ's calibration.

    It stores signed and physical values as unsigned ones, with a polynomial that undoes that.
    """
    if not notes or "cf" not in notes or "c0" not in notes:
        return stored
    if notes["cf"] not in range(4):
        raise InputError(f"{stored.label} has ImageJ's calibration function {notes['cf']}: save it as 32-bit there")
    polynomial = np.polynomial.Polynomial([notes.get(f"c{k}", 0) for k in range(notes["cf"] + 2)])
    return replace(stored, dtype=np.dtype("f4"), fetch=lambda index: polynomial(stored.fetch(index)).astype("f4"))


def _pages(path: Path, file: Any) -> StoredArray:
    first = file.pages.first
    series = file.series[0]
    attributes = {"colour": series.axes.endswith("S"), "tiff axes": series.axes}
    if len(first.shape) != 2 or len(series.shape) > 3 or (len(file.pages) == 1 and series.size > first.size):

        def whole(index: Index) -> np.ndarray:  # colour, a hyperstack, or one huge page
            require_within_limit(series.shape, series.dtype.itemsize, path)
            _require_decoder(first)
            return series.asarray()[index]

        return StoredArray(str(path), series.shape, series.dtype, whole, attributes, series.shape)
    if len(file.pages) == 1:
        return StoredArray(str(path), first.shape, series.dtype, functools.partial(page_part, path, first))
    pages = range(len(file.pages))

    def fetch(index: Index) -> np.ndarray:
        return np.stack([page_part(path, file.pages.get(k), index[1:]) for k in pages[index[0]]])

    return StoredArray(str(path), (len(pages), *first.shape), series.dtype, fetch, attributes, page_chunks(first))


def open_tiff(path: Path, resources: ExitStack, behaviour: Behaviour) -> dict[str, StoredArray]:
    """Open the file as one array, named "data"."""
    import tifffile

    file = resources.enter_context(tifffile.TiffFile(path))
    return {"data": calibrated(_pages(path, file), file.imagej_metadata if behaviour.reads_image_metadata else None)}
