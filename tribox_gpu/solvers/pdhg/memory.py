"""An estimate of the memory that SPDHG needs for a volume with one TV term."""

import math
from dataclasses import dataclass

from ...backend import Backend, Shape
from ...functions.constraints import Box
from ...operators.subsets import SubsetOperator
from ..problem import Problem
from .check_policy import volume_policy

USABLE = 0.9  # the fraction of the free memory that a solve may plan to use
_VOLUMES = 7  # x, x_bar, the three components of TV's dual variable, K'y, and one work buffer
_STREAMED_VIEWS = 80  # views in the buffers of a subset, and in the copy that a back projection reads
_RESIDENT_TABLES = 4  # the data, their weights, their dual variable and the residual


@dataclass(frozen=True)
class MemoryEstimate:
    """The sizes that decide the memory of a solve. All are counted in elements."""

    shape: Shape  # of x
    table_shape: tuple[int, int]  # views, and the values of each
    g: object

    @classmethod
    def of(cls, problem: Problem) -> "MemoryEstimate | None":
        """Return the estimate, or None unless the problem is a volume whose data can be streamed."""
        A = problem.operators[0] if problem.operators else None
        if [term.is_volume_tv for term in problem.terms] != [True] or not isinstance(A, SubsetOperator):
            return None
        return cls(A.domain_shape, A.table_shape, problem.g) if A.rows_at_once else None

    @property
    def streamed(self) -> float:
        """The elements on the device, if the data, their weights and their dual variable stay on the host."""
        views, view = self.table_shape
        voxels = math.prod(self.shape)
        bounds = self.g.varying_bounds if isinstance(self.g, Box) else 2
        policy = volume_policy(self.shape)
        samples = voxels / policy.primal_stride + (3 * voxels + 2 * views * view) / policy.dual_stride
        padding = 3 * voxels / self.shape[0]
        return (_VOLUMES + bounds) * voxels + samples + padding + min(_STREAMED_VIEWS, 5 * views) * view

    def must_stream(self, backend: Backend) -> bool:
        """Return whether the data are too large to stay on the device."""
        resident = self.streamed + _RESIDENT_TABLES * math.prod(self.table_shape)
        return resident * backend.dtype.itemsize > USABLE * backend.free_memory()
