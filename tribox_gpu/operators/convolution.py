"""Convolution with a point spread function: pad, correlate, and cut out."""

import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..backend import Array, Backend, Shape
from ..backend.arrays import as_numbers, as_shape, real_array
from ..backend.tensors import is_tensor
from ..threads import wanted_threads
from .algebra import Composable
from .norms import flat_image_bound, lanczos_norm
from .resample import Separable, copy_corner, sparse_matrix

_MODES: dict[str, Any] = {"reflect": "symmetric", "constant": "constant", "wrap": "wrap"}  # SciPy's, and NumPy's
_MOST_TAPS = 300  # beyond which Fourier transforms are quicker on a CPU
_SLACK = 64  # elements that kernels/sparse.cu may read beyond a stencil's input


def _padding(shape: Shape, psf_shape: Shape, padded: Shape, mode: str) -> Separable:
    """It is cut off, or filled up with zeros, to the padded shape."""
    matrices = []
    for side, taps, whole in zip(shape, psf_shape, padded, strict=True):
        sources = np.pad(np.arange(1, side + 1), ((taps - 1) // 2, taps // 2), _MODES[mode]) - 1
        (rows,) = np.nonzero(sources >= 0)
        matrix = sparse_matrix(np.ones(rows.size), rows, sources[rows])
        matrices.append(matrix)
        matrix.resize(whole, side)
    return Separable(matrices)


def _period(mode: str, side: int, taps: int) -> int:
    """Of a Fourier transform. Where the padding at one end repeats what is at the other, it may be left out."""
    from scipy.fft import next_fast_len

    if mode == "wrap":
        return side
    return next_fast_len(side + (taps // 2 if mode == "constant" else taps - 1), real=True)


def _factors(psf: np.ndarray) -> list[np.ndarray]:
    """One for each axis if the PSF is their product, as a Gaussian is. Otherwise the PSF itself."""
    peak = np.unravel_index(np.abs(psf).argmax(), psf.shape)
    through_peak = [slice(k, k + 1) for k in peak]
    lines = [psf[(*through_peak[:axis], slice(None), *through_peak[axis + 1 :])] for axis in range(psf.ndim)]
    lines[1:] = [line / psf[peak] for line in lines[1:]]
    is_product = np.abs(math.prod(lines) - psf).sum() <= 8 * np.finfo(psf.dtype).eps * np.abs(psf).sum()
    return lines if is_product else [psf]


class Convolution(Composable):
    """As scipy.ndimage.convolve, in one to three dimensions, with the mode "reflect", "constant" (zeros) or "wrap"."""

    def __init__(self, psf: ArrayLike, shape: int | Sequence[int], mode: str = "reflect") -> None:
        shape = as_shape(shape)
        self._tensors = tuple(filter(is_tensor, [psf]))
        super().__init__(shape, shape)
        self.psf = real_array(as_numbers(psf), "psf").copy()
        self.mode = mode
        if mode not in _MODES:
            raise ValueError(f"mode must be one of {', '.join(_MODES)}, not {mode!r}")
        if len(shape) > 3:
            raise ValueError(f"Convolution takes one to three axes, not shape {shape}")
        if self.psf.ndim != len(shape) or any(np.greater(self.psf.shape, shape)):
            raise ValueError(
                f"a psf of shape {self.psf.shape} does not fit an image of shape {shape}: "
                "it needs as many axes, and none that is longer"
            )
        if not self.psf.any():
            raise ValueError("psf is all zeros")
        self._factors = _factors(np.flip(self.psf))
        self._is_direct = self.capturable = sum(map(np.count_nonzero, self._factors)) <= _MOST_TAPS
        self._padded = tuple(side + taps - 1 for side, taps in zip(shape, self.psf.shape, strict=True))
        if not self._is_direct:
            self._padded = tuple(map(functools.partial(_period, mode), shape, self.psf.shape))
        self._pad = _padding(shape, self.psf.shape, self._padded, mode)
        self._reach = int(np.ravel_multi_index(np.subtract(self.psf.shape, 1), self._padded))  # in the flat array

    def forward_into(self, backend: Backend, out: Array, x: Array) -> None:
        line = self._line(backend, "padded")
        self._pad.forward_into(backend, self._as_image(line), x)
        copy_corner(
            backend, out, self.range_shape, self._correlated(backend, line, False), self._padded, self.range_shape
        )

    def adjoint_into(self, backend: Backend, out: Array, y: Array) -> None:
        line = self._line(backend, (self, "among zeros"))
        place = self._as_image(line[self._reach if self._is_direct else 0 :])
        copy_corner(backend, place, self._padded, y, self.range_shape, self.range_shape)
        self._pad.adjoint_into(backend, out, self._correlated(backend, line, True))

    def _line(self, backend: Backend, name: object) -> Array:
        """A flat padded image, with room to spare."""
        return backend.scratch(name, (math.prod(self._padded) + self._reach + _SLACK,))

    def _as_image(self, line: Array) -> Array:
        return line[: math.prod(self._padded)].reshape(self._padded)

    def _correlated(self, backend: Backend, line: Array, transposed: bool) -> Array:
        if not self._is_direct:
            return self._by_transforms(backend, self._as_image(line), transposed)
        size = math.prod(self._padded) + self._reach * transposed
        for k, (offsets, values, reach) in enumerate(self._stencils(backend, transposed)):
            size = size - reach
            result = self._line(backend, ("correlated", k % 2))
            backend.kernels.stencil(result, line, offsets, values, values.size, size)
            line = result
        return self._as_image(line)

    def _stencils(self, backend: Backend, transposed: bool) -> list[tuple[Array, Array, int]]:
        def stencil(factor: np.ndarray) -> tuple[Array, Array, int]:
            offsets = np.ravel_multi_index(np.nonzero(factor), self._padded)
            reach = int(np.ravel_multi_index(np.subtract(factor.shape, 1), self._padded))
            return (
                backend.array(reach - offsets if transposed else offsets, np.int64),
                backend.array(factor[factor != 0]),
                reach,
            )

        return self.on_device(backend, lambda: list(map(stencil, self._factors)), transposed)

    def _transformed(self, fft: ModuleType, image: Array) -> Array:
        spectrum = fft.rfft(image, self._padded[-1])
        for axis, side in enumerate(self._padded[:-1]):
            spectrum = fft.fft(spectrum, side, axis)
        return spectrum

    def _by_transforms(self, backend: Backend, image: Array, transposed: bool) -> Array:
        import scipy.fft

        fft = backend.fft if backend.on_gpu else scipy.fft  # NumPy's takes three times as long

        def response() -> Array:
            flipped = self._transformed(fft, backend.array(np.flip(self.psf)))
            return flipped if transposed else flipped.conj()

        with scipy.fft.set_workers(wanted_threads()):
            spectrum = self._transformed(fft, image)
            spectrum *= self.on_device(backend, response, transposed)
            for axis in range(image.ndim - 1):
                spectrum = fft.ifft(spectrum, axis=axis)
            return backend.array(fft.irfft(spectrum, self._padded[-1]))

    def _find_norm(self, backend: Backend) -> float:
        if self.psf.min() >= 0 and (bound := flat_image_bound(self, backend)) < 1.1 * self.psf.sum():
            return bound
        return lanczos_norm(self, backend)

    def working_bytes(self, backend: Backend) -> float:
        return (5 if self._is_direct else 9) * math.prod(self._padded) * backend.dtype.itemsize

    def fingerprint(self) -> list[object]:
        return ["convolution", self.domain_shape, self.mode, self.psf]
