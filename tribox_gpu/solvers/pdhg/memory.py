"""The memory that a volume's solve takes, with one TV term and its data in subsets."""

import math
from dataclasses import dataclass

from ...backend import Backend, Shape
from ...functions.constraints import Box
from ...operators.subsets import SubsetOperator
from ..problem import Problem
from .check_policy import volume_policy

USABLE = 0.9  # of the free memory
_VOLUMES = 7  # x, its extrapolation, three of TV's dual, K'y, and one to work in
_STREAMED_VIEWS = 80  # in the buffers of a subset, and in the copy that a back projection reads


@dataclass(frozen=True)
class Footprint:
    """Its sizes are in elements."""

    shape: Shape  # of x
    table_shape: tuple[int, int]  # views, and the values of each
    g: object

    @classmethod
    def of(cls, problem: Problem) -> "Footprint | None":
        A = problem.operators[0] if problem.operators else None
        if [term.is_volume_tv for term in problem.terms] != [True] or not isinstance(A, SubsetOperator):
            return None
        return cls(A.domain_shape, A.table_shape, problem.g) if A.rows_at_once else None

    @property
    def streamed(self) -> float:
        """With the data, their weights and their dual variable elsewhere."""
        views, view = self.table_shape
        voxels = math.prod(self.shape)
        bounds = self.g.varying_bounds if isinstance(self.g, Box) else 2
        policy = volume_policy(self.shape)
        samples = voxels / policy.primal_stride + (3 * voxels + 2 * views * view) / policy.anchor_stride
        rim = 3 * voxels / self.shape[0]
        return (_VOLUMES + bounds) * voxels + samples + rim + min(_STREAMED_VIEWS, 5 * views) * view

    def must_stream(self, backend: Backend) -> bool:
        resident = self.streamed + 4 * math.prod(self.table_shape)
        return resident * backend.dtype.itemsize > USABLE * backend.free_memory()
