"""What a laboratory knows of its sample: an outline, beam hardening, one material."""

from .knowledge import Knowledge, Prior, fit_prior
from .two_valued import pushed_start, weight_for, with_rim
