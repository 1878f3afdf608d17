"""What a laboratory knows of its sample: an outline, beam hardening, one material."""

from .knowledge import Fitted, fit_knowledge
from .two_valued import weight_for, with_start
