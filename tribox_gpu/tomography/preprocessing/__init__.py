"""From detector counts to the line integrals that are reconstructed."""

from .binning import averaged, batch_size, bin_detector, chosen_views, select_views
from .calibration import Care, Frames, calibrate_detector, frames_in_hand, panel_faults
from .defect_map import PanelFaults, doubts_among
from .flat_field import Batch, Integrator, Marks, edge_width, integrals_of, line_integrals
from .linearization import straightened
from .rings import remove_rings, suppress_rings
from .tilt_correction import TiltCorrection
