"""The geometry that the data call for, and how well an image can fit them."""

from .cone import CoarseScan
from .consistency import Consistency, assess, better_angles, coarsened
from .drift import DEGREE, DriftSearch, drift_at, hints_at_shifts
from .fit import check_image, report_poses, report_scan
from .lean import Lean, LeanSearch
from .offset import UNCERTAIN, UndeterminedOffset, estimate_offset, find_offset
