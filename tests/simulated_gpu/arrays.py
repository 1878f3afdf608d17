"""Arrays of the simulated device. NumPy does the arithmetic; this keeps CuPy's rules and counts the costs."""

import operator
import weakref
from types import SimpleNamespace

import numpy as np

_PLAIN = {"shape", "dtype", "size", "ndim", "itemsize", "nbytes", "flags"}
# What an array answers to besides, with or without CuPy installed. A test holds these to CuPy's own.
MEMBERS = {
    "T", "all", "any", "argmax", "argmin", "astype", "clip", "copy", "cumsum", "dot", "fill", "max", "mean", "min",
    "ravel", "reshape", "round", "std", "sum", "swapaxes", "transpose", "var",
}  # fmt: skip


class DeviceFault(RuntimeError):
    """What a real device would reject, or get silently wrong."""


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, gpu, host, owner=None):
        self.gpu, self.host, self.owner = gpu, host, owner
        self.device = gpu.Device() if owner is None else owner.device
        if owner is None:
            gpu.allocate(host.nbytes)
            weakref.finalize(self, gpu.release, host.nbytes)

    def __getattr__(self, name):
        if name in _PLAIN:
            return getattr(self.host, name)
        if name not in MEMBERS:
            raise AttributeError(f"a CuPy array has no {name}")
        if name == "T":
            return apply(self.gpu, np.transpose, self)
        return lambda *arguments, **options: apply(self.gpu, getattr(np.ndarray, name), self, *arguments, **options)

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    @property
    def data(self):
        return SimpleNamespace(ptr=self.host.ctypes.data)

    def get(self):
        self.gpu.wait()
        self.gpu.counts.update(transfers=1)
        return self.host.copy()

    def item(self):
        return self.get().item()

    def __len__(self):
        return len(self.host)

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, ndarray) and part.dtype == bool for part in parts):
            self.gpu.wait()  # the result's size must come back to the host
        return apply(self.gpu, operator.getitem, self, index)

    def __setitem__(self, index, value):
        apply(self.gpu, operator.setitem, self, index, value)


_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or")
_IN_PLACE = [getattr(operator, f"__i{name}__") for name in _ARITHMETIC]


def _add_operators():
    def method(function, swapped=False):
        return lambda self, *rest: apply(self.gpu, function, *((*rest, self) if swapped else (self, *rest)))

    for name in _ARITHMETIC:
        setattr(ndarray, f"__{name}__", method(getattr(operator, f"__{name}__")))
        setattr(ndarray, f"__r{name}__", method(getattr(operator, f"__{name}__"), swapped=True))
        setattr(ndarray, f"__i{name}__", method(getattr(operator, f"__i{name}__")))
    for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
        setattr(ndarray, f"__{name}__", method(getattr(operator, name)))
    for kind in (float, int, bool):
        setattr(ndarray, f"__{kind.__name__}__", lambda self, kind=kind: kind(self.get()))


_add_operators()


def apply(gpu, function, *arguments, **options):
    """Run a NumPy function as CuPy would: on device arrays only, giving device arrays."""
    inputs = []

    def unwrap(value):
        if isinstance(value, ndarray):
            inputs.append(value)
            return value.host
        if isinstance(value, np.ndarray):
            raise TypeError("Unsupported type <class 'numpy.ndarray'>")
        return type(value)(map(unwrap, value)) if type(value) in (tuple, list) else value

    def wrap(value):
        if isinstance(value, tuple):
            return tuple(map(wrap, value))
        if not isinstance(value, np.ndarray | np.generic):
            return value
        for given in inputs:
            if value is given.host:
                return given
            if isinstance(value, np.ndarray) and np.may_share_memory(value, given.host):
                return ndarray(gpu, value, given if given.owner is None else given.owner)
        gpu.require_current(inputs)
        return ndarray(gpu, np.asarray(value))

    result = wrap(function(*unwrap(arguments), **{name: unwrap(value) for name, value in options.items()}))
    writes = "out" in options or function in _IN_PLACE
    if writes or not (isinstance(result, ndarray) and result.owner is not None):  # a view costs nothing
        gpu.forbid_in_capture(f"the array operation {getattr(function, '__name__', function)}")
        gpu.counts.update(array_operations=1)
    return result
