"""Starting a solve from a loose one on half the grid, where that saves more passes than it costs."""

import math
from dataclasses import replace

import numpy as np

from ...backend import Array, Backend
from ...backend.arrays import to_host
from ...diagnostics import collect_diagnostics
from ...solvers.driver import solve_with_hints
from ...solvers.hints import SolveHints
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
    if A.geometry.is_3d:
        return math.prod(A.image_shape) >= _VOXELS_TO_A_RAY * data.values.size
    is_one_slice = data.values.ndim == 2
    return is_one_slice and A.geometry.unseen_degrees >= _WIDEST_UNSEEN


def _spread(views: np.ndarray, binning: int, shape: tuple[int, ...]) -> np.ndarray:
    """Binned views, back on a detector's own pixels."""
    for axis in range(1, len(shape)):
        views = views.take(np.arange(shape[axis]) // binning, axis, mode="clip")
    return views


def with_coarse_start(
    hints: SolveHints, model: CtModel, data: Sinogram, weight: float, progress: bool | None
) -> SolveHints:
    """Return the hints with a start from a grid of half the size, if that saves time.

    The dual variables are interpolated too, since without them the first passes would undo much of the start.
    """
    if not weight:  # nothing would remove what the start puts into the null space
        return hints
    if not _pays(model, data):
        return hints
    kind = "volume" if model.projector.geometry.is_3d else "slice"

    def initialise(be: Backend, x: Array) -> dict[str, Array]:
        coarse = Small(model, data, weight, 2, views=len(data.values))
        problem = coarse.model.problem(coarse.data, coarse.weight)
        coarse_hints = with_coarse_start(coarse.model.hints(), coarse.model, coarse.data, coarse.weight, progress)
        with collect_diagnostics():  # it need not converge
            result = solve_with_hints(
                problem, coarse_hints, tol=_TOL, max_iter=_MOST_PASSES[kind], progress=progress, device=be.device
            )
        coarse.enlarge_into(be, x, result.x)
        duals = {"y1": _spread(to_host(result._warm["y1"]), coarse.binning, data.values.shape)}
        if kind == "slice":  # in a volume, TV's dual variable would save nothing
            duals["y0"] = to_host(coarse.enlarge(result.dual[0])) * (weight / coarse.weight)
        return duals

    return replace(hints, initialiser=initialise, start_age=_AGE[kind])
