"""Imaging by proximal splitting, min f(x) + g(x) + h(Bx), on NumPy or CuPy arrays."""

from .errors import ConvergenceWarning, DeviceError, DivergenceError, TriboxWarning
from .functions.constraints import Box, NonNegative
from .functions.least_squares import LeastSquares
from .functions.penalties import L1, L21, Nuclear
from .metrics import global_ssim, nmsd, snr_db
from .models.denoise import denoise_tv
from .models.lasso import fused_lasso
from .models.super_resolution import super_resolve
from .operators.base import Stack
from .operators.geometry import FanBeam, ParallelBeam
from .operators.gradient import Gradient
from .operators.projector import Projector
from .operators.resample import Blur, Downsample
from .solvers.driver import solve
from .solvers.paper import DualForwardBackward, DualThreeOperator, PrimalDualForwardBackward, PrimalDualThreeOperator
from .solvers.problem import Problem
from .solvers.result import Interrupted, Result

__version__ = "0.1.0"
