"""Splitting a scan into subsets of views."""

import math

import numpy as np

from ...backend import Backend, Later, Shape
from ...backend.arrays import to_host
from ...operators.subsets import Subsets
from ..geometry import Geometry, Panel
from .cone import ConeEngine
from .engines import NativeEngine

# A step has a fixed cost, and the passes needed fall with the root of the number of subsets. So it is best to
# project for about as long as that fixed cost. It is a TV step, counted in projections of one view, and the launches,
# counted in pixels projected. The CPU's figures are measured. The GPU's are not timed: they are the sizes that need
# least work, by counted passes, for a TV step that costs anything from 4 to 15 views.
_TV_STEP = {"slice": 2.5, "stack": 4.0, "cone": 3.0, "gpu": 8.0, "gpu cone": 10.0}
_LAUNCHES = {"slice": 20_000, "stack": 20_000, "cone": 20_000, "gpu": 2**21, "gpu cone": 2**21}
_FEWEST_VIEWS = 6
_MARGIN = 1.03  # on a norm that is estimated from below


def best_count(geometry: Geometry, shape: Shape, for_gpu: bool) -> int:
    """`shape` is that of an image, a stack of them or a volume."""
    views, kind = geometry.angles.size, "stack" if len(shape) > 2 else "slice"
    if isinstance(geometry, Panel):
        kind = "cone"
    if views < (2 if kind == "cone" else _FEWEST_VIEWS):  # for a volume, subsets also save memory
        return 1
    if for_gpu:
        kind = "gpu cone" if kind == "cone" else "gpu"
    views_each = round(_TV_STEP[kind] + _LAUNCHES[kind] / math.prod(shape))
    return max(-(-views // max(views_each, 3)), 2)


def interleaved(angles: np.ndarray, count: int) -> np.ndarray:
    """Each subset gets views from all directions. Opposite views tell much the same."""
    order = np.argsort(angles % math.pi, kind="stable")
    return np.pad(order, (0, -order.size % count), constant_values=-1).reshape(-1, count).T


def split(be: Backend, engine: NativeEngine | ConeEngine, angles: np.ndarray, count: int) -> Subsets:
    """A flat image is close to every subset's top singular vector, so it tells which has the largest norm.

    A few steps of power iteration on that subset then give its norm.
    """
    rows = interleaved(angles, count)
    image, sinogram = be.zeros(engine.shape) + 1, be.zeros(engine.range_shape)
    engine.forward(be, sinogram, image)
    be.kernels.multiply(sinogram, sinogram, sinogram, sinogram.size)
    energies = np.append(to_host(sinogram.reshape(angles.size, -1).sum(axis=1, dtype=np.float64)), 0)  # view -1 is none
    strongest = be.array(rows[energies[rows].sum(axis=1).argmax()], np.int32)
    repeater, size = be.repeater(), math.sqrt(image.size)

    def power_step() -> Later:
        be.scale(image, 1 / (size or 1.0), image)
        engine.forward(be, sinogram, image, strongest)
        engine.back(be, image, sinogram, strongest)
        return be.later.norm(image)

    for _ in range(6):
        size = float(repeater.as_one(power_step))
    return Subsets(rows, _MARGIN * math.sqrt(size), math.sqrt(energies.sum() / image.size))
