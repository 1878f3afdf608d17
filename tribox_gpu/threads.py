"""Running work on the host in threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from .resources import thread_count

Item = TypeVar("Item")
Output = TypeVar("Output")

_MAX_THREADS = 8  # each holds a NumPy step's temporary arrays, and they share one interpreter


def map_in_threads(
    function: Callable[[Item], Output], items: Iterable[Item], max_threads: int = _MAX_THREADS
) -> Iterator[Output]:
    """Map in threads. Only a few items are taken ahead, and in the caller's thread, so they may come from a file."""
    threads = min(thread_count(), max_threads)
    running: deque[Future[Output]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
