"""Reading TIFF files. tifffile finds their images, and the axes and sizes that OME or ImageJ give them."""

import functools
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import Shape
from ..compat import Behaviour
from ..diagnostics import warn
from ..errors import import_extra
from ..preflight import note_input
from .guards import InputError, require_within_limit
from .stored import Index, StoredArray
from .units import in_one_unit, unit_name

TIFF = (".tif", ".tiff")
_MAX_THUMBNAIL_AREA = 0.25  # of the largest page's: a lone page that is smaller is taken for a thumbnail


def _require_decoder(page: Any) -> None:
    import tifffile

    built_in = (1, 8, 32773, 32946, 34925)  # none, Deflate, PackBits and LZMA
    if page.keyframe.compression not in built_in or page.keyframe.predictor > tifffile.PREDICTOR.HORIZONTAL:
        import_extra("imagecodecs", "io")


def page_part(page: Any, index: Index) -> np.ndarray:
    """Read a part of one page. In an OME set, that may be in another file than the one that was opened."""
    handle = page.parent.filehandle
    if page.is_memmappable:  # a few rows then cost only their own bytes
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        return np.array(np.memmap(handle.path, dtype, "r", page.dataoffsets[0], page.shape)[index])
    require_within_limit(page.shape, page.dtype.itemsize, handle.path)
    _require_decoder(page)
    with ExitStack() as resources:
        if handle.closed:
            handle.open()
            resources.callback(handle.close)
        return page.asarray()[index].copy()


def page_chunks(page: Any) -> Shape | None:
    """Return the chunk shape of a stack of such pages, or None if any rows can be read alone."""
    return None if page.is_memmappable else (1, *page.shape)


def _area(page: Any) -> int:
    return page.keyframe.imagelength * page.keyframe.imagewidth


def full_size_pages(file: Any) -> list[Any]:
    """Return the pages of a file of one image, without any thumbnail."""
    if len(file.pages) == 1:
        return [file.pages.first]
    pages = [page for page in file.pages if not page.keyframe.is_reduced] or list(file.pages)
    largest = max(map(_area, pages))
    return [page for page in pages if _area(page) > _MAX_THUMBNAIL_AREA * largest]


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


def _stack_of(label: str, parts: Sequence[Any]) -> StoredArray:
    """Return the grey pages of one or more series as one array, of which any pages can be read alone."""
    first = parts[0].keyframe
    places = [(series, index) for series in parts for index in range(len(series))]

    def fetch(index: Index) -> np.ndarray:
        return np.stack([page_part(series[k], index[1:]) for series, k in places[index[0]]])

    return StoredArray(label, (len(places), *first.shape), parts[0].dtype, fetch, {}, page_chunks(first))


def _is_page_by_page(series: Any) -> bool:
    """Return whether a series has at most three axes, and each of its grey images is a page."""
    page = series.keyframe
    return len(page.shape) == 2 and len(series.shape) <= 3 and series.size == len(series) * page.size


def _array_of(label: str, series: Any) -> StoredArray:
    """Return one series as an array, with the letters of its axes."""

    def whole(index: Index) -> np.ndarray:
        require_within_limit(series.shape, series.dtype.itemsize, label)
        _require_decoder(series.keyframe)
        return series.asarray()[index]

    if not _is_page_by_page(series):  # colour, a hyperstack, or one huge page
        array = StoredArray(label, series.shape, series.dtype, whole, {}, series.shape)
    elif len(series) == 1:
        return StoredArray(label, series.keyframe.shape, series.dtype, functools.partial(page_part, series[0]))
    else:
        array = _stack_of(label, [series])
    array.attributes = {"colour": series.axes.endswith("S"), "tiff axes": series.axes}
    return array


def _imagej_voxel_size(file: Any) -> dict[str, Any]:
    notes = file.imagej_metadata or {}
    across, down = file.pages.first.resolution
    if "unit" not in notes or not across * down:
        return {}
    return {"zyx size": [notes.get("spacing", 1.0), 1 / down, 1 / across], "unit": unit_name(notes["unit"])}


