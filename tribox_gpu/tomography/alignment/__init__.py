"""Estimation of the geometry from the data: the centre of rotation, the angles, the tilt and the drift."""

from .centre_of_rotation import UNCERTAIN_OFFSET_MESSAGE, UndeterminedOffset, estimate_offset, find_offset
from .coarse_scan import CoarseScan
from .consistency import Consistency, better_angles, check_consistency, coarsened
from .drift import MAX_DRIFT_DEGREE, DriftEstimator, drift_at, residual_suggests_drift
from .misfit_report import check_image, report_scan, report_trajectory
from .tilt import TiltEstimate, TiltEstimator
