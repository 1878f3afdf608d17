"""Reconstruction of chunks on Dask workers. Only the calling process touches files."""

import itertools
import os
import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol, TypeVar

from ..backend import open_backend
from ..backend.cuda_setup import usable_cupy
from ..errors import DeviceError, import_extra
from .chunks import ChunkResult
from .projections import ChunkInput
from .workers import Work, Workers, lock_of, pick_device

T = TypeVar("T")
ALL_GPUS = "cuda:all"

_unpacked: dict[str, tuple[bytes, Work]] = {}  # the latest for each device


class Future(Protocol):
    """A Dask future."""

    def result(self) -> list[ChunkResult]: ...
    def release(self) -> None: ...


class Client(Protocol):
    """The part of Dask's client that is used."""

    status: str
    loop: object

    def nthreads(self) -> dict[str, int]: ...
    def run(self, function: Callable[..., T], *arguments: object, **options: object) -> dict[str, T]: ...
    def scatter(self, data: list[ChunkInput], *, workers: list[str], direct: bool, hash: bool) -> list[Future]: ...
    def submit(self, function: Callable[..., list[ChunkResult]], *arguments: object, pure: bool) -> Future: ...


class _Sent(NamedTuple):
    """A chunk that is in flight."""

    chunk_inputs: list[ChunkInput]
    worker: str | None  # that has their data; none if those went inside the task


def _unpack(work: bytes, device: str) -> Work:
    """Unpickle the work once on each worker, which then keeps its projector. The bytes come from its own client."""
    if device not in _unpacked or _unpacked[device][0] != work:
        _unpacked[device] = work, pickle.loads(work)
    return _unpacked[device][1]


def _visible_devices() -> str | None:
    return os.environ.get("CUDA_VISIBLE_DEVICES")


def _host(address: str) -> str:
    return address.rpartition(":")[0]


def _ranks(visible: dict[str, str | None]) -> dict[str, int]:
    """Return each worker's rank among those of its host that see the same GPUs in the same order.

    dask-cuda rotates that order, so that each of its workers has its own GPU as cuda:0.
    """
    peers: dict[tuple[str, str | None], list[str]] = {}
    for address in sorted(visible):
        peers.setdefault((_host(address), visible[address]), []).append(address)
    return {address: rank for alike in peers.values() for rank, address in enumerate(alike)}


def _task(work: bytes, chunk_inputs: list[ChunkInput], device: str, ranks: dict[str, int]) -> list[ChunkResult]:
    """Reconstruct one chunk, on a worker."""
    from distributed import get_worker

    device = pick_device(device, ranks.get(get_worker().address, 0))
    with lock_of(device):
        return _unpack(work, device)(chunk_inputs, device)


class _Memory(NamedTuple):
    place: tuple[str, str, str | None]  # the same for the workers that share it
    free: int
    limit: int | None  # Dask's, on the host, through which a GPU's data pass too


def _memory(device: str, ranks: dict[str, int], dask_worker: Any) -> _Memory:
    """Return the memory of a worker's device. It runs on that worker."""
    address = dask_worker.address
    with open_backend(pick_device(device, ranks.get(address, 0)), "float32") as backend:
        place = (_host(address), backend.device, _visible_devices() if backend.on_gpu else None)
        return _Memory(place, backend.free_memory(), dask_worker.memory_manager.memory_limit)


