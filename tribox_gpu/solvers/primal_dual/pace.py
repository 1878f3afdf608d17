"""How long the steps on subsets are.

The proof must allow for any order of unrelated subsets. Those of a scan are fair samples of it, and each comes once in
a pass. So the next subset itself makes up for most of what the force would have to anticipate, and longer steps are
stable. Sparse scans with a small weight are the first to swing, at steps 1.4 times as long as these.
"""

import math
from dataclasses import dataclass

from ...operators.subsets import ENOUGH_SUBSETS, Subsets

_FORESIGHT = 0.35


@dataclass(frozen=True)
class Pace:
    """By default, that of the proof."""

    foresight: float = 1.0  # the share of all the subsets that x takes to have changed as the last one did
    share: float = 1.0  # of sigma ||K||^2, that counts towards the bound on tau

    @classmethod
    def boldest(cls, subsets: Subsets) -> "Pace":
        if len(subsets.rows) < ENOUGH_SUBSETS:
            return cls()
        # Broad shapes are seen by every row of a subset, and fine ones by a single row, whose norm then sets the limit.
        fine = (subsets.row_norm / (subsets.norm or 1.0)) ** 2
        return cls(_FORESIGHT, max(_FORESIGHT, fine))

    def load(self, data: float, priors: float) -> float:
        """The bound on 1 / tau, given each one's sigma ||K||^2."""
        if self == Pace():
            return data + priors
        return math.hypot(self.share * data, priors)  # the priors are stiffest on shapes that the data hardly see
