"""Making one GPU the current device for a block of code."""

from collections.abc import Iterator
from contextlib import contextmanager

from .protocols import CuPy


@contextmanager
def on_cuda_device(cupy: CuPy, index: int) -> Iterator[None]:
    """Make a GPU current, as `with cupy.cuda.Device(index)` does.

    Afterwards it goes back only to a GPU that this thread has already used. Making a GPU current opens a context on it,
    which costs memory, and fails if that GPU is full or in exclusive mode.
    """
    previous = cupy.cuda.Device() if cupy.cuda.driver.ctxGetCurrent() else None
    cupy.cuda.Device(index).use()
    try:
        yield
    finally:
        if previous is not None:
            previous.use()
