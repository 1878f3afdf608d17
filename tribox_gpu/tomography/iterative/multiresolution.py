"""Starting a solve from a loose one on half the grid, where that saves more passes than it costs."""

import math

import numpy as np

from ...backend import Array, Backend
from ...backend.arrays import to_host
from ...diagnostics import collect_diagnostics
from ...solvers.driver import solve
from ...solvers.problem import Problem
from ..geometry import Panel
from ..sinogram import Sinogram
from .coarse_problem import Small
from .tv import CtModel

_SMALLEST_HALVED = 192  # pixels a side
_WIDEST_UNSEEN = 45  # degrees, beyond which a solve spends most of its passes on broad shapes that no view sees
_VOXELS_TO_A_RAY = 6  # from which TV spends many passes on streaks
_TOL = 7e-4
_MOST_PASSES = {"slice": 150, "volume": 12}
_AGE = {"slice": 25, "volume": 8}  # passes, by which a run from such a start counts as older in the stopping test


def _pays(model: CtModel, data: Sinogram) -> bool:
    A = model.projector
    if min(A.image_shape[-2:]) < _SMALLEST_HALVED:
        return False
    if isinstance(A.geometry, Panel):
        return math.prod(A.image_shape) >= _VOXELS_TO_A_RAY * data.values.size
    is_one_slice = data.values.ndim == 2
    return is_one_slice and A.geometry.unseen_degrees >= _WIDEST_UNSEEN


def _spread(views: np.ndarray, binning: int, shape: tuple[int, ...]) -> np.ndarray:
    """Binned views, back on a detector's own pixels."""
    for axis in range(1, len(shape)):
        views = views.take(np.arange(shape[axis]) // binning, axis, mode="clip")
    return views


def start_coarsely(problem: Problem, model: CtModel, data: Sinogram, weight: float, progress: bool | None) -> None:
    """Gives the model's `problem` such a start, if it pays. Dual variables come along, since without them the first
    passes would undo much of it."""
    if not weight:  # nothing would take out again what a start puts where no view sees it
        return
    if not _pays(model, data):
        return
    kind = "volume" if isinstance(model.projector.geometry, Panel) else "slice"

    def start(be: Backend, x: Array) -> dict[str, Array]:
        small = Small(model, data, weight, 2, views=len(data.values))
        coarse = small.model.problem(small.data, small.weight)
        coarse.wants_gap = False
        start_coarsely(coarse, small.model, small.data, small.weight, progress)
        with collect_diagnostics():  # it need not converge
            result = solve(coarse, tol=_TOL, max_iter=_MOST_PASSES[kind], progress=progress, device=be.device)
        small.enlarge_into(be, x, result.x)
        duals = {"y1": _spread(to_host(result._warm["y1"]), small.binning, data.values.shape)}
        if kind == "slice":  # in a volume TV's would save nothing
            duals["y0"] = to_host(small.enlarge(result.dual[0])) * (weight / small.weight)
        return duals

    problem.own_start = start
    problem.age_of_start = _AGE[kind]
