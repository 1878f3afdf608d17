"""Thick slices through a volume, each with a pose of its own."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend, Shape
from .algebra import Composable
from .norms import flat_image_bound
from .resample import Separable

_FAINT = 0.4  # of a pixel's full weight: with less inside the volume, it reads as zero
_HALF_HEIGHT = math.sqrt(8 * math.log(2))  # a Gaussian's width there, in deviations
_POINT = 1e-6  # what a voxel is shrunk to where that changes no weight, so that fewer are looked at
_UPRIGHT = 1e-9  # pixels for each voxel, by which the axes of an upright stack may lean
_FEWEST_UPRIGHT = 100_000  # pixels: for a smaller stack, making the matrices takes longer than they save
_EXACT = 1e-5  # voxels, by which a weight may be cut short, so that rounding adds no layer of zeros


class SliceStack(NamedTuple):
    """The tables of kernels/slices.cu for one scan."""

    shape: Shape  # [slice, row, column]
    poses: np.ndarray
    band: np.ndarray
    gaussian: bool
    full_weight: float  # of a pixel that lies inside the volume
    # To read between voxels blurs. A thick slice is made thinner for that. In its plane this variance is left.
    blur: np.ndarray


def _has_whole_voxels(to_volume: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """For each axis of a scan: whether it runs along one of the volume's, with every pixel's ends on voxels' faces."""
    exact = np.zeros(3, bool)
    for axis, along in enumerate(np.abs(to_volume[0, :3, :3]).argmax(axis=0)):
        rows = to_volume[:, along]
        ends = rows[:, 3:] + 0.5 + rows[:, axis, None] * [-pixel[axis] / 2, pixel[axis] / 2, 1 + pixel[axis] / 2]
        leaning = max(
            np.abs(np.delete(part, k, 1)).max() for part, k in ((rows[:, :3], axis), (to_volume[:, :3, axis], along))
        )
        exact[axis] = leaning < 1e-7 and np.abs(ends - ends.round()).max() < 1e-6
    return exact


def slice_stack(volume: Shape, shape: Shape, to_volume: np.ndarray, thickness: float, gaussian: bool) -> SliceStack:
    """`to_volume` has a 4 x 4 matrix for each slice, from the scan's indices to the volume's. A pixel is a mean over
    its area, and over `thickness` in units of the slices' spacing: under a box, or a Gaussian that wide at half height.
    """
    numbers = np.arange(shape[0])
    to_scan = np.linalg.inv(to_volume)
    voxel = np.linalg.norm(to_scan[:, :3, :3], axis=2)
    pixel = np.array([thickness, 1.0, 1.0])  # along the scan's axes
    is_exact = _has_whole_voxels(to_volume, pixel) & [not gaussian, True, True]
    blur = np.where(is_exact, 0, voxel[0] ** 2 / 6)
    if thickness > 2 * voxel[0, 0]:
        thickness = pixel[0] = math.sqrt(thickness**2 - (8 * math.log(2) if gaussian else 12) * blur[0])
    voxel[:, is_exact] *= _POINT
    reach = (voxel + pixel) / 2 - _EXACT * np.minimum(pixel, 1)
    slope = 1 / np.minimum(voxel, pixel)
    areas = np.maximum(voxel[0], pixel)
    if gaussian:
        knots = np.sqrt(3 * (thickness / _HALF_HEIGHT) ** 2 + voxel[:, 0] ** 2 / 4)
        reach[:, 0] = 2 * knots
        slope[:, 0] = 1 / knots
        areas[0] = 6 * knots[0]
    extent = np.einsum("sab,sb->sa", np.abs(to_volume[:, :3, :3]), reach)
    to_slice = to_scan[:, :3].copy()
    from_slice = to_volume[:, :3].copy()
    to_slice[:, 0, 3] -= numbers
    from_slice[:, :, 3] += numbers[:, None] * to_volume[:, :3, 0]
    counts = np.minimum(np.ceil(2 * extent), volume)
    poses = np.hstack([part.reshape(shape[0], -1) for part in (to_slice, from_slice, reach, slope, extent, counts)])

    usual = np.median(to_scan[:, 0], axis=0)
    corners = np.array([[*corner, 1] for corner in itertools.product(*((0, side) for side in volume))])
    slack = np.abs((to_scan[:, 0] - usual) @ corners.T).max() + reach[:, 0].max()
    full_weight = areas.prod() * abs(np.linalg.det(to_volume[0]))
    return SliceStack(shape, poses, np.append(usual, slack), gaussian, full_weight, blur[1:])


class _Upright(NamedTuple):
    """A stack whose axes run along the volume's, and whose slices have not moved against each other."""

    order: tuple[int, ...]  # for each axis of the stack, that of the volume
    sums: Separable  # the kernel's weights, in the volume's order of axes


def _profile_weights(offsets: np.ndarray, reach: float, slope: float, gaussian: bool) -> np.ndarray:
    """As SlicePose::weight in kernels/slices.cu."""
    rise = np.maximum((reach - np.abs(offsets)) * slope, 0)
    if gaussian:
        return rise**3 - 4 * np.maximum(rise - 1, 0) ** 3
    return np.minimum(rise, 1)


