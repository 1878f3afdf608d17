"""Many launches in one call to CUDA."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from ..diagnostics import warn
from .base import Repeater, Work
from .launches import CudaKernels, Tape
from .protocols import CuPy, Graph

T = TypeVar("T")
# In a graph that repeats its work. Capturing a launch costs the host as much as making it, so a longer graph would
# cost more than it saves in a solve of some hundred iterations.
_MOST_LAUNCHES = 100


class Recording:
    """The graphs of one tape. When its step sizes change, only the table that holds them is written anew."""

    def __init__(self, cupy: CuPy, dtype: np.dtype, tape: Tape) -> None:
        self.cupy = cupy
        self.tape = tape
        self.table = cupy.empty(len(tape.numbers), dtype)
        self.numbers: list[float] = []
        self.graphs: dict[int, Graph] = {}  # by how often they repeat the tape

    def take_numbers(self, tape: Tape) -> None:
        self.tape = tape
        if tape.numbers != self.numbers:
            self.numbers = tape.numbers
            self.table.set(np.array(tape.numbers, self.table.dtype))

    def capture(self, times: int) -> None:
        # The default stream cannot capture. Nothing runs on this one, and the graph is launched on the
        # caller's current stream, so it stays in order with everything else.
        with self.cupy.cuda.Stream(non_blocking=True) as stream:
            stream.begin_capture()
            try:
                for _ in range(times):
                    self.tape.play(self.table)
            finally:
                graph = stream.end_capture()
        self.graphs[times] = graph


class Graphs(Repeater):
    """Notes what some work launches, and launches the graph that was captured from a tape like it."""

    def __init__(self, cupy: CuPy, kernels: CudaKernels, dtype: np.dtype) -> None:
        self._cupy = cupy
        self._kernels = kernels
        self._dtype = dtype
        self._recordings: dict[Hashable, Recording] = {}
        self._repeated: Recording | None = None
        self._failed = False

    def run(self, work: Work, times: int = 1) -> None:
        if self.stale or self._repeated is None:
            with self._kernels.noting() as tape:
                work()
            assert tape.is_whole, "work that is repeated must not read a sum"
            self._repeated = self._recording_of(tape)
            self.stale = False
        together = max(_MOST_LAUNCHES // len(self._repeated.tape.launches), 1)
        for size in [together] * (times // together) + [1] * (times % together):
            self._launch(self._repeated, size)

    def as_one(self, work: Callable[[], T]) -> T:
        with self._kernels.noting() as tape:
            value = work()
        self._launch(self._recording_of(tape), 1)
        return value

    def _recording_of(self, tape: Tape) -> Recording:
        key = tuple(tape.frozen)
        if key not in self._recordings:
            self._recordings[key] = Recording(self._cupy, self._dtype, tape)
        self._recordings[key].take_numbers(tape)
        return self._recordings[key]

    def _launch(self, recording: Recording, times: int) -> None:
        if times not in recording.graphs and not self._failed:
            try:
                recording.capture(times)
            except RuntimeError as error:  # which all of CUDA's are
                self._failed = True
                warn(
                    "graph_capture_failed",
                    f"CUDA graph capture failed ({error}), so kernels are launched one by one, which is slower",
                    cause=str(error),
                )
        if times in recording.graphs:
            recording.graphs[times].launch()
            return
        for _ in range(times):
            recording.tape.play()
