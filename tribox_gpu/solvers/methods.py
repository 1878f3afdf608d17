"""From the `method` option to a running iteration."""

from typing import TypeAlias

from ..backend import Array, Backend
from ..operators.base import Identity
from .checkpoint import Header
from .fista import Accelerated, is_fused_lasso
from .hints import SolveHints
from .iteration import Iteration
from .pdhg.adaptive import AdaptivePrimalDual
from .pdhg.line_search import SearchingPrimalDual
from .pdhg.memory import Footprint
from .pdhg.spdhg import SubsetPrimalDual, subset_count
from .problem import Problem
from .three_operator import DualForwardBackward, DualThreeOperator, PaperMethod, PrimalDualForwardBackward

Method: TypeAlias = str | PaperMethod
NAMED: dict[str, PaperMethod] = {
    "pdfp": DualForwardBackward(),
    "condat-vu": PrimalDualForwardBackward(),
    "pd3o": DualThreeOperator(),
    "davis-yin": DualThreeOperator(),
}


def resolve(method: Method, problem: Problem) -> PaperMethod | None:
    """None stands for "auto"."""
    if isinstance(method, PaperMethod):
        return method
    if not isinstance(method, str) or method not in ("auto", *NAMED):
        raise ValueError(
            f"method must be one of auto, {', '.join(NAMED)}, or an object like DualForwardBackward(), not {method!r}"
        )
    if method == "davis-yin" and (len(problem.terms) > 1 or not all(isinstance(B, Identity) for _, B in problem.terms)):
        raise ValueError('Davis-Yin needs one h term with B the identity: use method="pd3o"')
    return NAMED.get(method)


def require_memory(method: PaperMethod | None, problem: Problem, backend: Backend) -> None:
    needed = problem.working_bytes(backend)
    if method is None and (footprint := Footprint.of(problem)) and subset_count(problem, backend) > 1:
        needed = backend.dtype.itemsize * footprint.streamed
    backend.require_memory(needed, "this problem")


def start(
    method: PaperMethod | None,
    problem: Problem,
    backend: Backend,
    x0: Array,
    hints: SolveHints,
    saved: Header | None = None,
    for_search: bool = False,
) -> Iteration:
    """With the header of a checkpoint, "auto" keeps to the scheme that wrote it, on any device.

    A search for a weight compares loose solves, and where those end depends on their steps. So its run takes the same
    steps on every device, and no head start, which would make it favour large weights.
    """
    if method is not None:
        return method.start(problem, backend, x0)
    if not problem.f.has_lipschitz:
        return SearchingPrimalDual(problem, backend, x0)
    # The exact 1D TV prox is sequential, which suits a CPU only.
    exact_tv = is_fused_lasso(problem) and (saved["scheme"] == Accelerated.name if saved else not backend.on_gpu)
    if exact_tv or not problem.terms:
        return Accelerated(problem, backend, x0)
    count = subset_count(problem, backend, portable=for_search)
    if saved and saved["scheme"] == SubsetPrimalDual.name:
        count = saved["numbers"]["subsets"]["count"]
    elif saved:
        count = 1
    if count == 1:
        return AdaptivePrimalDual(problem, backend, x0)
    return SubsetPrimalDual(problem, backend, x0, count, head_start=not for_search, start_age=hints.start_age)
