"""The interface that the solvers need from a function, and the adapter for a user's own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..backend import Array, Backend, LazyScalar, Shape, backend_for
from ..backend.arrays import is_boolean, number, real_array, require_shape
from ..backend.tensors import HoldsTensors, for_caller, takes_tensors
from ..operators.adapters import call_user


class Function(HoldsTensors, ABC):
    """A function with a proximal operator.

    Subclasses implement the methods that take a backend. Those get contiguous arrays, and `out` may be the input.
    """

    capturable = True  # its gradient and prox only launch kernels, so a CUDA graph can hold them
    constraint = False  # it is the indicator function of a set: zero inside, and infinite outside
    convex = True
    is_data = False  # it is a data fidelity term, not a regularizer
    shape: Shape | None = None  # of its argument, if its data determine that

    def __call__(self, x: Array) -> float:
        """Return the value at x."""
        x = self._checked(x)
        with backend_for(x) as backend:
            return float(self.value_on(backend, x))

    @takes_tensors
    def prox(self, x: Array, step: float = 1.0) -> Array:
        """Evaluate the proximal operator.

        Parameters
        ----------
        x : array
            The point at which to evaluate it.
        step : float, optional
            The positive step size.

        Returns
        -------
        array
            The z that minimises ``step * self(z) + 0.5 * ||z - x||^2``, with the shape and the device of x.
        """
        return self._into_new_array(self.prox_into, x, number(step, "step", above=0))

    def _checked(self, x: Array) -> Array:
        x = real_array(x, "x")
        self.require_domain(x.shape)
        return x

    def _into_new_array(self, into: Callable[..., None], x: Array, *arguments: float) -> Array:
        x = self._checked(x)
        with backend_for(x) as backend:
            out = backend.zeros(x.shape)
            into(backend, out, x, *arguments)
            return out

    @abstractmethod
    def value_on(self, backend: Backend, x: Array) -> LazyScalar:
        """Return the value at x, as a lazy scalar."""

    @abstractmethod
    def prox_into(self, backend: Backend, out: Array, x: Array, step: float) -> None:
        """Compute out = prox_{step f}(x)."""

    @abstractmethod
    def fingerprint(self) -> list[object]:
        """Return numbers, strings and arrays that identify this function. Checkpoints store their hash."""

    def conjugate_prox_into(self, backend: Backend, out: Array, y: Array, step: float) -> None:
        """Compute out = prox_{step f*}(y), by default through Moreau's identity."""
        z = backend.scratch("Moreau", y.shape)
        backend.scale(z, 1 / step, y)
        self.prox_into(backend, z, z, 1 / step)
        backend.combine(out, 1.0, y, -step, z)

    def conjugate_on(self, backend: Backend, y: Array) -> float | None:
        """Return the conjugate f*(y) at a point of its domain, or None if it is not known."""
        return None

    def nearest_dual(self, backend: Backend, y: Array) -> Array:
        """Return a point near y in the conjugate's domain. It may be y itself, or a shared buffer."""
        return y

    def dual_scale(self, backend: Backend, y: Array) -> float:
        """Return a factor of at most one that scales y into the conjugate's domain."""
        return 1.0

    def data_size(self, backend: Backend) -> float:
        """Return the norm that the argument is expected to have, or zero if that is not known."""
        return 0.0

    def curvature(self) -> float:
        """Return a typical second derivative, or zero."""
        return 0.0

    def dual_size(self, shape: Shape) -> float | None:
        """Return the typical norm of a subgradient, or None if that is not known."""
        return None

    def dense_work(self, shape: Shape) -> int:
        """Return the number of elements in the largest matrix that it passes to BLAS."""
        return 0

    def require_domain(self, shape: Shape) -> None:
        """Raise a ValueError unless it accepts an argument of that shape."""
        if self.shape is not None:
            require_shape(shape, self.shape, f"the argument of {type(self).__name__}")

    def arrays(self) -> list[Array]:
        """Return the user's arrays that it holds. They decide the default device and dtype."""
        return []


class Smooth(Function):
    """A differentiable function."""

    has_lipschitz = True

    @takes_tensors
    def gradient(self, x: Array) -> Array:
        """Evaluate the gradient.

        Parameters
        ----------
        x : array
            The point at which to evaluate it.

        Returns
        -------
        array
            With the shape and the device of x.
        """
        return self._into_new_array(self.gradient_into, x)

    @abstractmethod
    def gradient_into(self, backend: Backend, out: Array, x: Array) -> None:
        """Compute out = grad f(x)."""

    @abstractmethod
    def lipschitz_on(self, backend: Backend) -> float:
        """Return the Lipschitz constant of the gradient."""

    def cheap_lipschitz(self, backend: Backend) -> float:
        """Return the Lipschitz constant if it is known without an iteration, and else a lower bound."""
        return self.lipschitz_on(backend)


class Zero(Smooth):
    """The zero function, which stands for a term that was left out."""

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
    """The adapter for a user's object.

    The object is callable, or has `value`. It also has `prox(x, step)`, or `gradient(x)` and perhaps `lipschitz`.
    """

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


def _adapt(value: object, name: str, needs: tuple[str, ...]) -> UserFunction:
    """Wrap a user's object, after checking that it has the methods that its role needs."""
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
    """Return the value as a smooth function. None is the zero function."""
    if value is None:
        return Zero()
    return value if isinstance(value, Smooth) else _adapt(value, name, ("gradient",))


def as_proximable(value: object, name: str) -> Function:
    """Return the value as a function with a prox. None is the zero function."""
    if value is None:
        return Zero()
    return value if isinstance(value, Function) else _adapt(value, name, ("prox",))