def _ome_voxel_sizes(file: Any) -> list[dict[str, Any]]:
    """Return the voxel size of each image in the OME metadata. A size that is not given is that along X."""
    import tifffile

    images = tifffile.xml2dict(file.ome_metadata)["OME"].get("Image", [])
    found: list[dict[str, Any]] = []
    for image in images if isinstance(images, list) else [images]:
        pixels = image.get("Pixels", {})
        if not pixels.get("PhysicalSizeX"):
            found.append({})
            continue
        axes = [axis if pixels.get(f"PhysicalSize{axis}") else "X" for axis in "ZYX"]
        sizes = [float(pixels[f"PhysicalSize{axis}"]) for axis in axes]
        if not all(0 < size < math.inf for size in sizes):
            raise InputError(f"{file.filehandle.path} gives its PhysicalSize as {sizes}, but it must be positive")
        factors, unit = in_one_unit([pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in axes])
        found.append({"zyx size": np.multiply(sizes, factors).tolist(), "unit": unit})
    return found


def _ome_arrays(path: Path, file: Any) -> list[StoredArray]:
    """Return each image of an OME-TIFF, whose planes may lie in a set of files."""
    sizes = _ome_voxel_sizes(file)
    arrays = []
    for index, series in enumerate(file.series):
        pages = list(series)
        if missing := sum(page is None for page in pages):  # tifffile would read those as zeros
            raise InputError(
                f"{missing} of the {len(pages)} planes that the OME metadata of {path} list are missing: "
                "put all the files of its set in its folder, under their own names"
            )
        files = {Path(page.parent.filehandle.path) for page in pages}
        for other in files:
            note_input(other)
        array = _array_of(str(path), series)
        array.attributes |= {"files": files} | (sizes[index] if len(sizes) == len(file.series) else {})
        arrays.append(array)
    return arrays


def _without_thumbnails(path: Path, every: Sequence[Any]) -> list[Any]:
    """Return the series but for those that are marked as reduced, or are a single small page beside larger ones."""
    unmarked = [series for series in every if not series.keyframe.is_reduced] or list(every)
    largest = max(_area(series.keyframe) for series in unmarked)
    kept = []
    for series in unmarked:
        if len(series) == 1 and _area(series.keyframe) <= _MAX_THUMBNAIL_AREA * largest:
            warn(
                "thumbnail_skipped",
                f"{path} has a page of shape {series.shape} beside larger ones. It is taken for a thumbnail, and "
                "left out",
                shape=series.shape,
            )
        else:
            kept.append(series)
    return kept


def _plain_arrays(path: Path, file: Any) -> list[StoredArray]:
    """Return the images of any other TIFF. Pages that were appended one by one are one stack."""
    parts = _without_thumbnails(path, file.series)
    are_alike = len({(series.keyframe.shape, series.dtype) for series in parts}) == 1
    if len(parts) > 1 and are_alike and all(map(_is_page_by_page, parts)):
        return [_stack_of(str(path), parts)]
    arrays = [_array_of(str(path), series) for series in parts]
    for array in arrays:
        array.attributes |= _imagej_voxel_size(file)
    return arrays


def open_tiff(path: Path, resources: ExitStack, behaviour: Behaviour) -> dict[str, StoredArray]:
    """Open the file's images. A single one is named "data", and several are "image0", "image1" and so on."""
    import tifffile

    is_ome = None if behaviour.reads_linked_metadata else False
    file = resources.enter_context(tifffile.TiffFile(path, is_ome=is_ome))
    arrays = _ome_arrays(path, file) if file.series[0].kind == "ome" else _plain_arrays(path, file)
    if len(arrays) > 1:
        return {f"image{index}": array for index, array in enumerate(arrays)}
    return {"data": calibrated(arrays[0], file.imagej_metadata if behaviour.reads_image_metadata else None)}
