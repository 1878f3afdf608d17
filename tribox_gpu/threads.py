"""Running work on the host in threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")

_MAX_THREADS = 8  # each holds a NumPy step's temporary arrays, and they share one interpreter


def wanted_threads() -> int:
    """Return OMP_NUM_THREADS, which job schedulers set too, or else the number of cores that this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if asked.isdecimal() and int(asked):
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_threads(
    function: Callable[[Item], Output], items: Iterable[Item], max_threads: int = _MAX_THREADS
) -> Iterator[Output]:
    """Map in threads. Only a few items are taken ahead, and in the caller's thread, so they may come from a file."""
    threads = min(wanted_threads(), max_threads)
    running: deque[Future[Output]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
