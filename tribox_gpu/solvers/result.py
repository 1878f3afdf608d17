"""What a solve hands back."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..backend import Array
from ..diagnostics import Diagnostic
from .iteration import Iteration, Steps


@dataclass(repr=False, eq=False)
class Result:
    """The outcome of a solve. `x` and `dual` are on the device that the data came from."""

    array_fields = ("x", "dual")  # which are tensors if the data were

    x: Array
    converged: bool
    reason: str  # "converged", "max_iter", "stalled", "callback" or "interrupted"
    iterations: int
    objective: float
    gap: float | None  # an upper bound on objective - optimum, where there is one
    residual: float  # what the stopping rule compared with tol
    history: dict[str, np.ndarray]  # iteration, objective, residual and seconds, at each check
    dual: list[Array]  # one for each h term
    method: str
    steps: Steps
    device: str
    code_path: str
    seconds: float
    engine: str | None = None  # of the first operator that has a choice of them
    weight: float | list[float] | None = None  # of TV, set by a model that can choose its own; one for each channel
    rank_weight: float | None = None  # likewise
    affine: np.ndarray | None = None  # from the indices of x to space, set by a model that chooses its own grid
    convex: bool = True  # else x is a local minimiser at best
    fitted: dict[str, float | str] = field(default_factory=dict)  # what a model fitted to the data before the solve
    _warm: dict[str, Array] = field(default_factory=dict)
    _family: str = ""
    motion: list[np.ndarray] | None = None  # of each scan that was fused, as a 4 x 4 matrix
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else f"not converged ({self.reason})"
        return (
            f"Result({outcome} after {self.iterations} iterations and {self.seconds:.3g} s on {self.device}, "
            f"objective {self.objective:.8g}, x of shape {self.x.shape})"
        )


class Progress:
    """What a callback gets after each iteration. `x` is the solver's own array: copy it to keep it."""

    array_fields = ("x",)

    def __init__(self, run: Iteration, iteration: int) -> None:
        self._run = run
        self.iteration = iteration
        self.x = run.x

    @cached_property
    def objective(self) -> float:
        """Worked out when asked for, so read it during the callback."""
        return float(self._run.problem.value_on(self._run.backend, self._run.x))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `result` holds the current iterate."""

    def __init__(self, result: Result) -> None:
        super().__init__(
            f"stopped after {result.iterations} iterations; this exception's .result holds the iterate "
            "(at a prompt or in a notebook: sys.last_value.result)"
        )
        self.result = result
