"""Super-resolution of one MR scan, with a model of the scanner: a band limit in the plane, a slice profile across."""

from .acquisition import (
    PROFILES,
    SAME_SIZE,
    THICK,
    Acquisition,
    checked_slice_axis,
    checked_thickness,
    on_result_grid,
    require_profile,
)
from .model import super_resolve_scan

__all__ = [
    "PROFILES",
    "SAME_SIZE",
    "THICK",
    "Acquisition",
    "checked_slice_axis",
    "checked_thickness",
    "on_result_grid",
    "require_profile",
    "super_resolve_scan",
]
