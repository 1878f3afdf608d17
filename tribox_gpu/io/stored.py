"""An array in a file, which is read a part at a time."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backend import Shape
from ..backend.arrays import to_host
from .guards import InputError, reading, require_within_limit

Index = tuple[slice, ...]
_LOSSY = 2  # levels by which JPEG may leave the channels of a grey picture apart


@dataclass
class StoredArray:
    """An array in a file. `label` names it in messages, and `fetch` reads a part of it."""

    label: str
    shape: Shape
    dtype: np.dtype
    fetch: Callable[[Index], Any]
    attributes: dict[str, Any] = field(default_factory=dict)
    chunks: Shape | None = None  # the pieces that are decoded whole
    lock: AbstractContextManager[object] = field(default_factory=threading.RLock)  # held while it is read

    def read(self, index: Index = ()) -> np.ndarray:
        """Read a part, or the whole."""
        index = (*index, *[slice(None)] * (len(self.shape) - len(index)))
        sides = [len(range(*part.indices(side))) for part, side in zip(index, self.shape, strict=True)]
        require_within_limit(sides, self.dtype.itemsize, self.label)
        with self.lock, reading(self.label, "an array"):
            return to_host(self.fetch(index))

    def text(self) -> str:
        """Read it as a string."""
        value = self.read()
        if value.dtype.kind == "u":  # MATLAB 7.3 stores characters as numbers
            return "".join(map(chr, value.ravel()))
        return as_text(value)


def as_text(value: Any) -> str:
    """Return an attribute or a scalar array as a string."""
    item = np.ravel(value)[0] if np.size(value) else ""
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip()


def grey(channels: np.ndarray, label: object) -> np.ndarray:
    """Return the grey levels of a picture whose last axis has equal colours, and perhaps a transparency."""
    colours = channels[..., : 3 if channels.shape[-1] >= 3 else 1]
    if np.ptp(colours, axis=-1).max(initial=0) > (_LOSSY if channels.dtype == np.uint8 else 0):
        raise InputError(f"{label} is a colour picture, not a scan")
    return colours[..., 0]


def in_grey(stored: StoredArray) -> StoredArray:
    """Return the array without its colour axis, if it has one."""
    if not stored.attributes.get("colour"):
        return stored
    shape = stored.shape[:-1]
    return StoredArray(
        stored.label, shape, stored.dtype, lambda index: grey(stored.read(index), stored.label), {}, shape
    )


def in_memory(label: str, array: Any) -> StoredArray:
    """Wrap an array, or an open HDF5 or Zarr array."""
    return StoredArray(label, tuple(array.shape), np.dtype(array.dtype), array.__getitem__, {}, _chunks(array))


def _chunks(array: object) -> Shape | None:
    """Return the chunk shape of an open HDF5 or Zarr array."""
    chunks = getattr(array, "chunks", None)
    return tuple(chunks) if chunks and all(isinstance(side, int) for side in chunks) else None


def describe(arrays: dict[str, StoredArray]) -> str:
    """List the arrays and their shapes, for a message."""
    shown = [f"{name} {array.shape}" for name, array in arrays.items()]
    return ", ".join(shown[:8]) + (", ..." if len(shown) > 8 else "") or "nothing"
