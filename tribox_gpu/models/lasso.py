"""The fused lasso."""

import math
from typing import Unpack

import numpy as np

from ..backend import Array
from ..backend.arrays import number, real_array
from ..backend.tensors import takes_tensors
from ..diagnostics import records_diagnostics
from ..functions.least_squares import LeastSquares
from ..functions.regularizers import L1
from ..operators.gradient import Gradient
from ..solvers.driver import Options, solve
from ..solvers.problem import Problem
from ..solvers.result import Result


@takes_tensors
@records_diagnostics
def fused_lasso(
    A: object,
    b: Array,
    l1_weight: float = 0.2,
    fusion_weight: float = 0.8,
    *,
    data_weights: Array | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise 0.5 ||Ax - b||^2 + l1_weight sum |x[i]| + fusion_weight sum |x[i + 1] - x[i]|.

    A is dense, sparse, an operator, or None for the identity. `data_weights` multiply the squared residuals;
    give a missing value zero weight. Takes the options of `solve`; for float64 data `tol` defaults to 1e-6.
    """
    b = real_array(b, "b")
    if b.ndim != 1:
        raise ValueError(f"b must be a vector, but has shape {b.shape}")
    f = LeastSquares(A, b, data_weights)
    g = L1(number(l1_weight, "l1_weight", at_least=0))
    h = L1(number(fusion_weight, "fusion_weight", at_least=0))
    if options.get("tol") is None and b.dtype == np.float64:
        options["tol"] = 1e-6
    return solve(Problem(f, g, h, Gradient(math.prod(f.A.domain_shape))), **options)
