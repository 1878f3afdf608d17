"""Launching CUDA kernels, at once or from a tape."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from . import sources
from .arrays import on_gpu
from .protocols import CuPy, DeviceArray, RawModule

MAX_BLOCKS = 2**31 - 1  # the kernels stride over whatever a grid does not cover


class Function:
    """One kernel in one dtype. CuPy checks neither the types nor the strides of its arguments, so this does."""

    def __init__(self, cupy: CuPy, kernel: sources.Kernel, dtype: np.dtype) -> None:
        self.name = kernel.name
        self._raw = _module(cupy, kernel.family, dtype).get_function(kernel.expression(dtype))
        self._parameters = [(parameter, parameter.dtype(dtype)) for parameter in kernel.parameters]
        self._threads_per_unit = sources.BLOCK if kernel.parameters[-1].name == "blocks" else 1
        places = list(enumerate(kernel.parameters))
        self.arrays = [k for k, parameter in places if parameter.is_array]
        self.reals = [k for k, parameter in places if parameter.is_real_number]
        self.wholes = [k for k, _ in places if k not in self.arrays + self.reals]

    def launch(self, arguments: tuple[Any, ...], table: DeviceArray | None = None, first: int = -1) -> None:
        """With a table, the kernel reads its real numbers there, from `first` on."""
        typed = []
        for (parameter, wanted), value in zip(self._parameters, arguments, strict=True):
            if not parameter.is_array:
                value = wanted.type(value)
            elif not (on_gpu(value) and value.dtype == wanted and value.flags.c_contiguous):
                raise TypeError(f"{self.name} needs a dense {wanted} CuPy array as {parameter.name}")
            typed.append(value)
        blocks = -(-int(arguments[-1]) * self._threads_per_unit // sources.BLOCK)
        if blocks:
            self._raw((min(blocks, MAX_BLOCKS),), (sources.BLOCK,), (*typed, table, np.int32(first)))


@cache
def _module(cupy: CuPy, family: str, dtype: np.dtype) -> RawModule:
    return cupy.RawModule(
        code=sources.cuda_source(family),
        options=sources.NVRTC_OPTIONS,
        name_expressions=sources.expressions(family, dtype),
    )


class Launch(NamedTuple):
    function: Function
    arguments: tuple[Any, ...]
    first: int  # the place of its first real number among the tape's


class Tape:
    """Launches that were noted in place of being made. It keeps their arrays alive."""

    def __init__(self) -> None:
        self.launches: list[Launch] = []
        self.numbers: list[float] = []  # the real ones among the arguments
        self.frozen: list[Hashable] = []  # all else: kernels, addresses and sizes
        self.is_whole = True

    def note(self, function: Function, arguments: tuple[Any, ...]) -> None:
        self.launches.append(Launch(function, arguments, len(self.numbers)))
        self.numbers += [arguments[k] for k in function.reals]
        self.frozen.append(function.name)
        self.frozen += [arguments[k].data.ptr for k in function.arrays]
        self.frozen += [arguments[k] for k in function.wholes]

    def play(self, table: DeviceArray | None = None) -> None:
        for function, arguments, first in self.launches:
            function.launch(arguments, table, -1 if table is None else first)

    def play_and_clear(self) -> None:
        self.play()
        self.launches = []
        self.numbers = []
        self.frozen = []
        self.is_whole = False


class CudaKernels:
    """`kernels.name(...)` launches the TB_KERNEL of that name. A family is compiled when it is first used."""

    def __init__(self, cupy: CuPy, dtype: np.dtype) -> None:
        self._cupy = cupy
        self._dtype = dtype
        self._tapes: list[Tape] = []  # none or one

    def __getattr__(self, name: str) -> Callable[..., None]:
        launch = partial(_launch, Function(self._cupy, sources.kernels()[name], self._dtype), self._tapes)
        setattr(self, name, launch)
        return launch

    @contextmanager
    def noting(self) -> Iterator[Tape]:
        """Meanwhile launches go onto a tape. Any other work for the device would overtake them."""
        self._tapes.append(Tape())
        try:
            yield self._tapes[-1]
        finally:
            self._tapes.pop()

    def catch_up(self) -> None:
        """Make the launches that have been noted so far, because their results are wanted."""
        for tape in self._tapes:
            tape.play_and_clear()


def _launch(function: Function, tapes: list[Tape], *arguments: Any) -> None:
    if tapes:
        tapes[-1].note(function, arguments)
    else:
        function.launch(arguments)
