"""Reconstructing parts in this process."""

import threading
from collections.abc import Callable, Iterable, Iterator

from ..backend import open_backend
from ..backend.cuda_setup import gpu_count
from .chunks import Outcome
from .projections import Piece

Work = Callable[[list[Piece], str], list[Outcome]]  # which also takes the device, and can be pickled

_locks: dict[str, threading.Lock] = {}


def lock_of(device: str) -> threading.Lock:
    """One part at a time: it already uses all of its process's threads, or its whole GPU."""
    return _locks.setdefault(device, threading.Lock())


def pick_device(device: str, rank: int = 0) -> str:
    """A GPU, for "auto", if there is one. Workers on one machine take its GPUs in turn."""
    if device in ("auto", "cuda") and (gpus := gpu_count()):
        return f"cuda:{rank % gpus}"
    return "cpu" if device == "auto" else device


class Workers:
    """This process alone."""

    are_local = True

    def __init__(self, device: str) -> None:
        self.device = device
        self.own_device = device  # on which the caller looks for the weight

    def capacity(self) -> tuple[int, int]:
        """How many parts can run at once, and the memory that each can count on."""
        with open_backend(pick_device(self.own_device), "float32") as be:
            return 1, be.free_memory()

    def map(self, work: Work, parts: Iterable[list[Piece]]) -> Iterator[Outcome]:
        for pieces in parts:
            device = pick_device(self.device)
            with lock_of(device):
                outcomes = work(pieces, device)
            yield from outcomes
            del pieces, outcomes  # before the next is read
