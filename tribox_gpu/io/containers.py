"""The named arrays in npy, npz, MATLAB, HDF5 and TIFF files, opened without reading them."""

import functools
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import Shape
from ..backend.arrays import to_host
from ..errors import import_extra
from .guards import InputError, files_in, reading, require_content, require_within_limit, suffix

Index = tuple[slice, ...]
TIFF = (".tif", ".tiff")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass
class Stored:
    """An array in a file."""

    label: str
    shape: Shape
    dtype: np.dtype
    fetch: Callable[[Index], Any]
    attributes: dict[str, Any] = field(default_factory=dict)

    def read(self, index: Index = ()) -> np.ndarray:
        index = (*index, *[slice(None)] * (len(self.shape) - len(index)))
        sides = [len(range(*part.indices(side))) for part, side in zip(index, self.shape, strict=True)]
        require_within_limit(sides, self.dtype.itemsize, self.label)
        with reading(self.label, "an array"):
            return to_host(self.fetch(index))

    def text(self) -> str:
        value = self.read()
        if value.dtype.kind == "u":  # MATLAB 7.3 stores characters as numbers
            return "".join(map(chr, value.ravel()))
        return as_text(value)


def as_text(value: Any) -> str:
    item = np.ravel(value)[0] if np.size(value) else ""
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip()


def in_memory(label: str, array: Any) -> Stored:
    return Stored(label, tuple(array.shape), np.dtype(array.dtype), array.__getitem__)


def _npy_header(file: Any, label: str) -> tuple[Shape, np.dtype]:
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(f"{label} holds pickled objects, which are never loaded: save a plain numeric array")
    return shape, dtype


def _npy(path: Path) -> dict[str, Stored]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file, str(path))
    # Mapped anew for each read, so that pages read earlier do not stay resident.
    return {"data": Stored(str(path), shape, dtype, lambda index: np.array(np.load(path, mmap_mode="r")[index]))}


def _npz(path: Path, resources: ExitStack) -> dict[str, Stored]:
    archive = resources.enter_context(zipfile.ZipFile(path))

    def member(name: str) -> Stored:
        with archive.open(name) as file:
            shape, dtype = _npy_header(file, label := f"{path}:{name.removesuffix('.npy')}")

        @functools.cache
        def whole() -> np.ndarray:
            require_within_limit(shape, dtype.itemsize, label)
            with archive.open(name) as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        return Stored(label, shape, dtype, lambda index: whole()[index])

    return {name.removesuffix(".npy"): member(name) for name in archive.namelist() if name.endswith(".npy")}


def _declared_bytes(path: Path) -> int:
    """The sum of a MATLAB 5 file's variables, unpacked. Each starts with its type and length."""
    total = 0
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            if kind == 15:  # compressed
                length = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(1024), 8))[1]
            total += length
            file.seek(end)
    return total


def _matlab5(path: Path) -> dict[str, Stored]:
    import scipy.io

    for _, shape, _ in scipy.io.whosmat(path):
        require_within_limit(shape, 8, path)
    if scipy.io.matlab.matfile_version(path)[0] == 1:
        require_within_limit([_declared_bytes(path)], 1, path)

    def flatten(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, Stored]]:
        for name, value in fields.items():
            if isinstance(value, dict):
                yield from flatten(value, f"{prefix}{name}/")
            elif not name.startswith("__") and isinstance(value, np.ndarray | float | int | str):
                yield prefix + name, in_memory(f"{path}:{prefix}{name}", np.asarray(value))

    return dict(flatten(scipy.io.loadmat(path, simplify_cells=True), ""))


def _hdf5(path: Path, resources: ExitStack, matlab: bool) -> dict[str, Stored]:
    h5py = import_extra("h5py", "io")

    def stored(name: str, dataset: Any) -> Stored:
        attributes = {key: as_text(dataset.attrs[key]) for key in ("units", "axes") if key in dataset.attrs}
        if matlab:  # column-major
            return Stored(f"{path}:{name}", dataset.shape[::-1], dataset.dtype, lambda index: dataset[index[::-1]].T)
        return Stored(f"{path}:{name}", dataset.shape, dataset.dtype, dataset.__getitem__, attributes)

    def walk(group: Any, prefix: str, ancestors: list[Any]) -> Iterator[tuple[str, Stored]]:
        for name in group:  # unlike h5py's visitors this follows links, which NeXus files rely on
            item = None if name.startswith("#") else group.get(name)
            if isinstance(item, h5py.Group) and item not in ancestors and len(ancestors) < 8:
                yield from walk(item, f"{prefix}{name}/", [*ancestors, item])
            elif isinstance(item, h5py.Dataset) and item.shape is not None:
                yield prefix + name, stored(prefix + name, item)

    root = resources.enter_context(h5py.File(path, "r"))
    return dict(walk(root, "", [root]))


