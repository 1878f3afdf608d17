"""Opening the arrays in a Zarr store, which is a folder or a zip archive. Of an OME-Zarr, only each finest level."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

from ..errors import import_extra
from .ome import finest_level
from .stored import StoredArray

_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
_ONE_BYTE_TYPES = ("u1", "i1", "b1")


def is_zarr_folder(path: Path) -> bool:
    """Return whether a folder is the root of a store."""
    return any((path / name).exists() for name in _METADATA_FILES)


def root_in_archive(path: Path) -> str | None:
    """Return the folder of a zip archive that is the root of a store, or None if it holds no store."""
    with zipfile.ZipFile(path) as archive:
        names = map(PurePosixPath, archive.namelist())
        roots = [name.parent.parts for name in names if name.name in _METADATA_FILES]
    roots.sort(key=len)
    return "/".join(roots[0]) if roots else None


@cache
def _lenient_store_class() -> Any:
    """Return a wrapper for stores that give one-byte types a byte order, as in ">u1", which zarr refuses."""
    wrapper = import_extra("zarr.storage", "io").WrapperStore

    class LenientStore(wrapper):  # type: ignore[misc, valid-type]
        async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
            content = await self._store.get(key, prototype, byte_range)
            if content is None or not key.endswith(".zarray"):
                return content
            metadata = json.loads(content.to_bytes())
            if isinstance(metadata["dtype"], str) and metadata["dtype"][1:] in _ONE_BYTE_TYPES:
                metadata["dtype"] = "|" + metadata["dtype"][1:]
            return prototype.buffer.from_bytes(json.dumps(metadata).encode())

    return LenientStore


def _arrays_under(node: Any, name: str) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield the name, the array and the attributes of each array. An OME image is named by its group."""
    if isinstance(node, import_extra("zarr", "io").Array):
        yield name, node, dict(node.attrs)
    elif finest := finest_level(dict(node.attrs)):
        yield name, node[finest[0]], finest[1] | {"other name": f"{name}/{finest[0]}"}
    else:
        for child_name, child in sorted(node.members(), key=lambda member: member[0]):
            yield from _arrays_under(child, f"{name}/{child_name}".lstrip("/"))


def open_zarr(path: Path, resources: ExitStack, root: str = "") -> dict[str, StoredArray]:
    """Open the arrays by name. `root` is the store's folder within an archive."""
    zarr = import_extra("zarr", "io")
    if path.is_dir():
        store = zarr.storage.LocalStore(path, read_only=True)
    else:
        store = resources.enter_context(zarr.storage.ZipStore(path, mode="r"))
    lenient = _lenient_store_class()(store)
    try:
        top = zarr.open_group(lenient, mode="r", path=root, use_consolidated=False)
    except (zarr.errors.GroupNotFoundError, zarr.errors.ContainsArrayError):  # it is one array
        top = zarr.open_array(lenient, mode="r", path=root)
    return {
        name or "data": StoredArray(
            f"{path}:{name}" if name else str(path),
            array.shape,
            array.dtype,
            array.__getitem__,
            attributes,
            array.chunks,
        )
        for name, array, attributes in _arrays_under(top, "")
    }
