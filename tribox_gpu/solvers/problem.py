"""min f(x) + g(x) + h(Bx)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..backend import Array, Backend, LazyScalar, Shape, backend_for
from ..backend.arrays import as_shape, real_array
from ..backend.protocols import Tensor
from ..backend.tensors import HoldsTensors, takes_tensors
from ..functions.base import Function, as_proximable, as_smooth
from ..functions.least_squares import LeastSquares
from ..functions.regularizers import L1, L21, GroupNorm, Huber
from ..operators.adapters import as_operator
from ..operators.algebra import Stack, common_domain, compose
from ..operators.base import Identity, Operator
from ..operators.gradient import Gradient


class Term(NamedTuple):
    h: Function
    B: Operator

    def as_tv(self) -> tuple[GroupNorm | Huber, Gradient] | None:
        """The term's parts, if it is total variation with one weight, or Huber's."""
        h, B = self
        if not isinstance(B, Gradient):
            return None
        if type(h) is Huber:
            return h, B
        if type(h) is L1 or (type(h) is L21 and h.components in (None, B.range_shape[0])):
            return (h, B) if h.relative_weights is None else None
        return None

    @property
    def is_volume_tv(self) -> bool:
        return (tv := self.as_tv()) is not None and isinstance(self.h, GroupNorm) and tv[1].grid[0] == 3

    def value_on(self, backend: Backend, x: Array) -> LazyScalar:
        if (tv := self.as_tv()) and self.is_volume_tv:  # without the differences, which take three volumes
            h, B = tv
            sizes = backend.scratch("force", x.shape)
            backend.kernels.tv_magnitudes(sizes, x, x, 1.0, 1.0, h.isotropic, False, *B.scales, *B.grid[1:])
            return h.weight * (backend.lazy.roots(sizes) if h.isotropic else backend.lazy.lengths(sizes, 1))
        if self.h.constraint:  # met only in the limit: the residual tells how nearly
            return LazyScalar(0.0)
        if isinstance(self.B, Identity):
            return self.h.value_on(backend, x)
        image = backend.scratch("range", self.B.range_shape)
        self.B.forward_into(backend, image, x)
        return self.h.value_on(backend, image)


class Problem(HoldsTensors):
    """Minimise f(x) + g(x) + h(Bx): f smooth, g and h with proximal maps, B linear.

    Terms left out are zero, and B defaults to the identity. For several h terms give lists, h=[h1, h2] and
    B=[B1, B2]. `shape` is that of x, and is needed only if neither an operator nor x0 tells it.
    """

    def __init__(
        self,
        f: object = None,
        g: object = None,
        h: object = None,
        B: object = None,
        shape: int | Sequence[int] | None = None,
    ) -> None:
        self.f = as_smooth(f, "f")
        self.g = as_proximable(g, "g")
        if isinstance(self.g, LeastSquares) and not isinstance(self.g.A, Identity):
            raise TypeError("g is a LeastSquares with an operator, which has no cheap prox: pass it as f or h")
        self._pairs = [
            (as_proximable(function, "h"), None if operator is None else as_operator(operator, "B"))
            for function, operator in _pair_up(h, B)
        ]
        operators = [self.f.A] if isinstance(self.f, LeastSquares) else []
        for function, operator in [(self.g, None), *self._pairs]:
            if operator is not None:
                operators.append(operator)
            elif isinstance(function, LeastSquares):
                operators.append(function.A)
            elif function.shape is not None:
                operators.append(Identity(function.shape))
        if shape is not None:
            operators.insert(0, Identity(as_shape(shape)))
        self.shape: Shape | None = common_domain(operators) if operators else None
        self.terms: list[Term] = []
        if self.shape is not None:
            self.g.require_domain(self.shape)
            if isinstance(self.f, Huber):
                self.f.require_domain(self.shape)
            self.terms = [_term(function, operator or Identity(self.shape)) for function, operator in self._pairs]

    def with_shape(self, shape: Shape) -> "Problem":
        return Problem(self.f, self.g, [h for h, _ in self._pairs], [B for _, B in self._pairs], shape)

    @takes_tensors
    def objective(self, x: Array) -> float:
        """f(x) + g(x) + h(Bx). Bounds given as h count as zero, because a solver meets them only in the limit."""
        x = real_array(x, "x")
        problem = self if x.shape == self.shape else self.with_shape(x.shape)
        with backend_for(x) as backend:
            value = problem.value_on(backend, x)
            return float(value + problem.g.value_on(backend, x) if problem.g.constraint else value)

    def value_on(self, backend: Backend, x: Array) -> LazyScalar:
        """The objective at an iterate, which meets any bounds in g."""
        return self.f.value_on(backend, x) + self.penalties_on(backend, x)

    def penalties_on(self, backend: Backend, x: Array) -> LazyScalar:
        """All of that but f."""
        g = LazyScalar(0.0) if self.g.constraint else self.g.value_on(backend, x)
        return sum((term.value_on(backend, x) for term in self.terms), g)

    @property
    def functions(self) -> list[Function]:
        return [self.f, self.g, *(term.h for term in self.terms)]

    @property
    def operators(self) -> list[Operator]:
        return [*([self.f.A] if isinstance(self.f, LeastSquares) else []), *(term.B for term in self.terms)]

    @property
    def capturable(self) -> bool:
        return all(function.capturable for function in self.functions) and all(B.capturable for B in self.operators)

    def arrays(self) -> list[Array]:
        """The data, in the order in which it decides the dtype."""
        parts: list[Function | Operator] = [*self.functions, *self.operators]
        return [array for part in parts for array in part.arrays()]

    def tensors(self) -> list[Tensor]:
        parts: list[HoldsTensors] = [*self.functions, *self.operators]
        return [tensor for part in parts for tensor in part.tensors()]

    def require_range(self, backend: Backend) -> None:
        """Vectors as long as an L21 weight are squared, which float32 cannot do at any size."""
        for function in self.functions if backend.dtype.itemsize == 4 else []:
            if isinstance(function, L21 | Huber) and function.weight and not 1e-17 < function.weight < 1e17:
                raise ValueError(f"a weight of {function.weight:g} is out of float32's range: rescale, or use float64")

    def dense_work(self) -> int:
        assert self.shape is not None
        sizes = [self.f.dense_work(self.shape), self.g.dense_work(self.shape)]
        return max(sizes + [max(h.dense_work(B.range_shape), B.dense_work) for h, B in self.terms])

    def working_bytes(self, backend: Backend) -> float:
        """A solve holds about seven arrays like x, and three like each operator's output."""
        assert self.shape is not None
        elements = 7 * math.prod(self.shape) + 3 * sum(math.prod(B.range_shape) for B in self.operators)
        return elements * backend.dtype.itemsize + sum(B.working_bytes(backend) for B in self.operators)


def _pair_up(h: object, B: object) -> list[tuple[object, object]]:
    if not isinstance(h, list | tuple):
        if h is None and B is not None:
            raise ValueError("B is given without h")
        if isinstance(B, list | tuple) and any(hasattr(part, "adjoint") for part in B):
            raise ValueError("B is a list of operators, so h must be a list too; to join them, use Stack")
        return [] if h is None else [(h, B)]
    operators = B.parts if isinstance(B, Stack) else B if isinstance(B, list | tuple) else [B] * len(h)
    if len(operators) != len(h):
        raise ValueError(f"h has {len(h)} terms, but B has {len(operators)} operators")
    return [pair for pair in zip(h, operators, strict=True) if pair[0] is not None]


def _term(h: Function, B: Operator) -> Term:
    if isinstance(h, LeastSquares) and not isinstance(h.A, Identity):
        return Term(h.without_operator(), h.A if isinstance(B, Identity) else compose(h.A, B))
    if isinstance(h, LeastSquares):
        B.require_fit(h.b.shape, B.range_shape, "the data of h")
    elif h.shape is not None:
        B.require_fit(h.shape, B.range_shape, "the data of h")
    else:
        h.require_domain(B.range_shape)
    return Term(h, B)