def _tiff_part(path: Path, index: Index, expected: Shape) -> np.ndarray:
    import tifffile

    with reading(path, "TIFF"), tifffile.TiffFile(path) as file:
        if (shape := file.pages.first.shape) != expected:
            raise InputError(f"{path} has shape {shape}, but the first image in its folder has {expected}")
        return _page_part(path, file.pages.first, index)


def _page_part(path: Path, page: Any, index: Index) -> np.ndarray:
    if page.is_memmappable:  # a few rows then cost only their own bytes
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        return np.array(np.memmap(path, dtype, "r", page.dataoffsets[0], page.shape)[index])
    require_within_limit(page.shape, page.dtype.itemsize, path)
    return page.asarray()[index].copy()


def _tiff(path: Path, resources: ExitStack) -> dict[str, Stored]:
    import tifffile

    file = resources.enter_context(tifffile.TiffFile(path))
    first, series = file.pages.first, file.series[0]
    if len(first.shape) != 2 or (len(file.pages) == 1 and series.size > first.size):  # colour, or one huge page

        def whole(index: Index) -> np.ndarray:
            require_within_limit(series.shape, series.dtype.itemsize, path)
            return series.asarray()[index]

        return {"data": Stored(str(path), series.shape, series.dtype, whole, {"colour": series.axes.endswith("S")})}
    if len(file.pages) == 1:
        return {"data": Stored(str(path), first.shape, series.dtype, functools.partial(_page_part, path, first))}
    pages = range(len(file.pages))

    def fetch(index: Index) -> np.ndarray:
        return np.stack([_page_part(path, file.pages.get(k), index[1:]) for k in pages[index[0]]])

    return {"data": Stored(str(path), (len(pages), *first.shape), series.dtype, fetch)}


def _tiff_folder(folder: Path) -> dict[str, Stored]:
    """Files named like flat or dark fields form arrays of their own."""
    import tifffile

    groups: dict[str, list[Path]] = {}
    for path in files_in(folder):
        if suffix(path) in TIFF:
            field_name = re.search("(?<![a-z])(flat|white|dark)", path.stem.lower())
            groups.setdefault(field_name[0] if field_name else "data", []).append(path)
    if not groups:
        raise InputError(f"the folder {folder} holds no TIFF files")

    def stack(paths: list[Path]) -> Stored:
        with reading(paths[0], "TIFF"), tifffile.TiffFile(paths[0]) as file:
            page = file.pages.first
            if len(file.pages) > 1:
                raise InputError(f"{paths[0]} has {len(file.pages)} pages, but files in a folder must have one each")

        def fetch(index: Index) -> np.ndarray:
            return np.stack([_tiff_part(path, index[1:], page.shape) for path in paths[index[0]]])

        return Stored(str(folder), (len(paths), *page.shape), np.dtype(page.dtype), fetch)

    return {name: stack(paths) for name, paths in groups.items()}


@contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, Stored]]:
    """The format is told from the content. Nested names are joined by slashes."""
    require_content(path)
    with ExitStack() as resources:
        if path.is_dir():
            yield _tiff_folder(path)
            return
        with path.open("rb") as file:
            head = file.read(520)
        matlab = head.startswith(b"MATLAB")
        readers: list[tuple[bool, str, Callable[[], dict[str, Stored]]]] = [
            (head.startswith(b"\x93NUMPY"), "npy", lambda: _npy(path)),
            (head.startswith(b"PK"), "npz", lambda: _npz(path, resources)),
            (_HDF5_SIGNATURE in (head[:8], head[512:]), "HDF5", lambda: _hdf5(path, resources, matlab)),
            (head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "TIFF", lambda: _tiff(path, resources)),
            (matlab or suffix(path) == ".mat", "MATLAB", lambda: _matlab5(path)),
        ]
        _, kind, read = next((reader for reader in readers if reader[0]), (False, "", None))
        if read is None:
            raise InputError(f"{path} is not an HDF5, MATLAB, TIFF, npy or npz file")
        with reading(path, kind):
            arrays = read()
        yield arrays


def describe(arrays: dict[str, Stored]) -> str:
    shown = [f"{name} {array.shape}" for name, array in arrays.items()]
    return ", ".join(shown[:8]) + (", ..." if len(shown) > 8 else "") or "nothing"
