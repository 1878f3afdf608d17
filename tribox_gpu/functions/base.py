"""What the solvers ask of a function, and how a user's own object is made to answer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..backend import Array, Backend, LazyScalar, Shape, backend_for
from ..backend.arrays import is_boolean, number, real_array, require_shape
from ..backend.tensors import HoldsTensors, for_caller, takes_tensors
from ..operators.adapters import call_user


class Function(HoldsTensors, ABC):
    """Subclasses write the methods that take a backend. Those get dense arrays, and `out` may be the input."""

    capturable = True  # gradient and prox only launch kernels
    constraint = False  # the value is zero or infinite
    convex = True
    is_data = False  # it holds x to measurements, and is no prior
    shape: Shape | None = None  # of its argument, if its data tell that

    def __call__(self, x: Array) -> float:
        x = self._checked(x)
        with backend_for(x) as backend:
            return float(self.value_on(backend, x))

    @takes_tensors
    def prox(self, x: Array, step: float = 1.0) -> Array:
        """The z that minimises step * self(z) + 0.5 ||z - x||^2."""
        return self._new(self.prox_into, x, number(step, "step", above=0))

    def _checked(self, x: Array) -> Array:
        x = real_array(x, "x")
        self.require_domain(x.shape)
        return x

    def _new(self, into: Callable[..., None], x: Array, *arguments: float) -> Array:
        x = self._checked(x)
        with backend_for(x) as backend:
            out = backend.zeros(x.shape)
            into(backend, out, x, *arguments)
            return out

    @abstractmethod
    def value_on(self, backend: Backend, x: Array) -> LazyScalar: ...

    @abstractmethod
    def prox_into(self, backend: Backend, out: Array, x: Array, step: float) -> None: ...

    @abstractmethod
    def fingerprint(self) -> list[object]:
        """Numbers, strings and arrays that tell this function from any other."""

    def conjugate_prox_into(self, backend: Backend, out: Array, y: Array, step: float) -> None:
        """The prox of the convex conjugate, by Moreau's identity."""
        z = backend.scratch("Moreau", y.shape)
        backend.scale(z, 1 / step, y)
        self.prox_into(backend, z, z, 1 / step)
        backend.combine(out, 1.0, y, -step, z)

    def conjugate_on(self, backend: Backend, y: Array) -> float | None:
        """The conjugate's value at a point of its domain, or None if it is not known."""
        return None

    def nearest_dual(self, backend: Backend, y: Array) -> Array:
        """A point of the conjugate's domain that is near y. It may be y itself, or a shared buffer."""
        return y

    def dual_share(self, backend: Backend, y: Array) -> float:
        """A factor of at most one that brings y into the conjugate's domain."""
        return 1.0

    def data_size(self, backend: Backend) -> float:
        """About how large its argument will be, or zero if that is not known."""
        return 0.0

    def curvature(self) -> float:
        """A typical second derivative, or zero."""
        return 0.0

    def dual_size(self, shape: Shape) -> float | None:
        """About how large a subgradient is, if that is known."""
        return None

    def dense_work(self, shape: Shape) -> int:
        """Elements of the largest matrix that goes to BLAS."""
        return 0

    def require_domain(self, shape: Shape) -> None:
        if self.shape is not None:
            require_shape(shape, self.shape, f"the argument of {type(self).__name__}")

    def arrays(self) -> list[Array]:
        return []


class Smooth(Function):
    has_lipschitz = True

    @takes_tensors
    def gradient(self, x: Array) -> Array:
        return self._new(self.gradient_into, x)

    @abstractmethod
    def gradient_into(self, backend: Backend, out: Array, x: Array) -> None: ...

    @abstractmethod
    def lipschitz_on(self, backend: Backend) -> float: ...

    def cheap_lipschitz(self, backend: Backend) -> float:
        """The constant if it needs no estimate, else a number below it."""
        return self.lipschitz_on(backend)


class Zero(Smooth):
    """A term that was left out."""

    def value_on(self, backend: Backend, x: Array) -> LazyScalar:
        return LazyScalar(0.0)

    def prox_into(self, backend: Backend, out: Array, x: Array, step: float) -> None:
        if out is not x:
            backend.copy(out, x)

    def gradient_into(self, backend: Backend, out: Array, x: Array) -> None:
        backend.scale(out, 0.0, x)

    def lipschitz_on(self, backend: Backend) -> float:
        return 0.0

    def fingerprint(self) -> list[object]:
        return ["zero"]


class UserFunction(Smooth):
    """An object that is callable (or has `value`), with `prox(x, step)`, or `gradient(x)` and perhaps `lipschitz`."""

    capturable = False

    def __init__(self, source: Any) -> None:
        self.source = source
        self.name = type(source).__name__
        self.has_lipschitz = getattr(source, "lipschitz", None) is not None

    def value_on(self, backend: Backend, x: Array) -> LazyScalar:
        value = getattr(self.source, "value", self.source)(for_caller(x.copy()))
        if is_boolean(value):  # PyProximal's sets say whether x is inside
            return LazyScalar(0.0 if value else float("inf"))
        return LazyScalar(float(value))

    def prox_into(self, backend: Backend, out: Array, x: Array, step: float) -> None:
        call_user(backend, out, f"{self.name}.prox", self.source.prox, x, step)

    def gradient_into(self, backend: Backend, out: Array, x: Array) -> None:
        call_user(backend, out, f"{self.name}.gradient", self.source.gradient, x)

    def lipschitz_on(self, backend: Backend) -> float:
        if not self.has_lipschitz:
            raise TypeError(f'{self.name} has no lipschitz: use method="auto", or give the method its gamma')
        return number(self.source.lipschitz, f"{self.name}.lipschitz", at_least=0)

    def cheap_lipschitz(self, backend: Backend) -> float:
        return self.lipschitz_on(backend) if self.has_lipschitz else 0.0

    def fingerprint(self) -> list[object]:
        return ["user"]


def _adopt(value: object, name: str, needs: tuple[str, ...]) -> UserFunction:
    if isinstance(value, type):
        raise TypeError(f"{name} is the class {value.__name__}: pass an instance, such as {value.__name__}(...)")
    missing = [attribute for attribute in needs if not hasattr(value, attribute)]
    if not callable(getattr(value, "value", value)):
        missing.append("__call__")
    if missing:
        role = "smooth" if "gradient" in needs else "a function with a proximal map"
        raise TypeError(f"{name} must be {role}, but {type(value).__name__} has no {' and no '.join(missing)}")
    return UserFunction(value)


def as_smooth(value: object, name: str) -> Smooth:
    if value is None:
        return Zero()
    return value if isinstance(value, Smooth) else _adopt(value, name, ("gradient",))


def as_proximable(value: object, name: str) -> Function:
    if value is None:
        return Zero()
    return value if isinstance(value, Function) else _adopt(value, name, ("prox",))
