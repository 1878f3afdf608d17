"""How long the steps on subsets are.

The proof must allow for any order of unrelated subsets. Those of a scan are fair samples of it, and each comes once in
a pass. So the next subset itself makes up for most of what the force would have to anticipate, and longer steps are
stable. Sparse scans with a small weight, and tomosynthesis, were seen to swing at steps 1.25 to 1.4 times as long.
"""

import math
from dataclasses import dataclass

from ...operators.subsets import MIN_SUBSETS_FOR_LONG_STEPS, Subsets

_FORESIGHT = 0.3
_MARGIN = 1.2
_GAIN = 0.5
_BOLD_GAIN = 0.8  # broad optima over sparse, dense and limited-angle scans and a range of weights


@dataclass(frozen=True)
class Pace:
    """By default, that of the proof."""

    foresight: float = 1.0  # the share of all the subsets that x takes to have changed as the last one did
    share: float = 1.0  # of sigma ||K||^2, that counts towards the bound on tau

    @classmethod
    def boldest(cls, subsets: Subsets) -> "Pace":
        count = len(subsets.rows)
        if count < MIN_SUBSETS_FOR_LONG_STEPS:
            return cls()
        broad = _MARGIN * (_FORESIGHT + 0.5 / count)  # with less, shapes that every row sees would flip at each step
        fine = (subsets.row_norm / (subsets.norm or 1.0)) ** 2  # for shapes that a single row sees
        return cls(_FORESIGHT, max(broad, fine))

    @property
    def is_bold(self) -> bool:
        return self.foresight < 1

    @property
    def gain(self) -> float:
        """The data's balance aims at this multiple of its travel over that of x."""
        return _BOLD_GAIN if self.is_bold else _GAIN

    def load(self, data: float, priors: float) -> float:
        """The bound on 1 / tau, given each one's sigma ||K||^2."""
        if self.is_bold:  # the priors are stiffest on the finest shapes, which the data hardly see
            return math.hypot(self.share * data, priors)
        return data + priors
