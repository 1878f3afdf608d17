"""The paper's image measures. They differ from scikit-image's PSNR, NRMSE and windowed SSIM, and so do the names."""

import math

import numpy as np

from .backend import Array
from .backend.arrays import number, real_array, require_shape, to_host


def _pair(truth: Array, estimate: Array) -> tuple[np.ndarray, np.ndarray]:
    x = to_host(real_array(truth, "truth"))
    y = to_host(real_array(estimate, "estimate"))
    require_shape(y.shape, x.shape, "estimate")
    return x.astype(np.float64), y.astype(np.float64)


def nmsd(truth: Array, estimate: Array) -> float:
    """Normalised mean square distance: ||truth - estimate|| / ||truth - mean(truth)||."""
    x, y = _pair(truth, estimate)
    error = float(np.square(x - y).sum())
    spread = float(np.square(x - x.mean()).sum())
    return math.sqrt(error / spread) if spread else math.inf if error else 0.0


def snr_db(truth: Array, estimate: Array) -> float:
    """-20 log10 of `nmsd`. The signal is the truth less its mean, not its peak."""
    distance = nmsd(truth, estimate)
    return -20 * math.log10(distance) if distance else math.inf


def global_ssim(truth: Array, estimate: Array, data_range: float | None = None) -> float:
    """Structural similarity with the whole image as one window. `data_range` defaults to the truth's range."""
    x, y = _pair(truth, estimate)
    span = (float(np.ptp(x)) or 1.0) if data_range is None else number(data_range, "data_range", above=0)
    c1 = (0.01 * span) ** 2
    c2 = (0.03 * span) ** 2
    covariance = np.mean((x - x.mean()) * (y - y.mean()))
    brightness = (2 * x.mean() * y.mean() + c1) / (x.mean() ** 2 + y.mean() ** 2 + c1)
    return float(brightness * (2 * covariance + c2) / (x.var() + y.var() + c2))
