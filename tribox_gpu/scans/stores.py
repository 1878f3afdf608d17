"""Where a stack's slices go, and how a finished slice is told from one that a crash cut short.

Beside the images, `.tribox/manifest.json` holds the format, the settings asked for and the values worked
out from the data. `.tribox/done/N.json` is written after slice N, with checksums of that slice and of its input.
In format 1 the slices had no repairs.
"""

import json
import shutil
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import Shape
from ..errors import import_extra
from ..files import PARTIAL, atomic_path
from ..io import ome
from ..io.guards import InputError, reading
from ..io.images import Image, read_image, write_image
from ..io.units import LONG_NAMES
from .batches import Notes

FORMAT, READABLE = 2, (1, 2)
_BOOKS = ".tribox"
Place = Callable[[np.ndarray], Image]  # gives one or more slices their size and position


def _checksum(image: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(image, "<f4").data)


def _write_json(path: Path, content: Any) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(content))


def stored_format(path: Path) -> int | None:
    """None if there is no store, or its manifest is damaged, which opening it will say."""
    try:
        return json.loads((path / _BOOKS / "manifest.json").read_text())["format"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


class Store(ABC):
    def __init__(self, path: Path) -> None:
        self.path, self.books = path, path / _BOOKS

    @abstractmethod
    def open_images(self, place: Place, shape: Shape, rows: range) -> None: ...

    @abstractmethod
    def read(self, index: int) -> np.ndarray: ...

    @abstractmethod
    def _write(self, index: int, image: np.ndarray) -> None: ...

    @abstractmethod
    def _own_files(self) -> list[Path]: ...

    def finish(self) -> None:
        """After the last slice of a run."""
        return None

    def manifest(self) -> dict[str, Any] | None:
        if not (path := self.books / "manifest.json").exists():
            return None
        with reading(path, "a store's manifest"):
            manifest = json.loads(path.read_text())
            if manifest["format"] not in READABLE:
                raise InputError(
                    f"{self.path} has store format {manifest['format']}, but this tribox_gpu reads up to {FORMAT}"
                )
            if manifest["format"] == 1:
                manifest["asked"]["edition"] = 1
            return {key: manifest[key] for key in ("asked", "resolved", "calibration")}

    def begin(self, manifest: dict[str, Any]) -> None:
        """Start afresh. The markers go first, so that no old slice can count after a crash in here."""
        shutil.rmtree(self.books / "done", ignore_errors=True)
        for path in self._own_files():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        _write_json(self.books / "manifest.json", {"format": FORMAT, **manifest})

    def put(self, index: int, image: np.ndarray, notes: Notes) -> None:
        self._write(index, image)
        (self.books / "done").mkdir(exist_ok=True)
        _write_json(self.books / "done" / f"{index}.json", {"checksum": _checksum(image), **notes})

    def finished(self, index: int) -> dict[str, Any] | None:
        """The notes on a slice, if it is there and whole."""
        marker = self.books / "done" / f"{index}.json"
        try:
            with reading(marker, "a slice"):
                notes = json.loads(marker.read_text())
                return notes if notes["checksum"] == _checksum(self.read(index)) and "input" in notes else None
        except (InputError, FileNotFoundError):
            return None


class ZarrStore(Store):
    """One array [slice, row, column] with a chunk for each slice. A slice that is not there reads as NaN."""

    def open_images(self, place: Place, shape: Shape, rows: range) -> None:
        voxel = place(np.empty((1, 1, 1)))
        assert voxel.affine is not None
        self.voxel_size, self.unit = np.linalg.norm(voxel.affine[:3, :3], axis=0).tolist(), voxel.unit
        attributes = {"voxel_size": self.voxel_size, "unit": self.unit, "rows": [rows.start, rows.stop, rows.step]}
        with reading(self.path, "a Zarr store"):
            self.array = self._open_array((len(rows), *shape), attributes)

    def _open_array(self, shape: Shape, attributes: dict[str, Any]) -> Any:
        if self.unit in LONG_NAMES:  # as Neuroglancer reads them
            attributes["dimension_units"] = [f"{size} {LONG_NAMES[self.unit]}" for size in self.voxel_size]
        return import_extra("zarr", "io").open_array(
            self.path, mode="a", shape=shape, chunks=(1, *shape[1:]), dtype="float32", fill_value=np.nan,
            dimension_names=ome.AXES, attributes=attributes,
        )  # fmt: skip

    def read(self, index: int) -> np.ndarray:
        return self.array[index]

    def _write(self, index: int, image: np.ndarray) -> None:
        self.array[index] = image

    def _own_files(self) -> list[Path]:
        return [path for path in (self.path / "zarr.json", self.path / "c") if path.exists()]


class OmeZarrStore(ZarrStore):
    """A group with that array as level 0. The coarser levels are listed only while they are up to date."""

    def _open_array(self, shape: Shape, attributes: dict[str, Any]) -> Any:
        self.group = import_extra("zarr", "io").open_group(self.path, mode="a", zarr_format=2)
        array = self.group["0"] if "0" in self.group else ome.new_level(self.group, 0, shape)
        array.attrs.update(attributes)
        self._is_stale = False
        if "multiscales" not in self.group.attrs:
            self._unlist_levels()
        return array

    def _unlist_levels(self) -> None:
        ome.describe_levels(self.group, self.voxel_size, self.unit, [(1, 1, 1)])
        self._is_stale = True

    def _write(self, index: int, image: np.ndarray) -> None:
        if not self._is_stale:
            self._unlist_levels()
        super()._write(index, image)

    def finish(self) -> None:
        if len(self.group.attrs["multiscales"][0]["datasets"]) == 1:
            ome.write_coarser_levels(self.group, self.voxel_size, self.unit)

    def _own_files(self) -> list[Path]:
        return [path for path in self.path.iterdir() if path.name.isdecimal() or path.name in (".zgroup", ".zattrs")]


class TiffFolder(Store):
    """slice_00012.tif is detector row 12, or that slice of a volume."""

    def open_images(self, place: Place, shape: Shape, rows: range) -> None:
        self._place, self._rows = place, rows
        for leftover in self.path.glob(f"{PARTIAL}*"):
            leftover.unlink()

    def _name(self, index: int) -> Path:
        return self.path / f"slice_{self._rows[index]:05d}.tif"

    def read(self, index: int) -> np.ndarray:
        return read_image(self._name(index)).values

    def _write(self, index: int, image: np.ndarray) -> None:
        write_image(self._name(index), self._place(image))

    def _own_files(self) -> list[Path]:
        return list(self.path.glob("slice_[0-9]*.tif"))


@contextmanager
def open_store(path: Path, tiff: bool) -> Iterator[Store]:
    """Locked against a second run. A folder with anything else in it is never written to."""
    filelock = import_extra("filelock", "io")
    if not tiff:
        import_extra("zarr", "io")
    # Release 0.1.0 wrote one array under any name.
    is_ome = path.name.lower().endswith(".ome.zarr") and not (path / "zarr.json").exists()
    store = TiffFolder(path) if tiff else OmeZarrStore(path) if is_ome else ZarrStore(path)
    if path.exists() and not store.books.is_dir() and (path.is_file() or any(path.iterdir())):
        raise FileExistsError(f"{path} exists and is not a store that tribox wrote: name a new or empty folder")
    try:
        path.mkdir(exist_ok=True)
        store.books.mkdir(exist_ok=True)
        lock = filelock.FileLock(store.books / "lock").acquire(timeout=0)
    except filelock.Timeout as error:
        raise OSError(f"another run is writing to {path}") from error
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from error
    with lock:
        yield store
