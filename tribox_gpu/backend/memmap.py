"""Arrays on the host that may be too large for its memory."""

import math
import mmap
import shutil
import tempfile

import numpy as np
from numpy.typing import DTypeLike

from .arrays import Shape
from .cpu import CpuBackend

_SHARE_OF_MEMORY = 0.03  # beyond which an array goes into a temporary file: a solve may have three beside its own
_SHARE_WITHOUT_A_FILE = 0.25
_VIEWS_AT_ONCE = 64


class _Spilled(mmap.mmap):
    """Unlike a user's map of a file, it is known to be shared, so that dropping its pages loses nothing."""


def spilled_zeros(shape: Shape, dtype: DTypeLike = np.float32) -> np.ndarray:
    """If it is large, the system may page it out to a temporary file."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    memory = CpuBackend(np.float32).free_memory()
    folder = tempfile.gettempdir()
    if size <= _SHARE_OF_MEMORY * memory:
        return np.zeros(shape, dtype)
    if size > shutil.disk_usage(folder).free:
        if size <= _SHARE_WITHOUT_A_FILE * memory:
            return np.zeros(shape, dtype)
        raise OSError(f"a copy of the views needs {size / 1e9:.3g} GB, which {folder} lacks: set TMPDIR, or use --bin")
    with tempfile.TemporaryFile() as file:
        file.truncate(size)
        return np.ndarray(shape, dtype, _Spilled(file.fileno(), size))


def let_go(array: object) -> None:
    """If it is part of a spilled array, that one's pages are left to the system's cache until they are next used."""
    while isinstance(array, np.ndarray):
        array = array.base
    if isinstance(array, _Spilled) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)


def dense(views: np.ndarray) -> np.ndarray:
    """They themselves, or a copy that is made without holding much of either array in memory."""
    if views.flags.c_contiguous:
        return views
    copy = spilled_zeros(views.shape, views.dtype)
    for first in range(0, len(views), _VIEWS_AT_ONCE):
        copy[first : first + _VIEWS_AT_ONCE] = views[first : first + _VIEWS_AT_ONCE]
        let_go(views)
        let_go(copy)
    return copy
