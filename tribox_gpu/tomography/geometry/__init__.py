"""Acquisition geometries: circular orbits, and trajectories with a vector for each projection."""

from .circular import (
    AnyGeometry,
    ConeBeam,
    FanBeam,
    Geometry,
    LeaningCone,
    Panel,
    ParallelBeam,
    ParallelRows,
    require_geometry,
)
from .trajectory import Trajectory
