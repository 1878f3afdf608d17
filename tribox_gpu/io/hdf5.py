"""Reading HDF5 files, which include NeXus and MATLAB 7.3 files."""

import functools
import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import import_extra
from ..preflight import note_input
from .guards import InputError
from .stored import Index, StoredArray, as_text

if TYPE_CHECKING:
    from h5py import Dataset, ExternalLink, Group, SoftLink

_MAX_DEPTH = 8  # of groups, and of virtual datasets within virtual datasets; it ends cycles of links


def _require_filters(dataset: "Dataset") -> None:
    h5py = import_extra("h5py", "io")
    properties = dataset.id.get_create_plist()
    codes = [properties.get_filter(k)[0] for k in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, codes)):
        import_extra("hdf5plugin", "io")  # which registers Blosc, bitshuffle, Zstandard and others
    if unknown := [code for code in codes if not h5py.h5z.filter_avail(code)]:
        raise InputError(f"{dataset.file.filename}:{dataset.name} needs HDF5 filter {unknown[0]}, which is not known")


def _source_file(dataset: "Dataset", name: str) -> Path | None:
    """Return the file that HDF5 takes for a source of a virtual dataset, or None if there is none."""
    own = Path(dataset.file.filename)
    if name == ".":
        return own
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent)).split(os.pathsep)
    relative = Path(name).name if Path(name).is_absolute() else name
    nearby = [Path(folder, relative) for folder in (*prefixes, str(own.parent))]
    return next(filter(Path.is_file, [Path(name), *nearby]), None)


def _note_files(dataset: "Dataset") -> None:
    """Declare the files that hold a dataset.

    Behind a link or a virtual dataset they are not the one that was opened.
    """
    note_input(Path(dataset.file.filename))
    for name, _, _ in dataset.external or ():
        note_input(Path(name))
    for name in {source.file_name for source in dataset.virtual_sources()} if dataset.is_virtual else ():
        if found := _source_file(dataset, name):
            note_input(found)


def _require_sources(dataset: "Dataset", depth: int = 0) -> None:
    """Raise an InputError if a virtual dataset's source is missing.

    HDF5 would silently read that part as its fill value.
    """
    _require_filters(dataset)
    if not dataset.is_virtual or depth > _MAX_DEPTH:
        return
    h5py = import_extra("h5py", "io")
    own = Path(dataset.file.filename)
    for name, inner in sorted({(source.file_name, source.dset_name) for source in dataset.virtual_sources()}):
        if "%b" in name + inner:  # a pattern, which stands for as many as there are
            continue
        found = _source_file(dataset, name)
        if found is None:
            raise InputError(f"{own}:{dataset.name} takes part of its data from {name}, which is missing")
        with h5py.File(found, "r") as file:
            if file.get(inner) is None:
                raise InputError(f"{own}:{dataset.name} takes part of its data from {name}:{inner}, which is missing")
            _require_sources(file[inner], depth + 1)


def _stored(label: str, dataset: "Dataset", matlab: bool) -> StoredArray:
    _note_files(dataset)
    checked = functools.cache(lambda: _require_sources(dataset))

    def fetch(index: Index) -> np.ndarray:
        checked()
        return dataset[index[::-1]].T if matlab else dataset[index]

    chunks = (1, *dataset.shape[1:]) if dataset.is_virtual else dataset.chunks  # sources are mostly whole frames
    if matlab:  # column-major
        return StoredArray(label, dataset.shape[::-1], dataset.dtype, fetch, {}, chunks and chunks[::-1])
    attributes: dict[str, object] = {
        key: as_text(dataset.attrs[key]) for key in ("units", "axes") if key in dataset.attrs
    }
    attributes["hdf5 object"] = dataset.id  # which is equal for all the links to one dataset
    return StoredArray(label, dataset.shape, dataset.dtype, fetch, attributes, chunks)


def _broken_link(label: str, link: "ExternalLink | SoftLink") -> StoredArray:
    target = f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path
    message = f"{label} is a link to {target}, which is missing"

    def fetch(index: Index) -> np.ndarray:
        raise InputError(message)

    return StoredArray(label, (), np.dtype(bool), fetch, {"missing": message})


def open_hdf5(path: Path, resources: ExitStack, matlab: bool) -> dict[str, StoredArray]:
    """Open every dataset in the file, by its path."""
    h5py = import_extra("h5py", "io")

    def walk(group: "Group", prefix: str, ancestors: list[object]) -> Iterator[tuple[str, StoredArray]]:
        for name in group:  # unlike h5py's visitors this follows links, which NeXus files rely on
            if name.startswith("#"):
                continue
            item = group.get(name)
            label = f"{path}:{prefix}{name}"
            if item is None:
                yield prefix + name, _broken_link(label, group.get(name, getlink=True))
            elif isinstance(item, h5py.Group) and item not in ancestors and len(ancestors) < _MAX_DEPTH:
                yield from walk(item, f"{prefix}{name}/", [*ancestors, item])
            elif isinstance(item, h5py.Dataset) and item.shape is not None:
                yield prefix + name, _stored(label, item, matlab)

    root = resources.enter_context(h5py.File(path, "r"))
    return dict(walk(root, "", [root]))
