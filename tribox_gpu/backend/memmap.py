"""Host arrays that may be too large for memory, and are then memory maps of temporary files."""

import math
import mmap
import tempfile

import numpy as np
from numpy.typing import DTypeLike

from ..resources import reserved_file
from .arrays import Shape
from .cpu import CpuBackend

_MAX_FRACTION_IN_MEMORY = 0.03  # of the free memory; a solve may hold three such arrays beside its own
_MAX_FRACTION_WITHOUT_DISK = 0.25  # the same limit, if the temporary folder is too small
_VIEWS_PER_COPY = 64  # few enough to be small beside the whole scan


class _TemporaryMap(mmap.mmap):
    """A memory map of ours. Unlike a user's map it is known to be shared, so dropping its pages loses nothing."""


def mapped_zeros(shape: Shape, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Return an array of zeros. A large one is a memory map, which the system may page out."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    memory = CpuBackend(np.float32).free_memory()
    if size <= _MAX_FRACTION_IN_MEMORY * memory:
        return np.zeros(shape, dtype)
    try:
        # Writing to a map of a sparse file on a full disk would kill the process with SIGBUS.
        with reserved_file(size) as file:
            return np.ndarray(shape, dtype, _TemporaryMap(file.fileno(), size))
    except OSError as error:
        if size <= _MAX_FRACTION_WITHOUT_DISK * memory:
            return np.zeros(shape, dtype)
        raise OSError(
            f"a copy of the views needs {size / 1e9:.3g} GB of space in {tempfile.gettempdir()} ({error.strerror}): "
            "set TMPDIR to a larger disk, or use --bin"
        ) from error


def release_pages(array: object) -> None:
    """Give the pages of an array from `mapped_zeros` back to the system's cache, until they are next used."""
    while isinstance(array, np.ndarray):
        array = array.base
    if isinstance(array, _TemporaryMap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)


def contiguous(views: np.ndarray) -> np.ndarray:
    """Return contiguous projections. If a copy is needed, little of either array is held in memory."""
    if views.flags.c_contiguous:
        return views
    copy = mapped_zeros(views.shape, views.dtype)
    for first in range(0, len(views), _VIEWS_PER_COPY):
        copy[first : first + _VIEWS_PER_COPY] = views[first : first + _VIEWS_PER_COPY]
        release_pages(views)
        release_pages(copy)
    return copy
