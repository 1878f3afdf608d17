"""A primal-dual interior-point method, which finishes small and banded problems in float64 on the host.

`formulation` writes a problem with explicit matrices, `cones` has the conditions of each kind of term,
`newton_systems` solves for a step, `mehrotra` is the iteration, and `finish` decides when it runs.
"""

from .finish import Finish

__all__ = ["Finish"]
