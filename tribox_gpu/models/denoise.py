"""Total-variation denoising."""

from typing import Any

from ..backend import Array, Shape
from ..backend.arrays import real_array
from ..functions.least_squares import LeastSquares
from ..functions.penalties import L1, L21
from ..operators.gradient import Gradient
from ..solvers.driver import solve
from ..solvers.problem import Problem, Term
from ..solvers.result import Result


def total_variation(shape: Shape, weight: float, isotropic: bool) -> Term:
    return Term((L21 if isotropic else L1)(weight), Gradient(shape))


def denoise_tv(
    image: Array, weight: float = 0.1, isotropic: bool = True, *, data_weights: Array | None = None, **options: Any
) -> Result:
    """Minimise 0.5 ||x - image||^2 + weight TV(x) for a 1D to 3D array. Takes the options of `solve`.

    `data_weights` multiply the squared residuals; give a missing value zero weight.
    """
    image = real_array(image, "the image")
    h, B = total_variation(image.shape, weight, isotropic)
    if options.get("x0") is None:
        options["x0"] = image
    return solve(Problem(f=LeastSquares(None, image, data_weights), h=h, B=B), **options)
