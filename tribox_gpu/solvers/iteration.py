"""What the driver needs from a method: its state, one step, and a measure of optimality."""

import math
from abc import ABC, abstractmethod
from typing import TypeAlias, TypedDict

from ..backend import Array, Backend
from ..operators.base import Operator, sum_adjoints
from .problem import Problem

Steps: TypeAlias = dict[str, float | list[float]]
# Under the names that checkpoints use. Each method fills in those that it has.
Numbers = TypedDict(
    "Numbers", {"largest": float, "t": float, "balance": list[float], "rebalance at": float}, total=False
)


def ratio(size: float, scale: float) -> float:
    return size / scale if scale else math.inf if size else 0.0


class Iteration(ABC):
    """One run of a method. `step` works in place, so a CUDA graph can replay it.

    `arrays` and `numbers()` are the whole state: a checkpoint stores these and nothing else.
    """

    name: str
    interval = 10  # steps from one check to the next

    def __init__(self, problem: Problem, be: Backend, x0: Array) -> None:
        self.problem, self.be = problem, be
        self.f, self.g, self.terms = problem.f, problem.g, problem.terms
        self.capturable = problem.capturable
        self.arrays: dict[str, Array] = {}
        self.largest = 0.0  # that ||x|| has been
        self.x = self.declare("x", x0)
        self.y: list[Array] = []

    def declare(self, name: str, array: Array) -> Array:
        self.arrays[name] = array
        return array

    def declare_duals(self) -> None:
        self.y = [self.declare(f"y{i}", self.be.zeros(B.range_shape)) for i, (_, B) in enumerate(self.terms)]

    def numbers(self) -> Numbers:
        return {"largest": self.largest}

    def restore(self, numbers: Numbers) -> None:
        self.largest = numbers["largest"]

    def spare(self, name: str) -> Array:
        """A buffer like x that carries nothing from one step to the next."""
        return self.be.scratch(name, self.x.shape)

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def steps(self) -> Steps:
        """The step sizes in use."""

    def measured_step(self) -> None:
        """The step before a check."""
        self.step()

    def adapt(self, iteration: int) -> bool:
        """Called after each regular check. Says whether a step size changed."""
        return False

    def suspects(self) -> list[str]:
        """After divergence: the conditions that the steps break."""
        return []

    def duals(self) -> list[Array]:
        """For each h term, an approximate subgradient of h at Bx."""
        return self.y

    def data_dual(self) -> Array | None:
        """The method's own estimate of the weighted residual, if it has one."""
        return None

    def warm_start(self, previous: dict[str, Array]) -> None:
        """Take over the dual variables of a run of the same method on a like problem."""
        for name, array in self.arrays.items():
            if name in previous and previous[name].shape == array.shape:
                self.be.copy(array, self.be.array(previous[name]))

    def sizes(self) -> tuple[float, float]:
        """||x||, and the yardstick for errors in x, which stays positive on the way to a minimiser at zero."""
        size = self.be.norm(self.x)
        self.largest = max(self.largest, size)
        return size, max(size, 1e-3 * self.largest)

    def resolution(self, size: float, step: float) -> float:
        """A floor under the forces that a residual is compared with. They vanish when the data are fitted exactly."""
        return (1e-3 if self.be.dtype.itemsize == 4 else 1e-6) * size / step

    def residual(self) -> float:
        """How far x and the duals are from the optimality conditions, relative to the terms in them.

        This version suits any method: it takes one proximal step of a safe length in each variable.
        """
        be, duals = self.be, self.duals()
        size, yardstick = self.sizes()
        length = self.safe_step()
        moved, force = self.spare("moved"), self.spare("force")
        self.f.gradient_into(be, moved, self.x)
        forces = be.norm(moved)
        if self.terms:
            sum_adjoints(be, force, [(B, y) for (_, B), y in zip(self.terms, duals, strict=True)], self.spare("sum"))
            forces = max(forces, be.norm(force))
            be.combine(moved, 1.0, moved, 1.0, force)
        be.combine(moved, 1.0, self.x, -length, moved)
        self.g.prox_into(be, moved, moved, length)
        worst = ratio(be.distance(moved, self.x) / length, max(forces, self.resolution(size, length)))
        for (h, B), y in zip(self.terms, duals, strict=True):
            B.forward_into(be, image := be.scratch("range", y.shape), self.x)
            reach = self.reach(B) or 1.0
            sigma = ratio(be.norm(y), reach * yardstick)
            sigma = sigma if 0 < sigma < math.inf else 1 / (length * reach**2)
            be.combine(image, 1.0, y, sigma, image)
            h.conjugate_prox_into(be, image, image, sigma)
            worst = max(worst, ratio(be.distance(image, y) / sigma, 0.1 * reach * yardstick))
        return worst

    def safe_step(self) -> float:
        return 1 / (self.f.lipschitz_on(self.be) or 1.0)

    def reach(self, B: Operator) -> float:
        """About ||B||."""
        return B.norm_on(self.be)
