"""The four algorithms of Tang, Wu and Zhu, as printed. Inner variables carry over between outer steps."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from ..backend import Array, Backend
from ..backend.arrays import count, number
from ..diagnostics import warn
from ..operators.base import Operator, sum_adjoints
from .iteration import Iteration, Steps
from .problem import Problem

_SLACK = 1 + 1e-6


class _Nested(Iteration):
    """An outer splitting step around an inner loop for a prox that has no closed form."""

    def __init__(self, method: "PaperMethod", problem: Problem, backend: Backend, x0: Array) -> None:
        super().__init__(problem, backend, x0)
        self.declare_duals()
        self.name = type(method).__name__
        self.inner_tol = method.inner_tol
        self.inner = method.inner or (1000 if method.inner_tol else 1)
        self.capturable &= method.inner_tol is None
        self.gamma = method.gamma or 1.9 / (self.f.lipschitz_on(backend) or 1.9)
        self.u = backend.zeros(x0.shape)
        self.choose_inner_steps(method)
        for broken in self.broken(
            self.f.cheap_lipschitz(backend), sum(B.cheap_norm(backend) ** 2 for _, B in self.terms)
        ):
            warn("unproven_step_sizes", f"convergence is not proven for these steps: {broken}", condition=broken)

    @abstractmethod
    def choose_inner_steps(self, method: Any) -> None: ...

    def broken(self, lipschitz: float, squared_norm: float) -> list[str]:
        product = self.gamma * lipschitz
        return [f"gamma < 2/L is needed, but gamma*L is {product:.4g}"] if product >= 2 else []

    def suspects(self) -> list[str]:
        return self.broken(self.f.lipschitz_on(self.backend) if self.f.has_lipschitz else 0.0, self.squared_norm())

    def squared_norm(self) -> float:
        return sum(B.norm_on(self.backend) ** 2 for _, B in self.terms) or 1.0

    def safe_step(self) -> float:
        return 1 / (self.backend.cached("cheap L", lambda: self.f.cheap_lipschitz(self.backend)) or 1.9 / self.gamma)

    def inner_loop(self, inner_step: Callable[[], None], watched: list[Array]) -> None:
        backend = self.backend
        for _ in range(self.inner):
            if self.inner_tol is None:
                inner_step()
                continue
            pairs = [(backend.scratch(("before", i), now.shape), now) for i, now in enumerate(watched)]
            for before, now in pairs:
                backend.copy(before, now)
            inner_step()
            if all(backend.distance(before, now) <= self.inner_tol * backend.norm(now) for before, now in pairs):
                break

    def minus_adjoint(self, out: Array, point: Array, step: float) -> Array:
        """out = point - step B'y."""
        if not self.terms:
            self.backend.copy(out, point)
            return out
        pairs = [(B, y) for (_, B), y in zip(self.terms, self.y, strict=True)]
        force = self.spare("force")
        sum_adjoints(self.backend, force, pairs, self.spare("sum"))
        self.backend.combine(out, 1.0, point, -step, force)
        return out

    def ascend(self, point: Array, step: float) -> None:
        """y = prox_{step h*}(y + step B point)."""
        for (h, B), y in zip(self.terms, self.y, strict=True):
            image = self.backend.scratch("range", y.shape)
            B.forward_into(self.backend, image, point)
            self.backend.combine(y, 1.0, y, step, image)
            h.conjugate_prox_into(self.backend, y, y, step)

    def prox_g(self, out: Array, point: Array, step: float) -> Array:
        self.g.prox_into(self.backend, out, point, step)
        return out

    def gradient_step(self) -> None:
        """u = x - gamma grad f(x)."""
        self.f.gradient_into(self.backend, self.u, self.x)
        self.backend.combine(self.u, 1.0, self.x, -self.gamma, self.u)

    def reflected_gradient_step(self, z: Array) -> None:
        """u = 2x - z - gamma grad f(x)."""
        self.f.gradient_into(self.backend, self.u, self.x)
        self.backend.combine(self.u, 2.0, self.x, -1.0, z, -self.gamma, self.u)

    def start_three_operator(self) -> Array:
        z = self.declare("z", self.x.copy())
        self.prox_g(self.x, z, self.gamma)
        return z


class _DualInner(_Nested):
    def choose_inner_steps(self, method: Any) -> None:
        self.lam = method.lam or 1 / self.squared_norm()

    def broken(self, lipschitz: float, squared_norm: float) -> list[str]:
        found = super().broken(lipschitz, squared_norm)
        product = self.lam * squared_norm
        if self.inner == 1 and product > _SLACK:
            found.append(f"with one inner step lam*||B||^2 <= 1 is needed, but it is {product:.4g}")
        elif product >= 2:
            found.append(f"lam*||B||^2 < 2 is needed, but it is {product:.4g}")
        return found

    def steps(self) -> Steps:
        return {"gamma": self.gamma, "lam": self.lam, "inner": self.inner}

    def reach(self, B: Operator) -> float:
        return B.cheap_norm(self.backend) or self.lam**-0.5


