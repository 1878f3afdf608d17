"""Operators that can be applied to a subset of the rows of their output, at a share of the cost."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..backend import Array, Backend
from .base import Operator

ENOUGH_SUBSETS = 8  # for longer steps than the proof allows; with five, those were seen to swing


@dataclass(frozen=True)
class Subsets:
    rows: np.ndarray  # [subset, place]: row numbers, and -1 where a subset has one fewer
    norm: float  # about the largest norm that a subset's operator has
    row_norm: float  # likewise of a single row; with too few subsets to need that, the same
    whole_norm: float  # about the whole operator's, from below


class RowProducts(Protocol):
    """Of an operator that has only some of another's rows."""

    def forward(self, backend: Backend, out: Array, x: Array, *, spare: Array) -> None: ...
    def add_back(self, backend: Backend, total: Array, leading: Array, gain: float, y: Array) -> None: ...


class Divisible(Operator):
    """The output is one or more tables. `rows` is one line of `Subsets.rows`, as int32 on the device."""

    table_shape: tuple[int, int]  # rows and columns
    rows_at_once = 0  # that its adjoint adds up in one go, if it has the next method

    def of_rows(self, backend: Backend, rows: np.ndarray) -> RowProducts:
        """So that the rest of the table need not be on the device."""
        raise NotImplementedError

    @abstractmethod
    def subset_count(self, backend: Backend, portable: bool) -> int:
        """Into how many subsets a solver should split the rows. One means that it is not worth it.

        A `portable` count is the same on every device, and may not be the quickest on this one.
        """

    @abstractmethod
    def spare_size(self, backend: Backend) -> int:
        """Of the flat buffer that the methods below may overwrite. It is at least the size of x."""

    @abstractmethod
    def subsets(self, backend: Backend, count: int, spare: Array) -> Subsets:
        """Each subset should be a fair sample of the whole."""

    @abstractmethod
    def forward_rows(self, backend: Backend, out: Array, x: Array, rows: Array, spare: Array) -> None:
        """Writes those rows of `out`, and no others."""

    @abstractmethod
    def add_adjoint_rows(
        self, backend: Backend, total: Array, leading: Array, gain: float, y: Array, rows: Array
    ) -> None:
        """With z the adjoint of those rows of y: total += z, and then leading = total + gain z."""
