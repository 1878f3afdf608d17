"""CuPy arrays, with the kernels compiled by NVRTC."""

from collections.abc import Callable
from functools import cache
from typing import Any, Self

import numpy as np

from ..errors import DeviceError
from . import sources
from .arrays import Array, on_gpu
from .base import Backend
from .cuda_setup import usable_cupy

BLOCK = 256
MAX_BLOCKS = 2**31 - 1  # the kernels stride over whatever a grid does not cover


@cache
def _module(cupy: Any, family: str, dtype: np.dtype) -> Any:
    return cupy.RawModule(
        code=sources.cuda_source(family),
        options=sources.NVRTC_OPTIONS,
        name_expressions=sources.expressions(family, dtype),
    )


def _launcher(cupy: Any, kernel: sources.Kernel, dtype: np.dtype) -> Callable[..., None]:
    """CuPy checks neither the types nor the strides of a raw kernel's arguments, so this does."""
    function = _module(cupy, kernel.family, dtype).get_function(kernel.expression(dtype))
    parameters = [(parameter, parameter.dtype(dtype)) for parameter in kernel.parameters]

    def launch(*arguments: Any) -> None:
        typed = []
        for (parameter, wanted), value in zip(parameters, arguments, strict=True):
            if not parameter.is_array:
                value = wanted.type(value)
            elif not (on_gpu(value) and value.dtype == wanted and value.flags.c_contiguous):
                raise TypeError(f"{kernel.name} needs a dense {wanted} CuPy array as {parameter.name}")
            typed.append(value)
        if threads := int(arguments[-1]):
            function((min(-(-threads // BLOCK), MAX_BLOCKS),), (BLOCK,), tuple(typed))

    return launch


class _Kernels:
    """Compiles a family when one of its kernels is first used."""

    def __init__(self, cupy: Any, dtype: np.dtype) -> None:
        self._cupy, self._dtype = cupy, dtype

    def __getattr__(self, name: str) -> Callable[..., None]:
        launch = _launcher(self._cupy, sources.kernels()[name], self._dtype)
        setattr(self, name, launch)
        return launch


class CudaBackend(Backend):
    on_gpu = True
    code_path = "CUDA kernels"

    def __init__(self, dtype: Any, index: int | None) -> None:
        super().__init__(dtype)
        self.xp = usable_cupy()
        if index is not None and index >= (found := self.xp.cuda.runtime.getDeviceCount()):
            raise DeviceError(f"there is no cuda:{index}: this machine has cuda:0 to cuda:{found - 1}")
        self._device = self.xp.cuda.Device(index)
        self.index = self._device.id
        self.device = f"cuda:{self.index}"
        self.kernels = _Kernels(self.xp, self.dtype)
        self._needed = 0.0

    def __enter__(self) -> Self:
        self._device.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._device.__exit__(*error)
        if isinstance(error[1], self.xp.cuda.memory.OutOfMemoryError):
            estimate = f"; the whole problem needs about {self._needed / 1e9:.3g} GB" if self._needed else ""
            raise MemoryError(
                f'{self.device} ran out of memory ({error[1]}){estimate}: use float32, less data or device="cpu"'
            ) from error[1]

    def array(self, data: Array, dtype: Any = None) -> Array:
        dtype = dtype or self.dtype
        if not on_gpu(data):
            return self.xp.asarray(np.ascontiguousarray(data, dtype))
        return self.xp.ascontiguousarray(self.xp.asarray(data), dtype)

    def free_memory(self) -> int:
        return self._device.mem_info[0] + self.xp.get_default_memory_pool().free_bytes()

    def require_memory(self, needed: float, what: str) -> None:
        self._needed = max(self._needed, needed)
        super().require_memory(needed, what)

    def _parts(self, n: int) -> int:
        return min(n // 16 + 1, 65536)

    def record(self, work: Callable[[], None]) -> Callable[[], None]:
        # The default stream cannot capture. Nothing runs on this one, and the graph is launched on the
        # caller's current stream, so it stays in order with everything else.
        stream = self.xp.cuda.Stream(non_blocking=True)
        with stream:
            stream.begin_capture()
            try:
                work()
            finally:
                graph = stream.end_capture()
        return graph.launch

    def synchronize(self) -> None:
        self._device.synchronize()

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        import cupyx

        with cupyx.errstate(linalg="raise"):  # CuPy ignores a failure otherwise
            return self.xp.linalg.eigh(matrix)
