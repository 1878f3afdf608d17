"""All of CT, on arrays. Each room is entered through its `__init__`, and the files beside them through this one."""

from .geometry import AnyGeometry, ConeBeam, FanBeam, Geometry, Panel, ParallelBeam, ParallelRows
from .phantom import paper_geometry, shepp_logan, simulate
from .reconstruct import reconstruct_ct, resumed_weight
from .sinogram import Sinogram, fill_in, mean_over, rows_of
