"""What the data tell of the sample before any solve: its extent, its outline and the noise."""

from .extent import WIDER, Extent, measure_extent, with_footprint
from .outline import PREFIX, Ellipse, NoOutline, fit_outline, require_within
from .survey import Survey
