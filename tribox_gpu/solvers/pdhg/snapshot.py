"""Snapshots of a variable, to measure how far it has moved since."""

import math

from ...backend import Array, Backend, LazyScalar, Shape


class Snapshot:
    """A copy of an array, or of every `stride`th element.

    A sample is enough to choose step sizes, and saves a third of the memory of a volume's solve.
    """

    def __init__(self, backend: Backend, shape: Shape, stride: int) -> None:
        self.backend = backend
        self.stride = stride
        self.array = backend.zeros(shape if stride == 1 else -(-math.prod(shape) // stride))

    def take(self, y: Array) -> None:
        """Remember y."""
        if self.stride == 1:
            self.backend.copy(self.array, y)
        else:
            self.backend.kernels.sample(self.array, y, self.stride, self.array.size)

    def distance(self, y: Array) -> LazyScalar:
        """Return the distance from y to the snapshot, or its estimate from the sample."""
        if self.stride == 1:
            return self.backend.lazy.distance(y, self.array)
        return math.sqrt(self.stride) * self.backend.lazy.sampled_distance(y, self.stride, self.array)
