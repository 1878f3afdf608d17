"""Acquisition geometries: circular orbits, and trajectories with a vector for each projection."""

from ... import compat
from .base import AnyGeometry, Geometry, Geometry3D, require_geometry
from .circular import (
    CircularGeometry,
    CircularGeometry3D,
    ConeBeam,
    FanBeam,
    ParallelBeam,
    ParallelRows,
    SlantedCone,
    as_circular,
)
from .trajectory import Trajectory

compat.add_old_class_names(globals())
