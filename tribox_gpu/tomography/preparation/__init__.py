"""From detector counts to the line integrals that are reconstructed."""

from .counts import Batch, Integrator, Marks, edge_width, integrals_of, line_integrals
from .detector import Care, Frames, calibrate_detector, frames_in_hand, panel_faults
from .panel import PanelFaults, doubts_among
from .reduction import averaged, batch_size, bin_detector, binned, chosen_views, select_views
from .repairs import LARGEST_INTEGRAL, listed
from .rings import remove_rings, suppress_rings
from .straightening import Turn, straightened
