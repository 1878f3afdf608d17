"""Reconstruction of chunks in this process."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator

from ..backend import open_backend
from ..backend.cuda_setup import gpu_count
from .chunks import ChunkResult
from .projections import ChunkInput

Work = Callable[[list[ChunkInput], str], list[ChunkResult]]  # which also takes the device, and can be pickled

_locks: dict[str, threading.Lock] = {}
if hasattr(os, "register_at_fork"):  # the threads that hold the parent's locks do not exist in a forked process
    os.register_at_fork(after_in_child=_locks.clear)


def lock_of(device: str) -> threading.Lock:
    """Return the lock of a device. One chunk already uses all of its process's threads, or its whole GPU."""
    return _locks.setdefault(device, threading.Lock())


def pick_device(device: str, rank: int = 0) -> str:
    """Resolve "auto" to a GPU if there is one. The workers on one machine take its GPUs in turn."""
    if device in ("auto", "cuda") and (gpus := gpu_count()):
        return f"cuda:{rank % gpus}"
    return "cpu" if device == "auto" else device


class Workers:
    """The workers of a run in a single process."""

    are_local = True

    def __init__(self, device: str) -> None:
        self.device = device
        self.own_device = device  # on which the caller looks for the weight

    def capacity(self) -> tuple[int, int]:
        """Return how many chunks can run at once, and the memory that each can count on."""
        with open_backend(pick_device(self.own_device), "float32") as backend:
            return 1, backend.free_memory()

    def map(self, work: Work, chunks: Iterable[list[ChunkInput]]) -> Iterator[ChunkResult]:
        """Yield the results of each chunk."""
        for chunk_inputs in chunks:
            device = pick_device(self.device)
            with lock_of(device):
                chunk_results = work(chunk_inputs, device)
            yield from chunk_results
            del chunk_inputs, chunk_results  # before the next is read
