"""Remembering where a variable was, to tell how far it has come."""

import math

from ...backend import Array, Backend, LazyScalar, Shape


class Anchor:
    """With a stride it keeps only a sample. That is enough for choosing step sizes, and spares a volume's solve a
    third of its memory."""

    def __init__(self, backend: Backend, shape: Shape, stride: int) -> None:
        self.backend = backend
        self.stride = stride
        self.array = backend.zeros(shape if stride == 1 else -(-math.prod(shape) // stride))

    def drop(self, y: Array) -> None:
        if self.stride == 1:
            self.backend.copy(self.array, y)
        else:
            self.backend.kernels.sample(self.array, y, self.stride, self.array.size)

    def distance(self, y: Array) -> LazyScalar:
        if self.stride == 1:
            return self.backend.lazy.distance(y, self.array)
        return math.sqrt(self.stride) * self.backend.lazy.sampled_distance(y, self.stride, self.array)
