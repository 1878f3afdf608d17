"""What a laboratory knows of its sample: an outline, beam hardening, one material."""

from .binary_penalty import pushed_start, weight_for, with_rim
from .fitting import Knowledge, Prior, fit_prior
