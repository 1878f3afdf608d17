"""What the driver needs from a method: its state, one step, and a measure of optimality."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeAlias, TypedDict

from ..backend import Array, Backend, LazyScalar, Repeater
from ..backend.arrays import assign
from ..operators.base import Operator, sum_adjoints
from .problem import Problem

Steps: TypeAlias = dict[str, float | list[float]]


class SubsetNumbers(TypedDict):
    count: int
    norm: float
    age: int
    stalls: int
    check_at: int
    watch: list[float]


# Under the names that checkpoints use. Each method fills in those that it has.
Numbers = TypedDict(
    "Numbers",
    {
        "largest": float,
        "began": int,
        "t": float,
        "search": list[float],
        "balance": list[float],
        "rebalance at": float,
        "subsets": SubsetNumbers,
    },
    total=False,
)


def ratio(size: float, scale: float) -> float:
    return size / scale if scale else math.inf if size else 0.0


@dataclass(frozen=True)
class Check:
    """What the loop learns at a check. Nothing is read until all of it has been asked for."""

    size: LazyScalar  # ||x||
    objective: LazyScalar
    residual: LazyScalar


class Iteration(ABC):
    """One run of a method. `step` works in place, so a CUDA graph can replay it.

    `arrays` and `numbers()` are the whole state: a checkpoint stores these and nothing else.
    """

    name: str
    family = ""  # methods of one family can take over each other's dual variables
    interval = 10  # steps up to a measured one in a graph, and as a rule from one check to the next

    def __init__(self, problem: Problem, backend: Backend, x0: Array) -> None:
        self.problem = problem
        self.backend = backend
        self.f = problem.f
        self.g = problem.g
        self.terms = problem.terms
        self.capturable = problem.capturable
        self.repeater = Repeater()  # the loop gives it the device's own, where that can be used
        self.arrays: dict[str, Array] = {}
        self.largest = 0.0  # that ||x|| has been
        self.began = 0  # the iteration at which this method took over from another
        self.x = self.declare("x", x0)
        self.y: list[Array] = []

    def declare(self, name: str, array: Array) -> Array:
        self.arrays[name] = array
        return array

    def declare_duals(self) -> None:
        self.y = [self.declare(f"y{i}", self.backend.zeros(B.range_shape)) for i, (_, B) in enumerate(self.terms)]

    def numbers(self) -> Numbers:
        return {"largest": self.largest, "began": self.began}

    def restore(self, numbers: Numbers) -> None:
        self.largest = numbers["largest"]
        self.began = numbers.get("began", 0)

    def resume_at(self, iteration: int) -> None:
        """After `restore`, for what follows from the count of iterations."""
        return None

    def as_kept(self, name: str, saved: Array) -> Array:
        """A checkpoint's array, in the form that this run keeps it in."""
        return saved

    def spare(self, name: str) -> Array:
        """A buffer like x that carries nothing from one step to the next."""
        return self.backend.scratch(name, self.x.shape)

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def steps(self) -> Steps:
        """The step sizes in use."""

    def before_step(self, iteration: int) -> None:
        """Work that a graph cannot hold, so only a run that is not `capturable` may have any."""
        return None

    def measured_step(self) -> None:
        """The step before a check."""
        self.step()

    def objective(self) -> float:
        """At x, between two checks."""
        return float(self.problem.value_on(self.backend, self.x))

    def next_check(self, iteration: int) -> int:
        return iteration - iteration % self.interval + self.interval

    def check(self, iteration: int, optimality: bool) -> Check:
        """The residual is wanted only with `optimality`, and then the last step was a measured one."""
        size = self.backend.lazy.norm(self.x)
        residual = self.residual(size) if optimality else LazyScalar(math.inf)
        return Check(size, self.problem.value_on(self.backend, self.x), residual)

    def adapt(self, iteration: int, check: Check, tol: float) -> bool:
        """Called after each check that `next_check` asked for. Says whether a step size changed."""
        return False

    def successor(self, iteration: int) -> "Iteration":
        """What goes on from here: this run, unless it has given up."""
        return self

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
                assign(array, previous[name])

    def yardstick(self, size: float) -> float:
        """For errors in an x of that size. It stays positive on the way to a minimiser at zero."""
        self.largest = max(self.largest, size)
        return max(size, 1e-3 * self.largest)

    def resolution(self, size: float, step: float) -> float:
        """A floor under the forces that a residual is compared with. They vanish when the data are fitted exactly."""
        return (1e-3 if self.backend.dtype.itemsize == 4 else 1e-6) * size / step

    def residual(self, size: LazyScalar) -> LazyScalar:
        """How far x and the duals are from the optimality conditions, relative to the terms in them.

        This version suits any method: it takes one proximal step of a safe length in each variable.
        """
        backend = self.backend
        duals = self.duals()
        length = self.safe_step()
        moved = self.spare("moved")
        force = self.spare("force")
        self.f.gradient_into(backend, moved, self.x)
        forces = [backend.lazy.norm(moved)]
        if self.terms:
            sum_adjoints(
                backend, force, [(B, y) for (_, B), y in zip(self.terms, duals, strict=True)], self.spare("sum")
            )
            forces.append(backend.lazy.norm(force))
            backend.combine(moved, 1.0, moved, 1.0, force)
        backend.combine(moved, 1.0, self.x, -length, moved)
        self.g.prox_into(backend, moved, moved, length)
        primal_move = backend.lazy.distance(moved, self.x)
        dual_sizes = [backend.lazy.norm(y) for y in duals]

        yardstick = self.yardstick(float(size))  # the dual steps' lengths need these numbers, so a GPU is waited for
        scale = max(*map(float, forces), self.resolution(float(size), length))
        lacks = [(primal_move, length * scale)]
        for (h, B), y, dual_size in zip(self.terms, duals, dual_sizes, strict=True):
            image = backend.scratch("range", y.shape)
            B.forward_into(backend, image, self.x)
            reach = self.reach(B) or 1.0
            sigma = ratio(float(dual_size), reach * yardstick)
            sigma = sigma if 0 < sigma < math.inf else 1 / (length * reach**2)
            backend.combine(image, 1.0, y, sigma, image)
            h.conjugate_prox_into(backend, image, image, sigma)
            lacks.append((backend.lazy.distance(image, y), sigma * 0.1 * reach * yardstick))
        return LazyScalar(lambda: max(ratio(float(move), scale) for move, scale in lacks))

    def safe_step(self) -> float:
        return 1 / (self.f.lipschitz_on(self.backend) or self.g.curvature() or 1.0)

    def reach(self, B: Operator) -> float:
        """About ||B||."""
        return B.norm_on(self.backend)
