"""The step sizes of SPDHG.

The published proof must allow for any order of unrelated subsets. But the subsets of a scan are representative samples
of it, and each comes once in a pass. So the next subset itself supplies most of what the extrapolation of K'y would
have to anticipate, and longer steps are stable. Sparse scans with a small weight, and tomosynthesis, oscillated at
steps 1.25 to 1.4 times as long as these.
"""

import math
from dataclasses import dataclass

from ...operators.subsets import MIN_SUBSETS_FOR_LONG_STEPS, Subsets

_EXTRAPOLATION = 0.3  # theta, where the proof has one
_MARGIN = 1.2  # over the limit of stability for smooth image components
_PROVEN_GAIN = 0.5  # see `SpdhgStepRule.gain`
_LONG_STEP_GAIN = 0.8  # both are broad optima over sparse, dense and limited-angle scans and a range of weights


@dataclass(frozen=True)
class SpdhgStepRule:
    """The extrapolation and the step size bound. The defaults are those of the proof."""

    extrapolation: float = 1.0  # theta: the last change in K'y is extrapolated to this fraction of all subsets
    data_fraction: float = 1.0  # of the data's sigma ||K||^2, that counts towards the bound on tau

    @classmethod
    def longest(cls, subsets: Subsets) -> "SpdhgStepRule":
        """Return the rule with the longest steps that are stable for those subsets."""
        count = len(subsets.rows)
        if count < MIN_SUBSETS_FOR_LONG_STEPS:
            return cls()
        broad = _MARGIN * (
            _EXTRAPOLATION + 0.5 / count
        )  # with less, smooth components, which every row sees, would oscillate
        fine = (subsets.row_norm / (subsets.norm or 1.0)) ** 2  # for components that a single row sees
        return cls(_EXTRAPOLATION, max(broad, fine))

    @property
    def has_long_steps(self) -> bool:
        """Whether the steps are longer than the proof allows."""
        return self.extrapolation < 1

    @property
    def gain(self) -> float:
        """The data's step ratio aims at this multiple of the displacement of its y over that of x."""
        return _LONG_STEP_GAIN if self.has_long_steps else _PROVEN_GAIN

    def load(self, data: float, regularizers: float) -> float:
        """Return the bound on 1 / tau, given sigma ||K||^2 of the data and of the regularizers."""
        if self.has_long_steps:  # the regularizers act most on the finest details, which the data hardly see
            return math.hypot(self.data_fraction * data, regularizers)
        return data + regularizers
