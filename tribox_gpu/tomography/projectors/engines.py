"""Three ways to apply the line-intersection model. An engine holds the data for one device and dtype."""

import math
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ...backend import Array, Backend, Shape
from ...errors import warn
from ...operators.layouts import WINDOW, lay_out
from ..geometry import Geometry
from . import astra_calls
from .rays import ray_table, shadows, trace

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Engine(Protocol):
    def forward(self, be: Backend, out: Array, x: Array) -> None: ...
    def back(self, be: Backend, out: Array, y: Array) -> None: ...


def framed_size(shape: Shape) -> int:
    return 2 * (math.prod(shape) + sum(shape)) + WINDOW


def _frame(be: Backend, x: Array, shape: Shape) -> Array:
    """The image and its transpose, so that neighbouring rays read neighbouring addresses at any angle."""
    framed = be.scratch(("framed", shape), (framed_size(shape),))
    be.kernels.frame_image(framed, x, *shape, x.size)
    return framed


class NativeEngine:
    """kernels/ray.cu: matrix-free, matched and deterministic."""

    def __init__(self, be: Backend, geometry: Geometry, shape: Shape, pixel_size: float) -> None:
        self.shape, (self.count, self.bins) = shape, geometry.sinogram_shape
        rays, (views, spans) = trace(geometry, shape, pixel_size), shadows(geometry, shape, pixel_size)
        self.views, self.spans = be.array(views), be.array(spans, np.int32)
        self.rays = be.array(np.pad(ray_table(rays), ((0, 0), (0, WINDOW))))
        self.lengths = be.array(np.pad(pixel_size * np.hypot(1, rays.slope), (0, WINDOW)))
        self.stride = self.lengths.size

    def forward(self, be: Backend, out: Array, x: Array) -> None:
        framed = _frame(be, x, self.shape)
        be.kernels.ray_forward(out, framed, self.rays, self.lengths, self.stride, *self.shape, self.bins, out.size)

    def back(self, be: Backend, out: Array, y: Array) -> None:
        weighted = be.scratch("weighted sinogram", (self.stride,))
        be.kernels.multiply(weighted[: y.size], y, self.lengths[: y.size], y.size)
        sizes = (self.stride, self.count, self.bins, self.shape[1], out.size)
        be.kernels.ray_back(out, weighted, self.rays, self.views, self.spans, *sizes)


class MatrixEngine:
    """ASTRA's matrix and its stored transpose, applied by kernels/sparse.cu."""

    def __init__(self, be: Backend, geometry: Geometry, shape: Shape, pixel_size: float) -> None:
        self.shape = shape
        matrix = astra_calls.line_matrix(geometry, shape, pixel_size)
        self.transposed = lay_out(matrix.T.tocsr(), be, local=True)
        if not be.plain:
            matrix = self._on_framed_image(matrix, trace(geometry, shape, pixel_size).steep)
        self.matrix = lay_out(matrix, be, local=True)

    def _on_framed_image(self, matrix: "csr_array", steep_rays: np.ndarray) -> "csr_array":
        rows, columns = self.shape
        row, column = np.divmod(matrix.indices, columns)
        steep = np.repeat(steep_rays, np.diff(matrix.indptr))
        indices = np.where(steep, row * (columns + 2) + column, rows * (columns + 2) + column * (rows + 2) + row) + 1
        return type(matrix)((matrix.data, indices, matrix.indptr), shape=(steep_rays.size, framed_size(self.shape)))

    def forward(self, be: Backend, out: Array, x: Array) -> None:
        self.matrix.multiply(be, out, x if be.plain else _frame(be, x, self.shape))

    def back(self, be: Backend, out: Array, y: Array) -> None:
        self.transposed.multiply(be, out, y)


class AstraEngine:
    """ASTRA's matrix-free calls, which work in float32."""

    def __init__(self, be: Backend, geometry: Geometry, shape: Shape, pixel_size: float) -> None:
        self.geometry, self.shape, self.pixel_size = geometry, shape, pixel_size
        if be.on_gpu:
            warn(
                "ASTRA's CUDA projector pair is not matched: its back projection is not the transpose, so the result "
                'is not quite the minimiser and has no gap. engine="native" is matched'
            )

    def _project(self, be: Backend, out: Array, given: Array, forward: bool) -> None:
        # Copies on the device: ASTRA wants its input writable, and the caller's may be neither that nor float32.
        image, sinogram = be.kept(
            self, lambda: [be.xp.zeros(shape, np.float32) for shape in (self.shape, self.geometry.sinogram_shape)]
        )
        source, target = (image, sinogram) if forward else (sinogram, image)
        source[...] = given.reshape(source.shape)
        astra_calls.project(be, self.geometry, self.pixel_size, image, sinogram, forward)
        out[...] = target.reshape(out.shape)

    def forward(self, be: Backend, out: Array, x: Array) -> None:
        self._project(be, out, x, True)

    def back(self, be: Backend, out: Array, y: Array) -> None:
        self._project(be, out, y, False)
