"""RawModule for the simulated device: the source that CuPy would get, compiled for the host."""

import ctypes
import functools
import hashlib
import os
import re
import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .arrays import DeviceFault, ndarray

_BUILDS = Path(tempfile.gettempdir()) / f"tribox-simulated-{os.getuid()}"
_PTX_TYPES = {"f4": "f32", "f8": "f64", "i4": "u32", "i8": "u64"}


@functools.cache
def _library(code, names):
    text = (Path(__file__).parent / "host.h").read_text() + code
    text += "".join(f"\nEXPORT({i}, {name})" for i, name in enumerate(names))
    _BUILDS.mkdir(mode=0o700, exist_ok=True)
    path = _BUILDS / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.so"
    if not path.exists():
        fresh = path.with_suffix(f".{os.getpid()}")
        command = [
            "c++",
            "-std=c++17",
            "-O1",
            "-U_FORTIFY_SOURCE",
            "-ffp-contract=off",
            "-shared",
            "-fPIC",
            "-xc++",
            "-",
            "-o",
            fresh,
        ]
        subprocess.run(command, input=text.encode(), check=True)
        fresh.replace(path)
    return ctypes.CDLL(str(path))


@functools.cache
def _ptx_parameters(nvrtc, code, options, names):
    """What the real compiler says that each entry point takes."""
    program = nvrtc.createProgram(code, "kernels.cu", (), ())
    for name in names:
        nvrtc.addNameExpression(program, name)
    nvrtc.compileProgram(program, (*options, "--device-as-default-execution-space", "-arch=compute_75"))
    entries = dict(re.findall(r"\.entry (\w+)\((.*?)\)", nvrtc.getPTX(program).decode(), re.DOTALL))
    return {name: re.findall(r"\.param \.(\w+)", entries[nvrtc.getLoweredName(program, name)]) for name in names}


def _as_passed(value):
    """A raw kernel gets Python numbers as 64 bits, and arrays as bare pointers."""
    if value is None:
        return "*", bytes(16)
    if isinstance(value, ndarray):
        data = value.host
        if not data.flags.c_contiguous:
            raise DeviceFault("a raw kernel would ignore this array's strides")
        kind = data.dtype.kind.replace("u", "i")
        return f"*{kind}{data.itemsize}", struct.pack("Pq", data.ctypes.data, data.size)
    if np.ndim(value):
        raise TypeError("a host array was passed to a kernel")
    value = np.asarray(value)
    return f"{value.dtype.kind}{value.itemsize}", value.tobytes().ljust(16, b"\0")


class RawModule:
    def __init__(self, gpu, *, code, options=(), name_expressions=()):
        self.gpu, self.code, self.options, self.names = gpu, code, tuple(options), tuple(name_expressions)

    def get_function(self, name):
        gpu = self.gpu
        gpu.forbid_in_capture("loading a module")
        library, index = _library(self.code, self.names), self.names.index(name)
        signature, run = library[f"signature{index}"], library[f"run{index}"]
        signature.restype, run.restype = ctypes.c_char_p, ctypes.c_longlong
        library.trace.restype, kernel = ctypes.c_double, name.removeprefix("launch_").partition("<")[0]
        declared = signature().decode().split()
        ptx = gpu.real and _ptx_parameters(gpu.real.cuda.nvrtc, self.code, self.options, self.names)[name]

        def launch(grid, block, arguments):
            if not (0 < grid[0] < 2**31 and 0 < block[0] <= 1024 and len(grid) == len(block) == 1):
                raise DeviceFault(f"invalid configuration {grid}, {block}")
            gpu.require_current(arguments)
            types, slots = zip(*map(_as_passed, arguments), strict=True)  # a graph keeps these very bytes
            if ptx and ["u64" if kind[0] == "*" else _PTX_TYPES[kind] for kind in types] != ptx:
                raise DeviceFault(f"{name} got {types}, but its PTX takes {ptx}")
            if len(types) != len(declared) or not all(map(str.startswith, declared, types)):
                raise DeviceFault(f"{name} got {types}, but takes {declared}")
            arrays = list({id(value): value for value in arguments if isinstance(value, ndarray)}.values())
            size = sum(array.nbytes for array in arrays)

            def execute():
                gpu.counts.update(kernels=1, bytes=size)
                gpu.threads[kernel].add(grid[0] * block[0])
                library.trace(gpu.tracing)
                if faults := run(b"".join(slots), grid[0], block[0]):
                    raise DeviceFault(f"{name} made {faults} accesses out of bounds, or split at a barrier")
                gpu.sectors[kernel] = library.trace(False)

            gpu.enqueue(execute, arrays)

        return launch
