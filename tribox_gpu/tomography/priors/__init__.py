"""Prior knowledge of the sample: an elliptic support, beam hardening, and a single material."""

from .binary_penalty import graduated_start, single_material_weight, with_solid_shell
from .fitting import FittedPrior, PriorOptions, fit_prior
