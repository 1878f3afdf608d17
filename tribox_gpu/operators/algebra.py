"""Compositions and stacks of operators."""

import math
from collections.abc import Sequence
from typing import Any

from ..backend import Array, Backend, Shape
from ..backend.protocols import Tensor
from .adapters import as_operator
from .base import Operator, sum_adjoints


class Composable(Operator):
    """An operator with `@`, which applies it to an array, or composes it with another operator or a matrix."""

    __array_ufunc__ = None  # so that `matrix @ operator` comes here

    def __matmul__(self, other: Any) -> Any:
        if hasattr(other, "dtype") and tuple(getattr(other, "shape", ())) == self.domain_shape:
            return self(other)
        return self.after(as_operator(other, "the right operand"))

    def __rmatmul__(self, other: object) -> "Composable":
        return compose(as_operator(other, "the left operand"), self)

    def after(self, inner: Operator) -> "Composable":
        """Return the operator that applies `inner` first, and then this one."""
        return Composition(self, inner)


def compose(outer: Operator, inner: Operator) -> Composable:
    """Return the operator that applies `inner` first, and then `outer`."""
    return outer.after(inner) if isinstance(outer, Composable) else Composition(outer, inner)


class _Compound(Composable):
    """The base of the operators that are made of others."""

    stored_name: str  # in the hash of a checkpoint, so it must never change

    def __init__(self, parts: Sequence[Operator], domain_shape: Shape, range_shape: Shape) -> None:
        super().__init__(domain_shape, range_shape)
        self.parts = tuple(parts)
        self.opaque = any(part.opaque for part in parts)
        self.flat = any(part.flat for part in parts)
        self.capturable = all(part.capturable for part in parts)
        self.dense_work = max(part.dense_work for part in parts)

    def matched_on(self, backend: Backend) -> bool:
        return all(part.matched_on(backend) for part in self.parts)

    def fingerprint(self) -> list[object]:
        return [self.stored_name, *(item for part in self.parts for item in part.fingerprint())]

    def arrays(self) -> list[Array]:
        return [array for part in self.parts for array in part.arrays()]

    def tensors(self) -> list[Tensor]:
        return [tensor for part in self.parts for tensor in part.tensors()]

    def working_bytes(self, backend: Backend) -> float:
        return sum(
            part.working_bytes(backend) + math.prod(part.range_shape) * backend.dtype.itemsize for part in self.parts
        )


class Composition(_Compound):
    """The product of two operators."""

    stored_name = "Composition"

    def __init__(self, outer: Operator, inner: Operator) -> None:
        (outer if outer.flat else inner).require_fit(inner.range_shape, outer.domain_shape, f"the output of {inner}")
        super().__init__((outer, inner), inner.domain_shape, outer.range_shape)

    def forward_into(self, backend: Backend, out: Array, x: Array) -> None:
        outer, inner = self.parts
        between = backend.scratch(self, inner.range_shape)
        inner.forward_into(backend, between, x)
        outer.forward_into(backend, out, between)

    def adjoint_into(self, backend: Backend, out: Array, y: Array) -> None:
        outer, inner = self.parts
        between = backend.scratch(self, inner.range_shape)
        outer.adjoint_into(backend, between, y)
        inner.adjoint_into(backend, out, between)


def common_domain(operators: Sequence[Operator]) -> Shape:
    """Return the input shape that all the operators accept. A matrix accepts an image of the right size."""
    shape = max(operators, key=lambda operator: (len(operator.domain_shape), not operator.flat)).domain_shape
    for operator in operators:
        operator.require_fit(operator.domain_shape, shape, f"the domain of {operator}")
    return shape


class Stack(_Compound):
    """Several operators on one input. Their outputs are flattened and concatenated.

    As the B of a `Problem`, it takes a list of functions h, one for each operator.

    Parameters
    ----------
    operators : sequence of operators or matrices
        They must accept the same input shape.

    Examples
    --------
    >>> both = tb.Stack([tb.Gradient((4, 4)), tb.Blur((4, 4))])
    >>> both(np.ones((4, 4))).shape
    (48,)
    """

    stored_name = "Stack"

    def __init__(self, operators: Sequence[object]) -> None:
        parts = [as_operator(operator, "each part of a Stack") for operator in operators]
        if not parts:
            raise ValueError("a Stack needs at least one operator")
        super().__init__(parts, common_domain(parts), (sum(math.prod(part.range_shape) for part in parts),))

    def _pieces(self, joined: Array) -> list[tuple[Operator, Array]]:
        pieces = []
        start = 0
        for part in self.parts:
            end = start + math.prod(part.range_shape)
            pieces.append((part, joined.reshape(-1)[start:end].reshape(part.range_shape)))
            start = end
        return pieces

    def forward_into(self, backend: Backend, out: Array, x: Array) -> None:
        for part, piece in self._pieces(out):
            part.forward_into(backend, piece, x)

    def adjoint_into(self, backend: Backend, out: Array, y: Array) -> None:
        sum_adjoints(backend, out, self._pieces(y), backend.scratch(self, self.domain_shape))
