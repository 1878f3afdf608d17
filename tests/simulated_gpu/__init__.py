"""A stand-in for CuPy that runs the product's CUDA branch on the host. It shows logic and counts, never speed.

It offers only names that the installed CuPy has, and is stricter in one way: a capture may hold nothing but
kernel launches.
"""

import contextlib
import functools
import inspect
import os
import sys
import weakref
from collections import Counter, defaultdict
from types import SimpleNamespace

import numpy as np

from .arrays import DeviceFault, apply, ndarray
from .launch import RawModule

try:
    import cupy as real_cupy
    import cupyx as real_cupyx

    real_cupy.cuda.nvrtc.getVersion()
except (ImportError, RuntimeError):
    real_cupy = real_cupyx = None


class OutOfMemoryError(MemoryError):
    pass


class _Module:
    """Our own members first, then NumPy's functions. Either must exist in the real module."""

    def __init__(self, gpu, real, fallback=None, **members):
        self._gpu, self._real, self._fallback = gpu, real, fallback
        assert real is None or all(hasattr(real, name) for name in members), (real, members)
        vars(self).update(members)

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        real, function = self._real and getattr(self._real, name), getattr(self._fallback, name)
        if inspect.ismodule(function):
            return _Module(self._gpu, real, function)

        def call(*arguments, **options):
            if inspect.isfunction(real):
                inspect.signature(real).bind(*arguments, **options)
            return apply(self._gpu, function, *arguments, **options)

        return call


class SimulatedGpu:
    real = real_cupy

    def __init__(self, devices=2, driver=12040, wheel=12090, memory=2**33):
        self.counts, self.current, self.used, self.memory = Counter(), 0, 0, memory
        self.streams, self.capturing = [None], 0
        self.sectors = {}  # for each kernel, 32-byte sectors for a warp's access, if `tracing`
        self.tracing = False
        self.threads = defaultdict(set)  # for each kernel, the sizes of its launches
        gpu = self

        self.contexts = set()  # the machine's GPUs on which a context has been opened
        self.strict_linalg = False

        class Device(contextlib.AbstractContextManager):
            compute_capability = "80"
            mem_info = property(lambda self: (memory - gpu.used, memory))

            def __init__(self, index=None):
                self.id = gpu.current if index is None else index

            def use(self):
                gpu.current = self.id
                gpu.open_context()

            def __enter__(self):
                self.previous = Device()
                self.use()

            def __exit__(self, *error):
                self.previous.use()

            def synchronize(self):
                if gpu.capturing:
                    raise DeviceFault("waiting for the whole device is not allowed while any thread captures")
                gpu.wait()

        stream = functools.partial(_Stream, self)
        stream.null = stream()

        def module(path, **members):
            return _Module(self, self.real and functools.reduce(getattr, path.split("."), self.real), **members)

        self.Device = Device
        runtime = module(
            "cuda.runtime",
            driverGetVersion=lambda: driver,
            getDeviceCount=lambda: devices,
            getDevice=lambda: self.current,
            getDeviceProperties=lambda index: {"name": b"simulated device"},
        )
        cuda = module(
            "cuda",
            Device=Device,
            Stream=stream,
            get_current_stream=lambda: self.streams[-1] or stream.null,
            runtime=runtime,
            driver=module("cuda.driver", get_build_version=lambda: wheel, ctxGetCurrent=lambda: len(self.contexts)),
            nvrtc=module("cuda.nvrtc", getVersion=lambda: (12, 9)),
            memory=module("cuda.memory", OutOfMemoryError=OutOfMemoryError),
        )
        self.cupy = _Module(
            self,
            self.real,
            np,
            ndarray=ndarray,
            cuda=cuda,
            asarray=self._asarray,
            from_dlpack=lambda giver: giver.__dlpack__(stream=self.streams[-1]),
            linalg=module(
                "linalg", **{name: functools.partial(self._cusolver, name) for name in ("eigh", "eigvalsh", "svd")}
            ),
            RawModule=functools.partial(RawModule, self),
            get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0),
        )
        self.cupyx = _Module(self, real_cupyx, errstate=self._errstate)

    @contextlib.contextmanager
    def installed(self):
        before = {name: sys.modules.pop(name, None) for name in ("cupy", "cupyx")}
        sys.modules.update(cupy=self.cupy, cupyx=self.cupyx)
        try:
            yield self
        finally:
            del sys.modules["cupy"], sys.modules["cupyx"]
            sys.modules.update({name: module for name, module in before.items() if module})

    def _asarray(self, data):
        if isinstance(data, ndarray) and data.device.id == self.current:
            return data
        self.counts.update(transfers=1)
        return ndarray(self, np.array(data.host if isinstance(data, ndarray) else data))

    @contextlib.contextmanager
    def _errstate(self, linalg):
        self.strict_linalg = linalg == "raise"
        yield
        self.strict_linalg = False

    def _cusolver(self, name, *arguments, **options):
        """It waits for the host, and once more to report a failure. Eigenvectors come in Fortran order."""
        for _ in range(1 + self.strict_linalg):
            self.wait()
        before = self.counts["allocations"]
        result = apply(self, getattr(np.linalg, name), *arguments, **options)
        if name == "eigh":
            result[1].host = np.asfortranarray(result[1].host)
        self.counts["allocations"] = before  # only the product's own count
        return result

    def open_context(self):
        """As under dask-cuda, CUDA_VISIBLE_DEVICES may put the machine's GPUs in another order."""
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        self.contexts.add(int(visible.split(",")[self.current]) if visible else self.current)

    @property
    def capture(self):
        return self.streams[-1] and self.streams[-1].captured

    def forbid_in_capture(self, what):
        if self.capture is not None:
            raise DeviceFault(f"{what} is not allowed during graph capture")

    def require_current(self, values):
        if any(isinstance(value, ndarray) and value.device.id != self.current for value in values):
            raise DeviceFault("an array is on another device than the current one")

    def allocate(self, size):
        self.forbid_in_capture("allocation")
        if self.used + size > self.memory:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        self.open_context()
        self.used += size
        self.counts.update(allocations=1)

    def release(self, size):
        self.used -= size

    def wait(self):
        self.forbid_in_capture("waiting for the host")
        self.counts.update(waits=1)

    def enqueue(self, execute, arrays):
        if self.capture is None:
            self.counts.update(launches=1)
            execute()
        else:  # a graph keeps no array alive
            self.capture.append((execute, [weakref.ref(a if a.owner is None else a.owner) for a in arrays]))


class _Stream(contextlib.AbstractContextManager):
    def __init__(self, gpu, non_blocking=False):
        self.gpu, self.captured = gpu, None

    def __enter__(self):
        self.gpu.streams.append(self)

    def __exit__(self, *error):
        self.gpu.streams.pop()

    def synchronize(self):
        self.gpu.wait()

    def begin_capture(self):
        self.captured = []
        self.gpu.capturing += 1

    def end_capture(self):
        nodes, self.captured = self.captured, None
        self.gpu.capturing -= 1
        self.gpu.counts.update(captures=1)

        def launch():
            self.gpu.counts.update(graph_launches=1)
            for execute, arrays in nodes:
                if any(array() is None for array in arrays):
                    raise DeviceFault("a graph uses an array that was freed")
                execute()

        return SimpleNamespace(launch=launch)
