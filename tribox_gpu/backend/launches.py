"""Launching CUDA kernels, one at a time or as a graph."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from ..errors import warn
from . import sources
from .arrays import Array, on_gpu
from .base import Repeater, Work

MAX_BLOCKS = 2**31 - 1  # the kernels stride over whatever a grid does not cover


@cache
def _module(cupy: Any, family: str, dtype: np.dtype) -> Any:
    return cupy.RawModule(
        code=sources.cuda_source(family),
        options=sources.NVRTC_OPTIONS,
        name_expressions=sources.expressions(family, dtype),
    )


@dataclass
class Tape:
    """What some work launches. With no `table` the launches are only noted; with one, they read their numbers there."""

    table: Array | None = None
    numbers: list[float] = field(default_factory=list)
    frozen: list[object] = field(default_factory=list)  # all else: kernels, addresses and sizes


class Kernels:
    """`kernels.name(...)` launches the TB_KERNEL of that name. A family is compiled when it is first used."""

    def __init__(self, cupy: Any, dtype: np.dtype) -> None:
        self._cupy, self._dtype = cupy, dtype
        self._tapes: list[Tape] = []

    def __getattr__(self, name: str) -> Callable[..., None]:
        launch = _launcher(self._cupy, sources.kernels()[name], self._dtype, self._tapes)
        setattr(self, name, launch)
        return launch

    @contextmanager
    def onto(self, tape: Tape) -> Iterator[None]:
        self._tapes.append(tape)
        try:
            yield
        finally:
            self._tapes.pop()


def _launcher(cupy: Any, kernel: sources.Kernel, dtype: np.dtype, tapes: list[Tape]) -> Callable[..., None]:
    """CuPy checks neither the types nor the strides of a raw kernel's arguments, so this does."""
    function = _module(cupy, kernel.family, dtype).get_function(kernel.expression(dtype))
    parameters = [(parameter, parameter.dtype(dtype)) for parameter in kernel.parameters]
    threads_per_unit = sources.BLOCK if kernel.parameters[-1].name == "blocks" else 1

    def launch(*arguments: Any) -> None:
        typed = []
        for (parameter, wanted), value in zip(parameters, arguments, strict=True):
            if not parameter.is_array:
                value = wanted.type(value)
            elif not (on_gpu(value) and value.dtype == wanted and value.flags.c_contiguous):
                raise TypeError(f"{kernel.name} needs a dense {wanted} CuPy array as {parameter.name}")
            typed.append(value)
        table, first = None, -1
        if tapes:
            table, first = tapes[-1].table, len(tapes[-1].numbers)
            _note(tapes[-1], kernel, typed)
            if table is None:
                return
        if blocks := -(-int(arguments[-1]) * threads_per_unit // sources.BLOCK):
            function((min(blocks, MAX_BLOCKS),), (sources.BLOCK,), (*typed, table, np.int32(first)))

    return launch


def _note(tape: Tape, kernel: sources.Kernel, arguments: list[Any]) -> None:
    tape.frozen.append(kernel.name)
    for parameter, value in zip(kernel.parameters, arguments, strict=True):
        if parameter.is_real_number:
            tape.numbers.append(value)
        else:
            tape.frozen.append(value.data.ptr if parameter.is_array else value)


class Graph(Repeater):
    """The work is captured once. When its step sizes change, only the table that holds them is written anew."""

    def __init__(self, cupy: Any, kernels: Kernels, dtype: np.dtype) -> None:
        self._cupy, self._kernels, self._dtype = cupy, kernels, dtype
        self._graph: Any = None
        self._captured = Tape()
        self._warmed_up = self._failed = False

    def run(self, work: Work) -> None:
        if self._warmed_up and self.stale and not self._failed:
            self._refresh(work)
        if self._graph is None or self.stale:
            work()  # the first time it compiles and allocates, which a capture must not
            self._warmed_up = True
        else:
            self._graph.launch()

    def _refresh(self, work: Work) -> None:
        with self._kernels.onto(tape := Tape()):
            work()
        numbers = self._cupy.asarray(np.array([*tape.numbers, 0], self._dtype))
        if self._captured.table is not None and tape.frozen == self._captured.frozen:
            self._captured.table[...] = numbers
        else:
            try:
                self._capture(work, Tape(numbers))
            except RuntimeError as error:  # which all of CUDA's are
                self._failed = True
                warn(f"CUDA graph capture failed ({error}), so kernels are launched one by one, which is slower")
                return
        self.stale = False

    def _capture(self, work: Work, tape: Tape) -> None:
        # The default stream cannot capture. Nothing runs on this one, and the graph is launched on the
        # caller's current stream, so it stays in order with everything else.
        stream = self._cupy.cuda.Stream(non_blocking=True)
        with stream, self._kernels.onto(tape):
            stream.begin_capture()
            try:
                work()
            finally:
                self._graph = stream.end_capture()
        self._captured = tape
