"""The linear operator, and operators made of other operators."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ..backend import Array, Backend, Shape, backend_for, open_backend
from ..backend.arrays import device_of, real_array, require_shape
from .norms import lanczos_norm

T = TypeVar("T")


class Operator(ABC):
    """A linear map from arrays of `domain_shape` to arrays of `range_shape`, on any device and in either dtype.

    Subclasses write `forward_into` and `adjoint_into`, which get dense arrays of the right size that do not overlap.
    """

    domain_shape: Shape
    range_shape: Shape
    matched = True  # the adjoint is the transpose
    flat = False  # only sizes matter, as for a matrix
    capturable = True  # both products only launch kernels
    opaque = False  # it holds code of the user's, so `identity` does not tell all
    dense_work = 0  # elements of the largest matrix that goes to BLAS
    __array_ufunc__ = None  # so that `matrix @ operator` comes here

    def __init__(self, domain_shape: Shape, range_shape: Shape, norm: float | None = None) -> None:
        self.domain_shape, self.range_shape = domain_shape, range_shape
        self._norm = norm
        self._on_device: dict[tuple[str, str, bool], Any] = {}

    @abstractmethod
    def forward_into(self, be: Backend, out: Array, x: Array) -> None: ...

    @abstractmethod
    def adjoint_into(self, be: Backend, out: Array, y: Array) -> None: ...

    @abstractmethod
    def identity(self) -> list[Any]:
        """Numbers, strings and arrays that tell this operator from any other."""

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        return self._apply(self.forward_into, x, out, self.domain_shape, self.range_shape)

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        return self._apply(self.adjoint_into, y, out, self.range_shape, self.domain_shape)

    def norm(self) -> float:
        """The largest singular value, or an estimate from just above. It is worked out once."""
        with open_backend(device_of(*self.arrays()), "float64") as be:
            return self.norm_on(be)

    def __matmul__(self, other: Any) -> Any:
        from .adapters import as_operator

        if hasattr(other, "dtype") and tuple(getattr(other, "shape", ())) == self.domain_shape:
            return self(other)
        return self.after(as_operator(other, "the right operand"))

    def __rmatmul__(self, other: Any) -> "Operator":
        from .adapters import as_operator

        return as_operator(other, "the left operand").after(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.domain_shape} -> {self.range_shape})"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_on_device": {}}

    def after(self, inner: "Operator") -> "Operator":
        return Composition(self, inner)

    def norm_on(self, be: Backend) -> float:
        if self._norm is None:
            self._norm = self._find_norm(be)
        return self._norm

    def cheap_norm(self, be: Backend) -> float:
        """The norm if it needs no estimate, else a number below it."""
        return self._norm or 0.0

    def _find_norm(self, be: Backend) -> float:
        return lanczos_norm(self, be)

    def arrays(self) -> list[Array]:
        """The user's arrays that this holds, which decide the default device."""
        return []

    def working_bytes(self, be: Backend) -> float:
        """Memory that applying this will still allocate."""
        return 0.0

    def on_device(self, be: Backend, make: Callable[[], T]) -> T:
        """This operator's constant data for one device and dtype, made once."""
        key = (be.device, be.dtype.char, be.plain)
        if key not in self._on_device:
            self._on_device[key] = make()
        return self._on_device[key]

    def require_fit(self, actual: Shape, expected: Shape, name: str) -> None:
        """A matrix, or an operator that is given a vector, needs only the right size."""
        if not (self.flat and 1 in (len(actual), len(expected)) and math.prod(actual) == math.prod(expected)):
            require_shape(actual, expected, name)

    def _apply(self, into: Callable[..., None], x: Array, out: Array | None, given: Shape, result: Shape) -> Array:
        x = real_array(x, "the input", finite=False)
        self.require_fit(x.shape, given, f"the input of {type(self).__name__}")
        if out is not None:
            self.require_fit(out.shape, result, "out")
            if out.dtype != x.dtype or device_of(out) != device_of(x):
                raise TypeError(f"out must be {x.dtype} on {device_of(x)}, not {out.dtype} on {device_of(out)}")
        with backend_for(x) as be:
            be.require_memory(self.working_bytes(be) + math.prod(result) * x.itemsize, repr(self))
            direct = out is not None and out.flags.c_contiguous and not be.xp.may_share_memory(out, x)
            target: Array = out if direct else be.zeros(result)
            into(be, target, x)
            if out is None or direct:
                return target
            out[...] = target.reshape(out.shape)
            return out


