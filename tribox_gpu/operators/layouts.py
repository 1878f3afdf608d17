"""Storage formats of sparse matrices for kernels/sparse.cu: sliced ELLPACK, and a variant with one-byte indices.

Both cut the rows into slices of 16. A slice is a run of steps, and a step holds one entry of each of its rows, or a
zero as padding. GPU threads and SIMD lanes therefore read the matrix without gaps.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..backend import Array, Backend
from ..backend.reference.general import SLICE

if TYPE_CHECKING:
    from scipy.sparse import csr_array

WINDOW = 32  # as in kernels/cpu/memory.h
_MAX_PADDING_FACTOR = 4  # stored entries for each non-zero, beyond which the windowed layout is no faster


@dataclass(frozen=True)
class Layout:
    """A sparse matrix as the arguments of one kernel."""

    kernel: str
    arrays: tuple[Array, ...]
    steps: int
    rows: int

    def to(self, backend: Backend) -> "Layout":
        """Return a copy on the backend's device."""
        *indices, values = self.arrays
        real = np.float32 if self.kernel == "windowed_product" else backend.dtype
        moved = (*(backend.array(array, array.dtype) for array in indices), backend.array(values, real))
        return Layout(self.kernel, moved, self.steps, self.rows)

    def multiply(self, backend: Backend, out: Array, x: Array) -> None:
        """Compute out = matrix x."""
        getattr(backend.kernels, self.kernel)(out, x, *self.arrays, self.steps, self.rows)


@dataclass(frozen=True)
class ScipyLayout:
    """SciPy's CSR product, for the NumPy reference backend."""

    csr: "csr_array"

    def multiply(self, backend: Backend, out: Array, x: Array) -> None:
        out.reshape(-1)[:] = self.csr @ x.reshape(-1)


def _in_slices(per_row: np.ndarray) -> np.ndarray:
    return np.pad(per_row.astype(np.int64), (0, -per_row.size % SLICE)).reshape(-1, SLICE)


def _starts(steps_per_slice: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(steps_per_slice)]).astype(np.int64)


def sliced(csr: "csr_array") -> Layout:
    """Return the sliced ELLPACK layout, which suits any matrix. Rows are sorted by length, which limits the padding."""
    lengths = np.diff(csr.indptr).astype(np.int64)
    order = np.argsort(-lengths, kind="stable")
    starts = _starts(_in_slices(lengths[order]).max(axis=1))
    position = np.argsort(order)
    first_slot = starts[position // SLICE] * SLICE + position % SLICE
    slots = np.repeat(first_slot - csr.indptr[:-1].astype(np.int64) * SLICE, lengths) + np.arange(csr.nnz) * SLICE
    size = max(int(starts[-1]), 1) * SLICE
    columns = np.zeros(size, np.int32)
    values = np.zeros(size, csr.dtype)
    columns[slots] = csr.indices
    values[slots] = csr.data
    return Layout("sliced_product", (starts, order.astype(np.int32), columns, values), int(starts[-1]), csr.shape[0])


def windowed(csr: "csr_array") -> Layout | None:
    """Return the windowed layout, or None unless neighbouring rows use neighbouring columns.

    A step's entries all lie in one window of 32 columns, so each needs a one-byte index and no gather. The values are
    float32.
    """
    rows, width = csr.shape
    if width < WINDOW or csr.nnz == 0:
        return None
    csr.sort_indices()
    cursor = _in_slices(csr.indptr[:-1])
    end = _in_slices(csr.indptr[1:])
    live = np.arange(len(cursor))
    counts = np.zeros(len(cursor), np.int64)
    rounds = []
    total = 0
    while (busy := (cursor < end).any(axis=1)).any():  # one more step for every slice with entries left
        if not busy.all():
            live = live[busy]
            cursor = cursor[busy]
            end = end[busy]
        total += live.size
        if total * SLICE > _MAX_PADDING_FACTOR * csr.nnz:
            return None
        column = np.where(cursor < end, csr.indices.take(cursor, mode="clip"), width)
        window = np.minimum(column.min(axis=1), width - WINDOW)
        offset = column - window[:, None]
        fits = offset < WINDOW
        rounds.append((live, window, (offset * fits).astype(np.uint8), csr.data.take(cursor, mode="clip") * fits))
        cursor += fits
        counts[live] += 1
    starts = _starts(counts)
    windows = np.empty(total, np.int32)
    offsets = np.empty((total, SLICE), np.uint8)
    values = np.empty((total, SLICE), np.float32)
    for step, (slices, *parts) in enumerate(rounds):
        at = starts[slices] + step
        windows[at], offsets[at], values[at] = parts
    return Layout("windowed_product", (starts, windows, offsets, values), total, rows)


def lay_out(csr: "csr_array", backend: Backend, *, local: bool = False) -> Layout | ScipyLayout:
    """Return the matrix on the backend's device. With `local`, the windowed layout is tried first."""
    if max(csr.shape) >= 2**31:
        raise ValueError(f"a sparse matrix may have up to 2^31 - 1 rows and columns, not {csr.shape}")
    if backend.is_reference:
        return ScipyLayout(csr.astype(backend.dtype))
    return ((windowed(csr) if local else None) or sliced(csr)).to(backend)
