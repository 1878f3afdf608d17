"""Reconstructing parts in this process or on Dask workers. Only the caller touches files."""

import itertools
import os
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, Protocol, TypeVar

from ..backend import open_backend
from ..backend.cuda_setup import gpu_count
from ..errors import DeviceError, import_extra
from .recipe import Outcome
from .views import Piece

Work = Callable[[list[Piece], str], list[Outcome]]  # which also takes the device, and can be pickled
T = TypeVar("T")

_one_at_a_time = threading.Lock()  # a part already uses all of its process's threads, or its whole GPU


class Future(Protocol):
    def result(self) -> list[Outcome]: ...
    def release(self) -> None: ...


class Client(Protocol):
    """What is used of Dask's."""

    status: str
    loop: object

    def nthreads(self) -> dict[str, int]: ...
    def run(self, function: Callable[..., T], *arguments: object, **options: object) -> dict[str, T]: ...
    def submit(self, function: Callable[..., list[Outcome]], *arguments: object, pure: bool) -> Future: ...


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
            with _one_at_a_time:
                outcomes = work(pieces, pick_device(self.device))
            yield from outcomes
            del pieces, outcomes  # before the next is read


@lru_cache(maxsize=1)
def _unpack(work: bytes) -> Work:
    """A worker builds the projector once. The bytes come from its own Dask client, like any task."""
    return pickle.loads(work)


def _visible_devices() -> str | None:
    return os.environ.get("CUDA_VISIBLE_DEVICES")


def _ranks(visible: dict[str, str | None]) -> dict[str, int]:
    """Each worker's place among those of its host that see the same GPUs in the same order.

    dask-cuda rotates that order, so that each of its workers has its own GPU as cuda:0.
    """
    peers: dict[tuple[str, str | None], list[str]] = {}
    for address in sorted(visible):
        peers.setdefault((address.rpartition(":")[0], visible[address]), []).append(address)
    return {address: rank for alike in peers.values() for rank, address in enumerate(alike)}


def _task(work: bytes, pieces: list[Piece], device: str, ranks: dict[str, int]) -> list[Outcome]:
    from distributed import get_worker

    with _one_at_a_time:
        return _unpack(work)(pieces, pick_device(device, ranks.get(get_worker().address, 0)))


def _free_memory(device: str, dask_worker: Any) -> int:
    with open_backend(pick_device(device), "float32") as be:
        limit = dask_worker.memory_manager.memory_limit
        return min(be.free_memory(), limit) if limit and not be.on_gpu else be.free_memory()


class Cluster(Workers):
    are_local = False

    def __init__(self, client: Client, device: str) -> None:
        super().__init__(device)
        self.client = client
        self.own_device = "cpu" if device == "cpu" else "auto"  # the caller need not have a GPU for its workers to
        self._visible: dict[str, str | None] = {}

    def capacity(self) -> tuple[int, int]:
        free = self.client.run(_free_memory, self.device)
        return (len(free), min(free.values())) if free else super().capacity()

    def _present_ranks(self) -> dict[str, int]:
        workers = list(self.client.nthreads())
        if new := [address for address in workers if address not in self._visible]:
            self._visible.update(self.client.run(_visible_devices, workers=new, on_error="ignore"))
        return _ranks({address: self._visible.get(address) for address in workers})

    def _outcomes(self, future: Future, slices: list[range]) -> list[Outcome]:
        try:
            return future.result()
        except (DeviceError, MemoryError, ImportError):
            raise  # every other slice would meet the same
        except Exception as error:
            if self.client.status != "running":
                raise ConnectionError("the Dask scheduler was lost: run again to finish the missing slices") from error
            return [Outcome(some, error=RuntimeError(f"{type(error).__name__}: {error}")) for some in slices]

    def map(self, work: Work, parts: Iterable[list[Piece]]) -> Iterator[Outcome]:
        """Two parts for each worker are in flight at a time. Dask runs a lost worker's parts again."""
        packed, waiting = pickle.dumps(work), iter(parts)
        in_flight: dict[Future, list[range]] = {}
        running = import_extra("distributed", "cluster").as_completed(loop=self.client.loop)

        def top_up() -> None:
            ranks = self._present_ranks()
            for pieces in itertools.islice(waiting, max(2 * max(len(ranks), 1) - len(in_flight), 0)):
                future = self.client.submit(_task, packed, pieces, self.device, ranks, pure=False)
                in_flight[future] = [piece.slices for piece in pieces]
                running.add(future)

        try:
            top_up()
            for future in running:
                outcomes = self._outcomes(future, in_flight[future])
                del in_flight[future]
                future.release()
                yield from outcomes
                top_up()
        finally:
            for future in in_flight:
                future.release()


@contextmanager
def open_workers(scheduler: str | Client | None, device: str) -> Iterator[Workers]:
    if scheduler is None:
        yield Workers(device)
        return
    if not isinstance(scheduler, str):
        yield Cluster(scheduler, device)
        return
    try:
        client = import_extra("distributed", "cluster").Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler} ({error})") from error
    with client:
        yield Cluster(client, device)
