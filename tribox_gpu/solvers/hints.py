"""What a ready-made model tells the solver, beyond the problem and the user's options."""

from collections.abc import Callable
from dataclasses import dataclass

from ..backend import Array, Backend

# It fills in x, and returns some of the dual variables by name.
Initialiser = Callable[[Backend, Array], dict[str, Array]]


@dataclass(frozen=True)
class SolveHints:
    """Settings of an internal solve.

    Attributes
    ----------
    computes_gap : bool
        Whether to compute the duality gap at the end. That costs a few iterations, and doubles a volume's memory.
    resume_tolerance : float
        The fraction by which a checkpoint's objective may differ, if another release or device prepared its data.
    start_age : int
        How many passes SPDHG's stopping test assumes to lie behind a start that is not zero. Such a start may move as
        slowly as a late iterate, and still be far from the minimiser.
    has_safeguards : bool
        Whether the stops of the default method are reviewed. A model whose conditioning is known does without.
    initialiser : callable, optional
        Computes the first iterate, unless a checkpoint is resumed.
    """

    computes_gap: bool = True
    resume_tolerance: float = 0.0
    start_age: int = 200
    has_safeguards: bool = False
    initialiser: Initialiser | None = None
