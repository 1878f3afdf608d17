"""Acquisition geometries: circular orbits, and trajectories with a vector for each projection."""

from ... import compat
from .circular import (
    AnyGeometry,
    ConeBeam,
    FanBeam,
    Geometry,
    Panel,
    ParallelBeam,
    ParallelRows,
    SlantedCone,
    require_geometry,
)
from .trajectory import Trajectory

compat.add_old_class_names(globals())
