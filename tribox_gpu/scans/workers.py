"""Reconstructing slices in this process or on Dask workers. Only the caller touches files."""

import os
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from ..backend import open_backend
from ..backend.cuda_setup import gpu_count
from ..errors import DeviceError, import_extra
from .batches import Outcome

Inputs = dict[int, Any]  # of some slices, or of a slab
Work = Callable[[Inputs, str], dict[int, Outcome]]  # which also takes the device, and can be pickled

_one_at_a_time = threading.Lock()  # a batch already uses all of its process's threads, or its whole GPU


def pick_device(device: str, rank: int = 0) -> str:
    """ "auto" is a GPU if there is one. Workers on one machine take its GPUs in turn."""
    if device in ("auto", "cuda") and (gpus := gpu_count()):
        return f"cuda:{rank % gpus}"
    return "cpu" if device == "auto" else device


def calibration_device(device: str) -> str:
    """What the caller uses while workers use `device`. It need not have a GPU for them to."""
    return "cpu" if device == "cpu" else "auto"


def run_batches(client: Any, work: Work, batches: Iterable[Inputs], device: str) -> Iterator[tuple[int, Outcome]]:
    if client is not None:
        yield from _on_cluster(client, work, batches, device)
        return
    for batch in batches:
        with _one_at_a_time:
            outcomes = work(batch, pick_device(device))
        yield from outcomes.items()
        del batch, outcomes  # before the next is read


@lru_cache(maxsize=1)
def _unpack(work: bytes) -> Work:
    """A worker builds the projector once. The bytes come from its own Dask client, like any task."""
    return pickle.loads(work)


def _batch_task(work: bytes, batch: Inputs, device: str, ranks: dict[str, int]) -> dict[int, Outcome]:
    from distributed import get_worker

    with _one_at_a_time:
        return _unpack(work)(batch, pick_device(device, ranks.get(get_worker().address, 0)))


def _free_memory(device: str, dask_worker: Any) -> int:
    with open_backend(pick_device(device), "float32") as be:
        limit = dask_worker.memory_manager.memory_limit
        return min(be.free_memory(), limit) if limit and not be.on_gpu else be.free_memory()


def capacity(client: Any, device: str) -> tuple[int, int]:
    """How many batches can run at once, and the memory that each can count on."""
    if client is not None and (free := client.run(_free_memory, device)):
        return len(free), min(free.values())
    with open_backend(pick_device(device if client is None else calibration_device(device)), "float32") as be:
        return 1, be.free_memory()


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


def _on_cluster(client: Any, work: Work, batches: Iterable[Inputs], device: str) -> Iterator[tuple[int, Outcome]]:
    """Two batches for each worker are in flight at a time. Dask runs a lost worker's batches again."""
    distributed = import_extra("distributed", "cluster")
    packed, waiting = pickle.dumps(work), iter(batches)
    indices: dict[Any, list[int]] = {}
    visible: dict[str, str | None] = {}
    running = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        workers = list(client.nthreads())
        if new := [address for address in workers if address not in visible]:
            visible.update(client.run(_visible_devices, workers=new, on_error="ignore"))
        ranks = _ranks({address: visible.get(address) for address in workers})
        while len(indices) < 2 * max(len(ranks), 1) and (batch := next(waiting, None)):
            future = client.submit(_batch_task, packed, batch, device, ranks, pure=False)
            indices[future] = list(batch)
            running.add(future)

    try:
        top_up()
        for future in running:
            try:
                outcomes = future.result()
            except (DeviceError, MemoryError, ImportError):
                raise  # every other slice would meet the same
            except Exception as error:
                if client.status != "running":
                    raise ConnectionError(
                        "the Dask scheduler was lost: run again to finish the missing slices"
                    ) from error
                outcomes = dict.fromkeys(indices[future], Outcome(None, error=f"{type(error).__name__}: {error}"))
            del indices[future]
            future.release()
            yield from outcomes.items()
            top_up()
    finally:
        for future in indices:
            future.release()


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A Client for an address. A Client, or None, passes through."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        client = import_extra("distributed", "cluster").Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler} ({error})") from error
    with client:
        yield client
