"""Reconstructing slices in this process or on Dask workers. Only the caller touches files."""

import pickle
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from ..backend.arrays import to_host
from ..backend.cuda_setup import gpu_count
from ..errors import DeviceError, DivergenceError, TriboxWarning, import_extra
from .recipe import Recipe
from .source import RawSlice

Job = tuple[int, RawSlice]
_one_at_a_time = threading.Lock()  # a slice already uses all of its process's threads, or its whole GPU


@dataclass
class Outcome:
    image: np.ndarray | None
    notes: dict[str, Any] = field(default_factory=dict)
    error: str = ""


def pick_device(device: str, rank: int = 0) -> str:
    """ "auto" is a GPU if there is one. Workers on one machine take its GPUs in turn."""
    if device in ("auto", "cuda") and (gpus := gpu_count()):
        return f"cuda:{rank % gpus}"
    return "cpu" if device == "auto" else device


def reconstruct_slice(recipe: Recipe, raw: RawSlice, device: str) -> Outcome:
    notes: dict[str, Any] = {"input": raw.digest(), "device": device, "converged": True}
    with _one_at_a_time, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TriboxWarning)
        try:
            data = recipe.prepare(raw)
            if recipe.settings.fbp:
                image = to_host(recipe.preview(data, device))
            else:
                result = recipe.solve(data, device, progress=False)
                image = result.x
                notes |= {"converged": result.converged, "iterations": result.iterations}
        except (ValueError, DivergenceError) as error:
            return Outcome(None, error=str(error))
    return Outcome(
        image, notes | {"warnings": [str(w.message) for w in caught if issubclass(w.category, TriboxWarning)]}
    )


def in_process(recipe: Recipe, jobs: Iterable[Job], device: str) -> Iterator[tuple[int, Outcome]]:
    for index, raw in jobs:
        yield index, reconstruct_slice(recipe, raw, pick_device(device))


@lru_cache(maxsize=1)
def _unpack(recipe: bytes) -> Recipe:
    """A worker builds the projector once. The bytes come from its own Dask client, like any task."""
    return pickle.loads(recipe)


def _slice_task(recipe: bytes, raw: RawSlice, device: str, ranks: dict[str, int]) -> Outcome:
    from distributed import get_worker

    with _one_at_a_time:
        unpacked = _unpack(recipe)
    return reconstruct_slice(unpacked, raw, pick_device(device, ranks.get(get_worker().address, 0)))


def _ranks(addresses: Iterable[str]) -> dict[str, int]:
    hosts: dict[str, list[str]] = {}
    for address in sorted(addresses):
        hosts.setdefault(address.rpartition(":")[0], []).append(address)
    return {address: rank for same_host in hosts.values() for rank, address in enumerate(same_host)}


def on_cluster(client: Any, recipe: Recipe, jobs: Iterable[Job], device: str) -> Iterator[tuple[int, Outcome]]:
    """Two slices for each worker are in flight at a time. Dask runs a lost worker's slices again."""
    distributed = import_extra("distributed", "cluster")
    packed, waiting = pickle.dumps(recipe), iter(jobs)
    indices: dict[Any, int] = {}
    running = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        ranks = _ranks(client.nthreads())
        while len(indices) < 2 * max(len(ranks), 1) and (job := next(waiting, None)):
            future = client.submit(_slice_task, packed, job[1], device, ranks, pure=False)
            indices[future] = job[0]
            running.add(future)

    try:
        top_up()
        for future in running:
            try:
                outcome = future.result()
            except (DeviceError, MemoryError, ImportError):
                raise  # every other slice would meet the same
            except Exception as error:
                if client.status != "running":
                    raise ConnectionError(
                        "the Dask scheduler was lost: run again to finish the missing slices"
                    ) from error
                outcome = Outcome(None, error=f"{type(error).__name__}: {error}")
            index = indices.pop(future)
            future.release()
            yield index, outcome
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
