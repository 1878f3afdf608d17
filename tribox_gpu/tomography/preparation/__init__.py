"""From detector counts to the line integrals that are reconstructed."""

from .by_rows import each_row, gathered
from .counts import checked_integrals, edge_width, line_integrals
from .reduction import bin_detector, binned, chosen_views, select_views, suppress_rings
from .repairs import LARGEST_INTEGRAL, listed
from .straightening import straighten, straightened, upright