def _as_upright(stack: SliceStack, volume: Shape) -> _Upright | None:
    """Such a stack needs only a small matrix along each axis, which a CPU applies several times as fast."""
    from scipy.sparse import csr_array

    to_stack = stack.poses[:, :12].reshape(-1, 3, 4).copy()
    to_stack[:, 0, 3] += np.arange(len(to_stack))
    order = np.abs(to_stack[0, :, :3]).argmax(axis=1)
    upright = np.zeros((3, 4))
    upright[range(3), order] = to_stack[0, range(3), order]
    upright[:, 3] = to_stack[0, :, 3]
    if len(set(order)) < 3 or np.abs(to_stack - upright).max() > _UPRIGHT:
        return None
    reach, slope = stack.poses[0, 24:30].reshape(2, 3)
    matrices = {}
    for axis, along in enumerate(order):
        places = upright[axis, along] * np.arange(volume[along]) + upright[axis, 3]
        offsets = places - np.arange(stack.shape[axis])[:, None]
        matrices[along] = csr_array(_profile_weights(offsets, reach[axis], slope[axis], stack.gaussian and axis == 0))
    if not all(matrix.nnz for matrix in matrices.values()):
        return None
    return _Upright(tuple(order.tolist()), Separable([matrices[along] for along in range(3)]))


class _OnDevice(NamedTuple):
    poses: Array
    band: Array
    seen: Array  # one for a pixel that lies inside the volume, else zero
    shares: Array  # that, over its total weight
    upright: _Upright | None


class ThickSlices(Composable):
    """The pixels of one or more scans, one after another in a vector. It is matched and deterministic."""

    def __init__(self, volume: Shape, stacks: Sequence[SliceStack]) -> None:
        if math.prod(volume) >= 2**31:
            raise ValueError(f"a volume that is fused may have up to 2^31 voxels, not shape {volume}")
        self.stacks = stacks
        self._ends = list(itertools.accumulate(math.prod(stack.shape) for stack in stacks))
        super().__init__(volume, (self._ends[-1],))

    def _parts(self, vector: Array) -> list[Array]:
        return [vector[start:end] for start, end in itertools.pairwise([0, *self._ends])]

    def _sample(self, backend: Backend, stack: SliceStack, poses: Array, out: Array, totals: Array, x: Array) -> None:
        backend.kernels.sample_slices(
            out, totals, x, poses, stack.gaussian, *self.domain_shape, *stack.shape[1:], out.size
        )

    def _tables(self, backend: Backend, x: Array) -> list[_OnDevice]:
        """Any volume will do for x."""

        def of(stack: SliceStack) -> _OnDevice:
            poses = backend.array(stack.poses)
            unused, totals = backend.zeros((2, math.prod(stack.shape)))
            upright = (
                None
                if backend.on_gpu or math.prod(stack.shape) < _FEWEST_UPRIGHT
                else _as_upright(stack, self.domain_shape)
            )
            if upright is None:
                self._sample(backend, stack, poses, unused, totals, x)
            else:
                sums = [upright.sums.matrices[along].sum(axis=1) for along in upright.order]
                totals = backend.array(np.einsum("i,j,k->ijk", *sums).ravel())
            seen = (totals > _FAINT * stack.full_weight).astype(backend.dtype)
            return _OnDevice(poses, backend.array(stack.band), seen, seen / (totals + (1 - seen)), upright)

        return self.on_device(backend, lambda: list(map(of, self.stacks)))

    def forward_into(self, backend: Backend, out: Array, x: Array) -> None:
        spares = self._parts(backend.scratch("slices", self.range_shape))
        for stack, tables, own, spare in zip(
            self.stacks, self._tables(backend, x), self._parts(out), spares, strict=True
        ):
            if tables.upright is None:
                self._sample(backend, stack, tables.poses, own, spare, x)
                backend.kernels.multiply(own, own, tables.seen, own.size)
            else:
                order, sums = tables.upright
                sums.forward_into(backend, spare, x)
                own.reshape(stack.shape)[...] = spare.reshape(sums.range_shape).transpose(order)
                backend.kernels.multiply(own, own, tables.shares, own.size)

    def adjoint_into(self, backend: Backend, out: Array, y: Array) -> None:
        spares = self._parts(backend.scratch("slices", self.range_shape))
        parts = zip(self.stacks, self._tables(backend, out), self._parts(y), spares, strict=True)
        for k, (stack, tables, own, shared) in enumerate(parts):
            backend.kernels.multiply(shared, own, tables.shares, own.size)
            if tables.upright is None:
                sizes = (*stack.shape, *self.domain_shape[1:], out.size)
                backend.kernels.sample_slices_adjoint(
                    out, shared, tables.poses, tables.band, stack.gaussian, k > 0, *sizes
                )
            else:
                order, sums = tables.upright
                spread = backend.scratch("spread slices", self.domain_shape) if k else out
                turned = np.ascontiguousarray(shared.reshape(stack.shape).transpose(np.argsort(order)))
                sums.adjoint_into(backend, spread, turned)
                if k:
                    backend.combine(out, 1.0, out, 1.0, spread)

    def _find_norm(self, backend: Backend) -> float:
        return flat_image_bound(self, backend)

    def fingerprint(self) -> list[object]:
        items = (item for stack in self.stacks for item in (stack.shape, stack.gaussian, stack.poses))
        return ["thick slices", self.domain_shape, *items]

    def working_bytes(self, backend: Backend) -> float:
        return (3 * self.range_shape[0] + math.prod(self.domain_shape)) * backend.dtype.itemsize