class _PrimalDualInner(_Nested):
    """y here is the paper's y divided by gamma, as in the dual methods."""

    def choose_inner_steps(self, method: Any) -> None:
        self.tau = method.tau or (0.9999 / (method.sigma * self.squared_norm()) if method.sigma else 1.0)
        self.sigma = method.sigma or 0.9999 / (self.tau * self.squared_norm())

    def broken(self, lipschitz: float, squared_norm: float) -> list[str]:
        found = super().broken(lipschitz, squared_norm)
        product = self.sigma * self.tau * squared_norm
        return [*found, f"sigma*tau*||B||^2 < 1 is needed, but it is {product:.4g}"] if product > _SLACK else found

    def steps(self) -> Steps:
        return {"gamma": self.gamma, "sigma": self.sigma, "tau": self.tau, "inner": self.inner}

    def reach(self, B: Operator) -> float:
        return B.cheap_norm(self.backend) or 1 / math.sqrt(self.sigma * self.tau)

    def primal_dual_step(self, v: Array, with_g: bool) -> None:
        backend = self.backend
        gamma = self.gamma
        tau = self.tau
        new = self.minus_adjoint(self.spare("moved"), v, tau * gamma)
        backend.combine(new, 1 / (1 + tau), new, tau / (1 + tau), self.u)  # (v - tau B'y + tau u) / (1 + tau)
        if with_g:
            self.prox_g(new, new, tau * gamma / (1 + tau))
        backend.kernels.extrapolate(v, new, v, 1.0, v.size)  # 2 new - v
        self.ascend(v, self.sigma / gamma)
        backend.copy(v, new)


class _Algorithm31(_DualInner):
    def step(self) -> None:
        x = self.x
        u = self.u
        gamma = self.gamma

        def primal() -> Array:
            return self.prox_g(x, self.minus_adjoint(x, u, gamma), gamma)

        self.gradient_step()
        self.inner_loop(lambda: self.ascend(primal(), self.lam / gamma), self.y)
        primal()


class _Algorithm32(_PrimalDualInner):
    def step(self) -> None:
        self.gradient_step()
        self.inner_loop(lambda: self.primal_dual_step(self.x, with_g=True), [self.x, *self.y])


class _Algorithm41(_DualInner):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.z = self.start_three_operator()

    def step(self) -> None:
        x = self.x
        z = self.z
        u = self.u
        s = self.spare("moved")
        gamma = self.gamma
        self.reflected_gradient_step(z)
        self.inner_loop(lambda: self.ascend(self.minus_adjoint(s, u, gamma), self.lam / gamma), self.y)
        self.backend.combine(z, 1.0, self.minus_adjoint(s, u, gamma), -1.0, x, 1.0, z)
        self.prox_g(x, z, gamma)


class _Algorithm42(_PrimalDualInner):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.v = self.declare("v", self.x.copy())
        self.z = self.start_three_operator()

    def step(self) -> None:
        x = self.x
        z = self.z
        v = self.v
        self.reflected_gradient_step(z)
        self.inner_loop(lambda: self.primal_dual_step(v, with_g=False), [v, *self.y])
        self.backend.combine(z, 1.0, v, -1.0, x, 1.0, z)
        self.prox_g(x, z, self.gamma)


class PaperMethod:
    """`inner` counts inner steps (default 1). With `inner_tol` the inner loop ends when its variables change by
    less than that, relatively, and `inner` (default 1000) caps it. Steps left out get safe values."""

    inner: int | None
    gamma: float | None
    inner_tol: float | None
    _iteration: ClassVar[Callable[..., Iteration]]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                vars(self)[name] = count(value, name) if name == "inner" else number(value, name, above=0)

    def start(self, problem: Problem, backend: Backend, x0: Array) -> Iteration:
        return type(self)._iteration(self, problem, backend, x0)


@dataclass(frozen=True)
class _DualMethod(PaperMethod):
    inner: int | None = None
    gamma: float | None = None
    lam: float | None = None
    inner_tol: float | None = None


@dataclass(frozen=True)
class _PrimalDualMethod(PaperMethod):
    inner: int | None = None
    gamma: float | None = None
    sigma: float | None = None
    tau: float | None = None
    inner_tol: float | None = None


class DualForwardBackward(_DualMethod):
    """Algorithm 3.1. With one inner step it is PDFP."""

    _iteration = _Algorithm31


class PrimalDualForwardBackward(_PrimalDualMethod):
    """Algorithm 3.2. With one inner step it is Condat-Vu."""

    _iteration = _Algorithm32


class DualThreeOperator(_DualMethod):
    """Algorithm 4.1. With one inner step it is PD3O, and Davis-Yin if B is the identity."""

    _iteration = _Algorithm41


class PrimalDualThreeOperator(_PrimalDualMethod):
    """Algorithm 4.2, the paper's new method."""

    _iteration = _Algorithm42
