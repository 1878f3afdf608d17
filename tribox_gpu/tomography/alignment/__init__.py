"""The geometry that the data call for, and how well an image can fit them."""

from .cone import CoarseScan
from .consistency import Consistency, assess, better_angles, coarsened
from .fit import check_image, report_scan
from .lean import Lean, LeanSearch
from .offset import UNCERTAIN, UndeterminedOffset, estimate_offset, find_offset