class Cluster(Workers):
    """The workers of a Dask client."""

    are_local = False

    def __init__(self, client: Client, device: str) -> None:
        super().__init__(device)
        self.client = client
        self.own_device = "cpu" if device == "cpu" else "auto"  # the caller need not have a GPU for its workers to
        self._visible: dict[str, str | None] = {}
        self._unreachable: set[str] = set()

    def capacity(self) -> tuple[int, int]:
        memories = self.client.run(_memory, self.device, self._present_ranks()).values()
        if not memories:
            return super().capacity()
        sharers = Counter(memory.place for memory in memories)
        shares = [memory.free // sharers[memory.place] for memory in memories]
        limits = [memory.limit for memory in memories if memory.limit]
        return len(memories), min(shares + limits)

    def _present_ranks(self) -> dict[str, int]:
        workers = list(self.client.nthreads())
        if new := [address for address in workers if address not in self._visible]:
            self._visible.update(self.client.run(_visible_devices, workers=new, on_error="ignore"))
        return _ranks({address: self._visible.get(address) for address in workers})

    def _scattered(self, chunk_inputs: list[ChunkInput], worker: str) -> list[Future] | None:
        """Send the data straight to a worker, so that the scheduler holds none.

        Return None if that cannot be reached.
        """
        if worker not in self._unreachable:
            try:
                return self.client.scatter(chunk_inputs, workers=[worker], direct=True, hash=False)
            except OSError:
                self._unreachable.add(worker)
        return None

    def _results(self, future: Future, sent: _Sent) -> list[ChunkResult] | None:
        """Return the results of a task, or None if its data were lost with their worker."""
        try:
            return future.result()
        except (DeviceError, MemoryError, ImportError):
            raise  # every other slice would meet the same
        except Exception as error:
            if self.client.status != "running":
                raise ConnectionError("the Dask scheduler was lost: run again to finish the missing slices") from error
            if sent.worker and isinstance(error, CancelledError):
                return None
            cause = RuntimeError(f"{type(error).__name__}: {error}")
            return [ChunkResult(chunk_input.slices, error=cause) for chunk_input in sent.chunk_inputs]

    def map(self, work: Work, chunks: Iterable[list[ChunkInput]]) -> Iterator[ChunkResult]:
        """Yield the results as they arrive. Two chunks for each worker are in flight at a time."""
        packed = pickle.dumps(work)
        waiting = iter(chunks)
        in_flight: dict[Future, _Sent] = {}
        running = import_extra("distributed", "cluster").as_completed(loop=self.client.loop)

        def send(chunk_inputs: list[ChunkInput], ranks: dict[str, int], worker: str | None) -> None:
            data: Sequence[object] | None = self._scattered(chunk_inputs, worker) if worker else None
            future = self.client.submit(_task, packed, data or chunk_inputs, self.device, ranks, pure=False)
            in_flight[future] = _Sent(chunk_inputs, worker if data else None)
            running.add(future)

        def top_up() -> None:
            ranks = self._present_ranks()
            for chunk_inputs in itertools.islice(waiting, max(2 * max(len(ranks), 1) - len(in_flight), 0)):
                loads = Counter(sent.worker for sent in in_flight.values())
                send(chunk_inputs, ranks, min(ranks, key=loads.__getitem__, default=None))

        try:
            top_up()
            for future in running:
                chunk_results = self._results(future, in_flight[future])
                chunk_inputs = in_flight.pop(future).chunk_inputs
                future.release()
                if chunk_results is None:
                    send(
                        chunk_inputs, self._present_ranks(), None
                    )  # inside the task, which Dask itself can then repeat
                else:
                    yield from chunk_results
                    top_up()
        finally:
            for future in in_flight:
                future.release()


@contextmanager
def _every_gpu() -> Iterator[Workers]:
    """Start one thread of this process for each GPU. Nothing is copied to them, and they take no tasks from outside."""
    gpus = usable_cupy().cuda.runtime.getDeviceCount()
    if gpus == 1:
        yield Workers("cuda")
        return
    distributed = import_extra("distributed", "cluster")
    loopback = "127.0.0.1:0"  # for the status pages, which Dask always serves
    cluster = distributed.LocalCluster(
        n_workers=gpus,
        threads_per_worker=1,
        processes=False,
        memory_limit=0,
        silence_logs="ERROR",
        scheduler_kwargs={"dashboard": False, "dashboard_address": loopback},
        worker_dashboard_address=loopback,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        try:
            yield Cluster(client, "cuda")
        finally:
            _unpacked.clear()


@contextmanager
def open_workers(scheduler: str | Client | None, device: str) -> Iterator[Workers]:
    """Return this process, all its GPUs, or a Dask cluster."""
    if scheduler is None and device == ALL_GPUS:
        with _every_gpu() as workers:
            yield workers
        return
    if scheduler is None:
        yield Workers(device)
        return
    if device == ALL_GPUS:
        device = "cuda"  # which a cluster's workers take in turn
    if not isinstance(scheduler, str):
        yield Cluster(scheduler, device)
        return
    try:
        client = import_extra("distributed", "cluster").Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler} ({error})") from error
    with client:
        yield Cluster(client, device)
