"""The discrete gradient by forward differences, which is the operator of total variation."""

import math
from collections.abc import Sequence

from ..backend import Array, Backend, Shape
from ..backend.arrays import as_shape, number, per_axis
from .algebra import Composable

_MAX_SPACING = 1e30  # so that it and its reciprocal are float32 numbers


class Gradient(Composable):
    """The discrete gradient: forward differences, which are zero at the end of each axis (Neumann boundary).

    The output has the shape ``(len(shape), *shape)``, and ``output[k]`` holds the differences along axis k.

    Parameters
    ----------
    shape : int or tuple of int
        The image's shape, with one to three axes.
    spacing : float or tuple of float, optional
        The pixel size, for all axes or for each. The differences are divided by it.

    Examples
    --------
    >>> tb.Gradient(4)(np.array([0.0, 1.0, 4.0, 9.0]))
    array([[1., 3., 5., 0.]])
    """

    def __init__(self, shape: int | Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        shape = as_shape(shape)
        if not 1 <= len(shape) <= 3:
            raise ValueError(f"Gradient takes one to three axes, not shape {shape}")
        self.spacing = tuple(number(step, "spacing", above=0) for step in per_axis(spacing, len(shape), "spacing"))
        if not all(1 / _MAX_SPACING < step < _MAX_SPACING for step in self.spacing):
            raise ValueError(f"a spacing of {self.spacing} is too large or too small to compute with: use another unit")
        squares = (2 - 2 * math.cos(math.pi * (side - 1) / side) for side in shape)
        norm = math.sqrt(sum(square / step**2 for square, step in zip(squares, self.spacing, strict=True)))
        super().__init__(shape, (len(shape), *shape), norm)
        # The TV kernels' last arguments.
        self.scales = tuple(1 / step for step in (*self.spacing, 1, 1)[:3])
        self.grid = (len(shape), (1, *shape)[-2], shape[-1], math.prod(shape))

    @property
    def has_unit_spacing(self) -> bool:
        """Whether the spacing is one along every axis."""
        return set(self.spacing) == {1.0}

    def forward_into(self, backend: Backend, out: Array, x: Array) -> None:
        backend.kernels.gradient(out, x, *self.scales, *self.grid)

    def adjoint_into(self, backend: Backend, out: Array, y: Array) -> None:
        backend.kernels.gradient_adjoint(out, y, *self.scales, *self.grid)

    def fingerprint(self) -> list[object]:
        return ["gradient", self.domain_shape, *([] if self.has_unit_spacing else self.spacing)]


class SliceGradient(Gradient):
    """The 2D gradient of each slice in a stack."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape[1:])
        self.domain_shape = shape
        self.range_shape = (2, *shape)
        self.grid = (2, shape[1], shape[2], math.prod(shape))

    def fingerprint(self) -> list[object]:
        return ["slice gradient", self.domain_shape]
