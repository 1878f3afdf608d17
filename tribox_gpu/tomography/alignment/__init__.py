"""The geometry that the data call for, and how well an image can fit them."""

from .cone import Alignment, CoarseScan
from .consistency import Consistency, better_angles
from .fit import check_image, check_scan, report_scan
from .offset import UNCERTAIN, UndeterminedOffset, estimate_offset, find_offset
