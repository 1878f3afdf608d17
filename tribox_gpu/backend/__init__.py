"""Devices, arrays and kernel launches: the only layer that knows CuPy from NumPy."""

import re

from numpy.typing import DTypeLike

from .arrays import Array, Shape, device_of
from .base import Backend, Repeater
from .cpu import CpuBackend
from .cuda import CudaBackend
from .lazy_scalar import LazyScalar

__all__ = ["Array", "Backend", "Later", "Repeater", "Shape", "backend_for", "open_backend"]


def open_backend(device: str, dtype: DTypeLike) -> Backend:
    if device == "cpu":
        return CpuBackend(dtype)
    if isinstance(device, str) and (match := re.fullmatch(r"cuda(?::(\d+))?", device)):
        return CudaBackend(dtype, int(match[1]) if match[1] else None)
    raise ValueError(f'device must be "cpu", "cuda" or "cuda:N", not {device!r}')


def backend_for(array: Array) -> Backend:
    return open_backend(device_of(array), array.dtype)
