"""What the data tell of the sample before any solve: its extent, its outline and the noise."""

from .sinogram_statistics import Survey
from .support import PREFIX, Ellipse, NoOutline, fit_outline, require_within
from .truncation import WIDER, Extent, measure_extent, with_footprint
