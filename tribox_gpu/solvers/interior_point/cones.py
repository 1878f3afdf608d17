"""The optimality conditions of one non-smooth term h(z), relaxed by the barrier parameter mu.

Each term has a dual variable y, which tends to a subgradient of h at z, and pairs of variables inside a cone whose
products tend to zero. Newton's equations for those pairs are eliminated here. What remains is
``dz - compliance @ dy = offset``.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

# A variable is taken to vanish at the minimiser if a step to mu = 0 removes this fraction of it (Tapia's indicator).
# The fraction tends to one or to zero, or to a half where the minimiser is degenerate.
_VANISHING = 1 / 3


class Cone(ABC):
    """The variables of one term."""

    y: np.ndarray
    centre: np.ndarray  # the value of z at which h has its kink, or its bound
    degree: int  # the number of products that tend to zero
    block_size = 1  # the number of entries of z that its compliance couples

    @abstractmethod
    def size(self, z: np.ndarray) -> float:
        """Return roughly what the term adds to the objective, from which the first mu is chosen."""

    @abstractmethod
    def start(self, z: np.ndarray, mu: float) -> None:
        """Put the variables well inside the cone, with products of about mu."""

    @abstractmethod
    def linearise(self, z: np.ndarray) -> np.ndarray:
        """Return the compliance at z: a diagonal, or square blocks as ``[block, row, column]``."""

    @abstractmethod
    def offset(self, mu: float) -> np.ndarray:
        """Return the offset of a step to mu. Unless mu is zero, it corrects for the curvature of the last direction."""

    @abstractmethod
    def set_direction(self, dy: np.ndarray) -> float:
        """Derive the direction of every variable from that of y. Return the longest step that stays in the cone."""

    @abstractmethod
    def gap(self, step: float) -> float:
        """Return the sum of the products after a step of that length."""

    @abstractmethod
    def advance(self, step: float) -> None:
        """Take a step of that length."""

    @abstractmethod
    def at_centre(self) -> np.ndarray:
        """After a direction to mu = 0, tell which entries of z equal `centre` at the minimiser."""


def _longest_step(relative_changes: list[np.ndarray]) -> float:
    steepest = min(float(change.min()) for change in relative_changes)
    return -1 / steepest if steepest < 0 else math.inf


def _rms(values: np.ndarray) -> float:
    return math.sqrt(float(np.vdot(values, values)) / values.size)


class Orthant(Cone):
    """An entrywise term, whose variables are positive numbers.

    It has one row of them for each of its `signs`, with ``z - centre - smoothing * y = sum(signs * primal)``. Each
    product of `primal` and `dual` tends to `counts`, which is zero except in a Poisson term.
    """

    primal: np.ndarray
    dual: np.ndarray
    smoothing: float | np.ndarray = 0.0
    counts: float | np.ndarray = 0.0

    def __init__(self, centre: np.ndarray, signs: list[float]) -> None:
        self.centre = centre
        self.signs = np.array(signs)
        self.degree = centre.size * len(signs)
        self._d_primal = self._d_dual = np.zeros((len(signs), centre.size))

    def linearise(self, z: np.ndarray) -> np.ndarray:
        self._deviation = z - self.centre - self.smoothing * self.y
        self._ratio = self.primal / self.dual
        return self.smoothing + self._ratio.sum(axis=0)

    def offset(self, mu: float) -> np.ndarray:
        product = self.counts + mu - self._d_primal * self._d_dual if mu else self.counts
        self._wanted_primal = product / self.dual
        return self.signs @ self._wanted_primal - self._deviation

    def set_direction(self, dy: np.ndarray) -> float:
        self._dy = dy
        self._d_dual = -self.signs[:, None] * dy
        self._d_primal = self._wanted_primal - self.primal - self._ratio * self._d_dual
        return _longest_step([self._d_primal / self.primal, self._d_dual / self.dual])

    def gap(self, step: float) -> float:
        if not step:
            return float(np.vdot(self.primal, self.dual))
        return float(np.vdot(self.primal + step * self._d_primal, self.dual + step * self._d_dual))

    def advance(self, step: float) -> None:
        self.y = self.y + step * self._dy
        self.primal = self.primal + step * self._d_primal
        self.dual = self.dual + step * self._d_dual

    def at_centre(self) -> np.ndarray:
        vanishes = (self._d_primal < -_VANISHING * self.primal).all(axis=0)
        return vanishes & (self.smoothing == 0) & (self.counts == 0)


class AbsoluteValue(Orthant):
    """``sum(weights * abs(z - centre))``, or with a `delta` Huber's smoothing of that.

    The primal variables are the positive and the negative part. The dual ones are ``weights - y`` and ``weights + y``.
    """

    def __init__(self, weights: np.ndarray, centre: np.ndarray, delta: float = 0.0) -> None:
        super().__init__(centre, [1.0, -1.0])
        self.weights = weights
        if delta:
            self.smoothing = delta / weights

    def size(self, z: np.ndarray) -> float:
        return float(self.weights @ abs(z - self.centre))

    def start(self, z: np.ndarray, mu: float) -> None:
        self.y = np.zeros_like(z)
        self.dual = np.stack([self.weights, self.weights])
        self.primal = np.maximum(self.signs[:, None] * (z - self.centre), 0) + mu / self.dual


class Bound(Orthant):
    """The constraint ``sign * (z - bound) >= 0``, with its slack and its multiplier."""

    def __init__(self, bound: np.ndarray, sign: float) -> None:
        super().__init__(bound, [sign])

    def size(self, z: np.ndarray) -> float:
        return 0.0

    def start(self, z: np.ndarray, mu: float) -> None:
        slack = self.signs[:, None] * (z - self.centre)
        margin = max(_rms(z), _rms(np.minimum(slack, 0))) or _rms(slack) or 1.0
        self.primal = np.maximum(slack, 0) + margin
        self.dual = (self.counts + mu) / self.primal
        self.y = -self.signs @ self.dual


class PoissonLikelihood(Bound):
    """``sum(mean - counts * log(mean))``, where the mean is ``z + background``.

    Its logarithm is itself a barrier for the bound on the mean, with `counts` in the place of mu.
    """

    def __init__(self, counts: np.ndarray, background: np.ndarray) -> None:
        super().__init__(-background, 1.0)
        self.counts = counts

    def size(self, z: np.ndarray) -> float:
        return float(np.sum(self.counts) + abs(z - self.centre).sum())

    def start(self, z: np.ndarray, mu: float) -> None:
        super().start(z, mu)
        self.y += 1

    def gap(self, step: float) -> float:
        products = (self.primal + step * self._d_primal) * (self.dual + step * self._d_dual)
        return float(abs(products - self.counts).sum())


class Semidefinite(Cone):
    """A term in matrices M whose largest singular value is at most a radius. A vector is a matrix of one column.

    That holds if ``F = [[radius I, M], [M', radius I]]`` is positive semidefinite. The multiplier S of this constraint
    gives ``V = -2 S[:rows, rows:]``, which is normal to the set at M. Steps use the scaling of Nesterov and Todd, as
    Vandenberghe describes it in "The CVXOPT linear and quadratic cone program solvers" (2010).
    """

    def __init__(self, radii: np.ndarray, rows: int, columns: int, centre: np.ndarray) -> None:
        self.radii = radii
        self.rows = rows
        self.shape = (radii.size, rows, columns)
        self.centre = centre
        self.degree = radii.size * (rows + columns)
        self.block_size = rows * columns
        self.identity = np.eye(rows + columns)

    def _start(self, normal: np.ndarray, mu: float) -> None:
        self.M = np.zeros(self.shape)
        diagonal = np.linalg.norm(normal, axis=(1, 2)) / 2 + mu / self.radii
        self.S = self._joined(-normal / 2) + diagonal[:, None, None] * self.identity

    def _joined(self, corner: np.ndarray) -> np.ndarray:
        """Return ``[[0, corner], [corner', 0]]``."""
        joined = np.zeros((len(corner), *self.identity.shape))
        joined[:, : self.rows, self.rows :] = corner
        joined[:, self.rows :, : self.rows] = _transposed(corner)
        return joined

    def _normal(self, multiplier: np.ndarray) -> np.ndarray:
        return -2 * multiplier[:, : self.rows, self.rows :].ravel()

    def _normal_derivative(self) -> np.ndarray:
        """Find the scaling R, which makes F and S one diagonal matrix. Return the blocks of dV / dM."""
        root_of_f = np.linalg.cholesky(self._joined(self.M) + self.radii[:, None, None] * self.identity)
        root_of_s = np.linalg.cholesky(self.S)
        _, self._diagonal, right = np.linalg.svd(_transposed(root_of_f) @ root_of_s)
        self._R = root_of_s @ _transposed(right) / np.sqrt(self._diagonal)[:, None, :]
        self._scaled = self._diagonal[:, :, None] * self.identity
        scaling = self._R @ _transposed(self._R)
        top = scaling[:, : self.rows, : self.rows]
        corner = scaling[:, : self.rows, self.rows :]
        bottom = scaling[:, self.rows :, self.rows :]
        derivative = np.einsum("gik,gjl->gijkl", top, bottom) + np.einsum("gil,gkj->gijkl", corner, corner)
        return 2 * derivative.reshape(len(top), self.block_size, -1)

    def _wanted_normal(self, mu: float) -> np.ndarray:
        """Return V after a step to mu in which M does not change."""
        self._wanted = np.zeros_like(self.S)
        if mu:
            curvature = self._dS @ self._dF
            sums = self._diagonal[:, :, None] + self._diagonal[:, None, :]
            self._wanted = (2 * mu * self.identity - curvature - _transposed(curvature)) / sums
        return self._normal(self._R @ self._wanted @ _transposed(self._R))

    def _set_direction(self, dM: np.ndarray) -> float:
        """Find the scaled directions of F and S, and return the longest step."""
        self._dM = dM.reshape(self.shape)
        self._dF = _transposed(self._R) @ self._joined(self._dM) @ self._R
        self._dS = self._wanted - self._scaled - self._dF
        roots = np.sqrt(self._diagonal[:, :, None] * self._diagonal[:, None, :])
        return _longest_step([np.linalg.eigvalsh(change / roots) for change in (self._dF, self._dS)])

    def gap(self, step: float) -> float:
        if not step:
            return float(np.vdot(self._diagonal, self._diagonal))
        return float(np.vdot(self._scaled + step * self._dF, self._scaled + step * self._dS))

    def advance(self, step: float) -> None:
        self.M = self.M + step * self._dM
        self.S = self._R @ (self._scaled + step * self._dS) @ _transposed(self._R)

    def at_centre(self) -> np.ndarray:
        return np.zeros(self.centre.size, bool)


class NuclearNorms(Semidefinite):
    """A weighted sum of nuclear norms, which for vectors is the L2,1 norm. M is y, and V is z."""

    def __init__(self, weights: np.ndarray, rows: int, columns: int, delta: float = 0.0) -> None:
        super().__init__(weights, rows, columns, np.zeros(weights.size * rows * columns))
        self.delta = delta
        self.smoothing = (delta / weights)[:, None, None]

    def size(self, z: np.ndarray) -> float:
        return float(self.radii @ np.linalg.norm(z.reshape(self.shape), axis=(1, 2)))

    def start(self, z: np.ndarray, mu: float) -> None:
        self._start(z.reshape(self.shape), mu)
        self.y = self.M.ravel()

    def linearise(self, z: np.ndarray) -> np.ndarray:
        self._deviation = z - (self.smoothing * self.M).ravel()
        return self._normal_derivative() + self.smoothing * np.eye(self.block_size)

    def offset(self, mu: float) -> np.ndarray:
        return self._wanted_normal(mu) - self._deviation

    def set_direction(self, dy: np.ndarray) -> float:
        return self._set_direction(dy)

    def advance(self, step: float) -> None:
        super().advance(step)
        self.y = self.M.ravel()

    def at_centre(self) -> np.ndarray:
        change = np.trace(self._R @ self._dS @ _transposed(self._R), axis1=1, axis2=2)
        vanishes = change < -_VANISHING * np.trace(self.S, axis1=1, axis2=2)
        return np.repeat(vanishes & (not self.delta), self.block_size)


class Ball(Semidefinite):
    """The constraint ``||z - centre|| <= radius``. M is ``z - centre``, and V is y."""

    def __init__(self, centre: np.ndarray, radius: float) -> None:
        super().__init__(np.array([radius]), centre.size, 1, centre)

    def size(self, z: np.ndarray) -> float:
        return 0.0

    def start(self, z: np.ndarray, mu: float) -> None:
        self._start(np.zeros(self.shape), mu)
        self.y = self._normal(self.S)

    def linearise(self, z: np.ndarray) -> np.ndarray:
        self._infeasibility = z - self.centre - self.M.ravel()
        self._compliance = np.linalg.inv(self._normal_derivative())
        return self._compliance

    def offset(self, mu: float) -> np.ndarray:
        self._free_dy = self._wanted_normal(mu) - self.y
        return -self._compliance[0] @ self._free_dy - self._infeasibility

    def set_direction(self, dy: np.ndarray) -> float:
        return self._set_direction(self._compliance[0] @ (dy - self._free_dy))

    def advance(self, step: float) -> None:
        super().advance(step)
        self.y = self._normal(self.S)


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(1, 2)
