"""Arrays on the host that may be too large for its memory."""

import math
import shutil
import tempfile

import numpy as np
from numpy.typing import DTypeLike

from .arrays import Shape
from .cpu import CpuBackend

_SHARE_OF_MEMORY = 0.1  # beyond which an array goes into a temporary file


def spilled_zeros(shape: Shape, dtype: DTypeLike = np.float32) -> np.ndarray:
    """If it is large, the system may page it out to a temporary file."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    if size <= _SHARE_OF_MEMORY * CpuBackend(np.float32).free_memory():
        return np.zeros(shape, dtype)
    folder = tempfile.gettempdir()
    if size > shutil.disk_usage(folder).free:
        raise OSError(f"a copy of the views needs {size / 1e9:.3g} GB, which {folder} lacks: set TMPDIR, or use --bin")
    with tempfile.TemporaryFile() as file:
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))
