"""What the solvers ask of a linear operator."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

from ..backend import Array, Backend, Shape, backend_for, open_backend
from ..backend.arrays import device_of, real_array, require_shape
from ..backend.tensors import (
    HoldsTensors,
    empty_for_caller,
    from_tensor,
    is_tensor,
    refuse_gradients,
    serving_tensors,
    to_tensor,
    untraced,
)
from .autograd import applied
from .norms import lanczos_norm

T = TypeVar("T")


class Operator(HoldsTensors, ABC):
    """A linear map from arrays of `domain_shape` to arrays of `range_shape`, on any device and in either dtype.

    Subclasses write `forward_into` and `adjoint_into`, which get dense arrays of the right size that do not overlap.
    """

    domain_shape: Shape
    range_shape: Shape
    flat = False  # only sizes matter, as for a matrix
    capturable = True  # both products only launch kernels
    opaque = False  # it holds code of the user's, so `fingerprint` does not tell all
    dense_work = 0  # elements of the largest matrix that goes to BLAS

    def __init__(self, domain_shape: Shape, range_shape: Shape, norm: float | None = None) -> None:
        self.domain_shape = domain_shape
        self.range_shape = range_shape
        self._norm = norm
        self._on_device: dict[Hashable, Any] = {}

    @abstractmethod
    def forward_into(self, backend: Backend, out: Array, x: Array) -> None: ...

    @abstractmethod
    def adjoint_into(self, backend: Backend, out: Array, y: Array) -> None: ...

    @abstractmethod
    def fingerprint(self) -> list[object]:
        """Numbers, strings and arrays that tell this operator from any other."""

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """x may have leading batch axes. A PyTorch tensor gives one, and joins autograd."""
        return self._for_any(self._forward, self._backward, x, out)

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        return self._for_any(self._backward, self._forward, y, out)

    def _forward(self, x: Array, out: Array | None = None) -> Array:
        return self._apply(self.forward_into, x, out, self.domain_shape, self.range_shape)

    def _backward(self, y: Array, out: Array | None = None) -> Array:
        return self._apply(self.adjoint_into, y, out, self.range_shape, self.domain_shape)

    @untraced
    def _for_any(self, product: Callable[..., Array], transposed: Callable[..., Array], x: Any, out: Any) -> Array:
        if not is_tensor(x) and not is_tensor(out):
            return product(x, out)
        refuse_gradients(self.tensors(), "the matrix in an operator")
        if out is None:
            return cast(Array, applied(x, product, transposed))
        refuse_gradients(list(filter(is_tensor, (x, out))), "a product with out=")
        with serving_tensors():
            to_tensor(product(x, from_tensor(out) if is_tensor(out) else out))  # which puts a GPU's streams in order
        if is_tensor(out):
            sys.modules["torch"].autograd.graph.increment_version(out)  # a graph that saved it must know
        return out

    def norm(self) -> float:
        """The largest singular value, or an estimate from just above. It is worked out once."""
        with open_backend(device_of(*self.arrays()), "float64") as backend:
            return self.norm_on(backend)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.domain_shape} -> {self.range_shape})"

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_on_device": {}}

    def norm_on(self, backend: Backend) -> float:
        if self._norm is None:
            self._norm = self._find_norm(backend)
        return self._norm

    def cheap_norm(self, backend: Backend) -> float:
        """The norm if it needs no estimate, else a number below it."""
        return self._norm or 0.0

    def _find_norm(self, backend: Backend) -> float:
        return lanczos_norm(self, backend)

    def matched_on(self, backend: Backend) -> bool:
        """Whether the adjoint is the transpose."""
        return True

    def engine_on(self, backend: Backend) -> str | None:
        """How it is applied, where there is a choice."""
        return None

    def arrays(self) -> list[Array]:
        """The user's arrays that this holds, which decide the default device."""
        return []

    def working_bytes(self, backend: Backend) -> float:
        """Memory that applying this will still allocate."""
        return 0.0

    def on_device(self, backend: Backend, make: Callable[[], T], name: Hashable = None) -> T:
        """This operator's constant data for one device and dtype, made once."""
        key = (backend.device, backend.dtype.char, backend.is_reference, name)
        if key not in self._on_device:
            self._on_device[key] = backend.persistent(make)
        return self._on_device[key]

    def require_fit(self, actual: Shape, expected: Shape, name: str) -> None:
        """A matrix, or an operator that is given a vector, needs only the right size."""
        if not (self.flat and 1 in (len(actual), len(expected)) and math.prod(actual) == math.prod(expected)):
            require_shape(actual, expected, name)

    def _apply(self, into: Callable[..., None], x: Array, out: Array | None, given: Shape, result: Shape) -> Array:
        x = real_array(x, "the input", finite=False)
        batch = x.shape[: -len(given)] if x.shape[-len(given) :] == given else ()
        self.require_fit(x.shape[len(batch) :], given, f"the input of {type(self).__name__}")
        if batch:
            into = _one_by_one(into, given, result)
            result = (*batch, *result)
        if out is not None:
            self.require_fit(out.shape, result, "out")
            if out.dtype != x.dtype or device_of(out) != device_of(x):
                raise TypeError(f"out must be {x.dtype} on {device_of(x)}, not {out.dtype} on {device_of(out)}")
        with backend_for(x) as backend:
            backend.require_memory(self.working_bytes(backend) + math.prod(result) * x.itemsize, repr(self))
            if out is not None and out.flags.c_contiguous and not backend.xp.may_share_memory(out, x):
                into(backend, out, x)
                return out
            target = empty_for_caller(result, backend.dtype, backend.device)
            target = backend.zeros(result) if target is None else target
            into(backend, target, x)
            if out is None:
                return target
            out[...] = target.reshape(out.shape)
            return out


def _one_by_one(into: Callable[..., None], given: Shape, result: Shape) -> Callable[..., None]:
    def over_batch(backend: Backend, out: Array, x: Array) -> None:
        inputs = x.reshape(-1, *given)
        outputs = out.reshape(-1, *result)
        for k in range(len(inputs)):
            into(backend, outputs[k], inputs[k])

    return over_batch


class Identity(Operator):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, shape, 1.0)

    def forward_into(self, backend: Backend, out: Array, x: Array) -> None:
        backend.copy(out, x)

    def adjoint_into(self, backend: Backend, out: Array, y: Array) -> None:
        backend.copy(out, y)

    def fingerprint(self) -> list[object]:
        return ["identity", self.domain_shape]


def sum_adjoints(backend: Backend, out: Array, pairs: Sequence[tuple[Operator, Array]], spare: Array) -> None:
    """out = the sum of operator.adjoint(y) over one or more pairs."""
    first, y = pairs[0]
    first.adjoint_into(backend, out, y)
    for operator, y in pairs[1:]:
        if not isinstance(operator, Identity):
            operator.adjoint_into(backend, spare, y)
            y = spare
        backend.combine(out, 1.0, out, 1.0, y)
