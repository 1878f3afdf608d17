"""Putting the mock under CuPy, as that is imported.

From version 14.3 CuPy calls CUDA through the function pointers that cuda.bindings and nvmath.bindings export.
"""

import ctypes
import functools
import importlib.machinery
import os
import platform
import shutil
import sys
from importlib import metadata

from . import build
from .machine import native

_NOT_SUPPORTED = 801
_stubs = []  # kept alive for as long as C may call them


def _has_a_gpu():
    try:
        return ctypes.CDLL("libcuda.so.1").cuInit(0) == 0
    except OSError:
        return False


def _installed(*names):
    return [package for name in names for package in metadata.distributions(name=name)]


@functools.cache
def why_unusable():
    """None if the mock can be used here."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64") or not shutil.which("g++"):
        return "the mock of CUDA needs Linux on x86-64, and GCC"
    cupy = _installed("cupy-cuda12x", "cupy-cuda13x")
    is_recent = cupy and [int(part) for part in cupy[0].version.split(".")[:2]] >= [14, 3]
    if not is_recent or not _installed("nvidia-cublas-cu12", "nvidia-cublas") or not build.runtime_headers():
        return "the mock of CUDA needs CuPy 14.3 or later with NVIDIA's libraries: the cuda12 extra"
    if "cupy" in sys.modules and _Finder not in sys.meta_path:
        return "CuPy was imported before the mock of CUDA was put under it"
    if _has_a_gpu():
        return "this machine has a GPU, and one process cannot use both it and the mock"
    return None


def _missing(name):
    print(f"mock CUDA: {name} is not implemented", file=sys.stderr)
    return _NOT_SUPPORTED


def _redirect(module, library):
    """Returns the new addresses, by name."""
    signature = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)
    set_pointer = signature(("PyCapsule_SetPointer", ctypes.pythonapi))
    addresses = {}
    for name, capsule in module.__pyx_capi__.items():
        plain = name.lstrip("_").removesuffix("_12_7")
        if not plain.startswith(("cu", "nvml")):
            continue
        function = getattr(library, f"{plain}_v2", None) or getattr(library, plain, None)
        if function is None:
            function = ctypes.CFUNCTYPE(ctypes.c_int)(functools.partial(_missing, name))
            _stubs.append(function)
        addresses[name] = ctypes.cast(function, ctypes.c_void_p).value
        set_pointer(capsule, addresses[name])
    return addresses


def _after_runtime(module):
    _redirect(module, native())


def _after_driver(module):
    """cuda.core, under CuPy's FFT, takes the driver's functions from a table."""
    addresses = _redirect(module, native())
    table = {f"__{name}{version}": address for name, address in addresses.items() for version in ("", "_v2")}
    sys.modules["cuda.bindings._internal.driver"]._inspect_function_pointers = lambda: table


def _after_library(module):
    from . import libraries

    _redirect(module, libraries.install())


def _after_cupy(cupy):
    from . import libraries

    libraries.install()
    cupy.cuda.thrust.sort = libraries.thrust_sort
    cupy.cuda.thrust.argsort = libraries.thrust_argsort
    chosen = cupy._core._accelerator  # CUB's routines come as machine code; what NVRTC compiles of it runs
    runnable = [kind for kind in chosen.get_routine_accelerators() if kind != chosen.ACCELERATOR_CUB]
    chosen.set_routine_accelerators(runnable)


_AFTER = {
    "cupy": _after_cupy,
    "cuda.bindings.cydriver": _after_driver,
    "cuda.bindings.cyruntime": _after_runtime,
    "cuda.bindings.cynvml": _after_runtime,
    **{f"nvmath.bindings.cy{name}": _after_library for name in ("cublas", "cusolverDn", "cufft")},
}


class _Finder:
    @staticmethod
    def find_spec(name, path, target=None):
        spec = importlib.machinery.PathFinder.find_spec(name, path) if name in _AFTER else None
        if spec is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_redirect(module):
            execute(module)
            _AFTER[name](module)

        spec.loader.exec_module = execute_and_redirect
        return spec


def install():
    """Before CuPy is imported. The machine has no GPU until it is `reset`."""
    if _Finder in sys.meta_path:
        return
    os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_CACHE_DIR=str(build.folder().parent / "cupy"))
    sys.meta_path.insert(0, _Finder)
