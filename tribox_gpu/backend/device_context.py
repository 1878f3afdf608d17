"""Working on one GPU for a while."""

from collections.abc import Iterator
from contextlib import contextmanager

from .protocols import CuPy


@contextmanager
def visiting(cupy: CuPy, index: int) -> Iterator[None]:
    """Like `with cupy.cuda.Device(index)`, but it goes back only to a GPU that this thread has used.

    Making a GPU current opens a context on it, which costs memory and fails if it is full or exclusive.
    """
    previous = cupy.cuda.Device() if cupy.cuda.driver.ctxGetCurrent() else None
    cupy.cuda.Device(index).use()
    try:
        yield
    finally:
        if previous is not None:
            previous.use()