class Identity(Operator):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, shape, 1.0)

    def forward_into(self, be: Backend, out: Array, x: Array) -> None:
        be.copy(out, x)

    adjoint_into = forward_into  # type: ignore[assignment]

    def identity(self) -> list[Any]:
        return ["identity", self.domain_shape]


class _Compound(Operator):
    def __init__(self, parts: Sequence[Operator], domain_shape: Shape, range_shape: Shape) -> None:
        super().__init__(domain_shape, range_shape)
        self.parts = tuple(parts)
        self.matched = all(part.matched for part in parts)
        self.opaque = any(part.opaque for part in parts)
        self.flat = any(part.flat for part in parts)
        self.capturable = all(part.capturable for part in parts)
        self.dense_work = max(part.dense_work for part in parts)

    def identity(self) -> list[Any]:
        return [type(self).__name__, *(item for part in self.parts for item in part.identity())]

    def arrays(self) -> list[Array]:
        return [array for part in self.parts for array in part.arrays()]

    def working_bytes(self, be: Backend) -> float:
        return sum(part.working_bytes(be) + math.prod(part.range_shape) * be.dtype.itemsize for part in self.parts)


class Composition(_Compound):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        (outer if outer.flat else inner).require_fit(inner.range_shape, outer.domain_shape, f"the output of {inner}")
        super().__init__((outer, inner), inner.domain_shape, outer.range_shape)

    def forward_into(self, be: Backend, out: Array, x: Array) -> None:
        outer, inner = self.parts
        inner.forward_into(be, between := be.scratch(self, inner.range_shape), x)
        outer.forward_into(be, out, between)

    def adjoint_into(self, be: Backend, out: Array, y: Array) -> None:
        outer, inner = self.parts
        outer.adjoint_into(be, between := be.scratch(self, inner.range_shape), y)
        inner.adjoint_into(be, out, between)


def common_domain(operators: Sequence[Operator]) -> Shape:
    """The shape that all accept: a matrix goes along with an operator on images."""
    shape = max(operators, key=lambda operator: (len(operator.domain_shape), not operator.flat)).domain_shape
    for operator in operators:
        operator.require_fit(operator.domain_shape, shape, f"the domain of {operator}")
    return shape


class Stack(_Compound):
    """Several operators on one input. Their outputs are flattened and joined."""

    def __init__(self, operators: Sequence[Any]) -> None:
        from .adapters import as_operator

        parts = [as_operator(operator, "each part of a Stack") for operator in operators]
        if not parts:
            raise ValueError("a Stack needs at least one operator")
        super().__init__(parts, common_domain(parts), (sum(math.prod(part.range_shape) for part in parts),))

    def _pieces(self, joined: Array) -> list[tuple[Operator, Array]]:
        pieces, start = [], 0
        for part in self.parts:
            end = start + math.prod(part.range_shape)
            pieces.append((part, joined.reshape(-1)[start:end].reshape(part.range_shape)))
            start = end
        return pieces

    def forward_into(self, be: Backend, out: Array, x: Array) -> None:
        for part, piece in self._pieces(out):
            part.forward_into(be, piece, x)

    def adjoint_into(self, be: Backend, out: Array, y: Array) -> None:
        sum_adjoints(be, out, self._pieces(y), be.scratch(self, self.domain_shape))


def sum_adjoints(be: Backend, out: Array, pairs: Sequence[tuple[Operator, Array]], spare: Array) -> None:
    """out = the sum of operator.adjoint(y) over one or more pairs."""
    first, y = pairs[0]
    first.adjoint_into(be, out, y)
    for operator, y in pairs[1:]:
        if not isinstance(operator, Identity):
            operator.adjoint_into(be, spare, y)
            y = spare
        be.combine(out, 1.0, out, 1.0, y)
