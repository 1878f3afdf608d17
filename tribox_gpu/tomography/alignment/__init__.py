"""The geometry that the data call for, and how well an image can fit them."""

from .centre_of_rotation import UNCERTAIN, UndeterminedOffset, estimate_offset, find_offset
from .coarse_scan import CoarseScan
from .consistency import Consistency, assess, better_angles, coarsened
from .drift import DEGREE, DriftSearch, drift_at, hints_at_shifts
from .misfit_report import check_image, report_poses, report_scan
from .tilt import Lean, LeanSearch
