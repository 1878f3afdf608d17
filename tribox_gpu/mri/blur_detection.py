"""Testing whether an image has the Gaussian blur that the paper's model removes.

Removing a blur that is there leaves an image with about as much variation as the data. Removing one that is not there
needs ringing, and so much more variation. The limits here separate images that were blurred and block-averaged from
images that were cut to the centre of k-space or to thick slices. Smooth or noisy images can be either.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..backend import Array, backend_for
from ..backend.arrays import per_axis, real_array, to_host
from ..diagnostics import collect_diagnostics, warn
from ..functions.least_squares import LeastSquares
from ..noise import image_noise
from ..operators.gradient import Gradient
from ..operators.interpolation import along_axis
from ..operators.resample import Blur, Downsample
from ..solvers.driver import solve_auxiliary
from ..solvers.hints import SolveHints
from .low_rank_tv import LowRankTv

_SAMPLE_VOXELS = 2**16  # of the fine image, at its middle
_MIN_NOISE = 1e-3  # that is assumed, as a fraction of the sample's standard deviation
_CONTRADICTING_GROWTH = 1.8  # of the gradient's 2-norm. Blurred images reach 1.65, and real stacks 2.4 or more
_CONSISTENT_GROWTH = 1.28  # of its 1/2-norm, at a factor of 2. The smoothest band-limited MR slice tried has 1.3
_LIGHT_WEIGHT = 0.03  # of total variation at a factor of 2, in units of the noise


def _middle(image: Array, factors: Sequence[int]) -> Array:
    """Return the middle of the image, on its device, in float64 and scaled to a standard deviation of one."""
    dimensions = max(sum(side > 1 for side in image.shape), 2)
    fine_side = _SAMPLE_VOXELS ** (1 / dimensions)
    window = []
    for side, factor in zip(image.shape, factors, strict=True):
        kept = min(math.ceil(fine_side / factor), side)
        window.append(slice((side - kept) // 2, (side + kept) // 2))
    image = real_array(image, "the image")
    with backend_for(image):
        sample = image[tuple(window)].astype(np.float64, order="C")
        return sample / (float(sample.std()) or 1)


def contradicts_blur(image: Array, factors: Sequence[int], blurs: Sequence[float]) -> bool:
    """Return whether the image is clearly sharper than that blur, in fine pixels, would leave it.

    It compares the least cost of explaining the data under a quadratic penalty on the gradient, with and without the
    blur. Both have a closed form in the cosine transform, so the test needs no solve.
    """
    from scipy.fft import dct

    sample = _middle(image, factors)
    frequencies = np.ix_(*(np.pi * np.arange(side) / side for side in sample.shape))
    laplacian = np.asarray(sum(4 * np.sin(frequency / 2) ** 2 for frequency in frequencies))
    exponents = zip(frequencies, blurs, factors, strict=True)
    transfer = np.exp(-sum((frequency * blur / factor) ** 2 for frequency, blur, factor in exponents))  # of power
    with backend_for(sample) as backend, backend.small_matrices():
        if float(sample.max()) == float(sample.min()):
            return False
        spectrum = sample
        for axis, side in enumerate(sample.shape):
            spectrum = along_axis(backend.array(dct(np.eye(side), axis=0, norm="ortho")), spectrum, axis)
        gradient_power = backend.array(laplacian) * spectrum**2
        weight = max(image_noise(sample), _MIN_NOISE) ** 2 / float(gradient_power.mean())
        with_blur = float((gradient_power / backend.array(transfer + weight * laplacian)).sum())
        without_blur = float((gradient_power / backend.array(1 + weight * laplacian)).sum())
    return with_blur > _CONTRADICTING_GROWTH**2 * without_blur


def warn_if_too_sharp(image: Array, factors: Sequence[int], blur: float | Sequence[float]) -> None:
    """Warn if the image contradicts that blur, in fine pixels."""
    blurs = [float(value) for value in per_axis(blur, image.ndim, "the blur")]
    if contradicts_blur(image, factors, blurs):
        warn(
            "blur_contradicted",
            f"the image is sharper than a blur of {max(blurs):g} fine pixel(s) would leave it, so undoing that blur "
            'adds ringing and noise. For a measured scan use model="scanner" (--model scanner), or give a smaller blur',
            blur=max(blurs),
        )


def _sparse_cost(sample: np.ndarray, factors: Sequence[int], blur: float, weight: float) -> float:
    """Return the objective of a TV restoration, with the gradient in the 1/2-norm.

    That norm favours few and sharp edges.
    """
    shape = tuple(side * factor for side, factor in zip(sample.shape, factors, strict=True))
    data_term = LeastSquares(Downsample(shape, factors) @ Blur(shape, blur), sample)
    problem = LowRankTv(0, weight, [1.0] * len(shape), isotropic=True).problem(data_term, weight, 0)
    with collect_diagnostics():
        result = solve_auxiliary(
            problem, SolveHints(), x0=np.kron(sample, np.ones(factors)), tol=1e-2, max_iter=300, progress=False
        )
    slopes = np.linalg.norm(Gradient(shape)(result.x), axis=0)
    return float(result.objective * np.sqrt(slopes).mean() ** 2 / slopes.mean()) if slopes.any() else math.inf


def shows_paper_blur(image: Array, factors: Sequence[int]) -> bool:
    """Return whether the image is best explained by a blur of one fine pixel along every axis, and then block means."""
    sample = to_host(_middle(image, factors))
    if max(factors) == 1 or not np.ptp(sample) or contradicts_blur(image, factors, [1.0] * len(factors)):
        return False
    min_factor = min(factor for factor, side in zip(factors, image.shape, strict=True) if side > 1)
    blur_variance = (2 / min_factor) ** 2  # in the image's pixels, relative to that at a factor of 2
    weight = _LIGHT_WEIGHT * blur_variance * max(image_noise(sample), _MIN_NOISE)
    cost = _sparse_cost(sample, factors, 1.0, weight)
    growth = cost / _sparse_cost(sample, factors, 0.0, weight)
    if growth < _CONSISTENT_GROWTH ** min(blur_variance, 1):
        return True
    # Thin lines gain height even from the right blur. But then twice its variance costs far more again.
    further_growth = _sparse_cost(sample, factors, math.sqrt(2), weight) / cost
    return further_growth > growth**2
