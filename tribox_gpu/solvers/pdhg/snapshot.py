"""Remembering where a variable was, to tell how far it has come."""

import math

from ...backend import Array, Backend, Later, Shape


class Anchor:
    """With a stride it keeps only a sample. That is enough for choosing step sizes, and spares a volume's solve a
    third of its memory."""

    def __init__(self, be: Backend, shape: Shape, stride: int) -> None:
        self.be = be
        self.stride = stride
        self.array = be.zeros(shape if stride == 1 else -(-math.prod(shape) // stride))

    def drop(self, y: Array) -> None:
        if self.stride == 1:
            self.be.copy(self.array, y)
        else:
            self.be.kernels.sample(self.array, y, self.stride, self.array.size)

    def distance(self, y: Array) -> Later:
        if self.stride == 1:
            return self.be.later.distance(y, self.array)
        return math.sqrt(self.stride) * self.be.later.sampled_distance(y, self.stride, self.array)
