"""The slice acquisition model: thick slices through a volume, each with a rigid pose of its own."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend, Shape
from .algebra import Composable
from .norms import flat_image_bound
from .resample import Separable

_MIN_COVERAGE = 0.4  # of a pixel's point spread function that must lie inside the volume; else it reads as zero
_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))  # of a Gaussian
_POINT_SIZE = 1e-6  # voxels are shrunk to this where that changes no weight, so that fewer are visited
_MAX_OBLIQUITY = 1e-9  # pixels for each voxel, by which a stack's axes may deviate and still count as aligned
_MIN_SEPARABLE_PIXELS = 100_000  # for a smaller stack, making the matrices takes longer than they save
_SUPPORT_TRIM = 1e-5  # voxels by which a profile is cut short, so that rounding adds no layer of zeros
_PARALLEL_TOLERANCE = 1e-7  # voxels for each pixel, within which two axes are parallel
_FACE_TOLERANCE = 1e-6  # voxels, within which a pixel's edge lies on a voxel's face


class SliceStack(NamedTuple):
    """One stack of slices, as the tables of kernels/slices.cu."""

    shape: Shape  # [slice, row, column]
    poses: np.ndarray
    band: np.ndarray
    gaussian: bool
    full_weight: float  # of a pixel that lies inside the volume
    # Interpolating between voxels blurs. The slice profile is narrowed to make up for that, but this variance is left
    # in the slice's plane.
    blur: np.ndarray


def _has_whole_voxels(to_volume: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """Return, for each axis of a stack, whether its pixels consist of whole voxels of the volume."""
    exact = np.zeros(3, bool)
    for axis, along in enumerate(np.abs(to_volume[0, :3, :3]).argmax(axis=0)):
        rows = to_volume[:, along]
        ends = rows[:, 3:] + 0.5 + rows[:, axis, None] * [-pixel[axis] / 2, pixel[axis] / 2, 1 + pixel[axis] / 2]
        obliquity = max(
            np.abs(np.delete(part, k, 1)).max() for part, k in ((rows[:, :3], axis), (to_volume[:, :3, axis], along))
        )
        exact[axis] = obliquity < _PARALLEL_TOLERANCE and np.abs(ends - ends.round()).max() < _FACE_TOLERANCE
    return exact


def slice_stack(volume: Shape, shape: Shape, to_volume: np.ndarray, thickness: float, gaussian: bool) -> SliceStack:
    """Compute the tables for a stack.

    `to_volume` has a 4 x 4 matrix for each slice, from the stack's indices to the volume's. A pixel is an average over
    its area and over the slice profile. The profile is a box of width `thickness`, in units of the slice spacing, or a
    Gaussian with that full width at half maximum.
    """
    numbers = np.arange(shape[0])
    to_scan = np.linalg.inv(to_volume)
    voxel = np.linalg.norm(to_scan[:, :3, :3], axis=2)
    pixel = np.array([thickness, 1.0, 1.0])  # along the scan's axes
    is_exact = _has_whole_voxels(to_volume, pixel) & [not gaussian, True, True]
    blur = np.where(is_exact, 0, voxel[0] ** 2 / 6)
    if thickness > 2 * voxel[0, 0]:
        thickness = pixel[0] = math.sqrt(thickness**2 - (8 * math.log(2) if gaussian else 12) * blur[0])
    voxel[:, is_exact] *= _POINT_SIZE
    radius = (voxel + pixel) / 2 - _SUPPORT_TRIM * np.minimum(pixel, 1)
    slope = 1 / np.minimum(voxel, pixel)
    areas = np.maximum(voxel[0], pixel)
    if gaussian:
        knots = np.sqrt(3 * (thickness / _FWHM_PER_SIGMA) ** 2 + voxel[:, 0] ** 2 / 4)
        radius[:, 0] = 2 * knots
        slope[:, 0] = 1 / knots
        areas[0] = 6 * knots[0]
    extent = np.einsum("sab,sb->sa", np.abs(to_volume[:, :3, :3]), radius)
    to_slice = to_scan[:, :3].copy()
    from_slice = to_volume[:, :3].copy()
    to_slice[:, 0, 3] -= numbers
    from_slice[:, :, 3] += numbers[:, None] * to_volume[:, :3, 0]
    counts = np.minimum(np.ceil(2 * extent), volume)
    poses = np.hstack([part.reshape(shape[0], -1) for part in (to_slice, from_slice, radius, slope, extent, counts)])

    typical_row = np.median(to_scan[:, 0], axis=0)
    corners = np.array([[*corner, 1] for corner in itertools.product(*((0, side) for side in volume))])
    half_thickness = np.abs((to_scan[:, 0] - typical_row) @ corners.T).max() + radius[:, 0].max()
    full_weight = areas.prod() * abs(np.linalg.det(to_volume[0]))
    return SliceStack(shape, poses, np.append(typical_row, half_thickness), gaussian, full_weight, blur[1:])


class _AlignedStack(NamedTuple):
    """A stack whose axes are parallel to the volume's, and whose slices have not moved against each other."""

    order: tuple[int, ...]  # for each axis of the stack, that of the volume
    sums: Separable  # the kernel's weights, in the volume's order of axes


def _profile_weights(offsets: np.ndarray, radius: float, slope: float, gaussian: bool) -> np.ndarray:
    """Evaluate the profile along one axis, as SlicePose::weight in kernels/slices.cu does."""
    rise = np.maximum((radius - np.abs(offsets)) * slope, 0)
    if gaussian:
        return rise**3 - 4 * np.maximum(rise - 1, 0) ** 3
    return np.minimum(rise, 1)


def _as_aligned(stack: SliceStack, volume: Shape) -> _AlignedStack | None:
    """Return the stack as a separable operator, if it is aligned. A CPU applies that several times as fast."""
    from scipy.sparse import csr_array

    to_stack = stack.poses[:, :12].reshape(-1, 3, 4).copy()
    to_stack[:, 0, 3] += np.arange(len(to_stack))
    order = np.abs(to_stack[0, :, :3]).argmax(axis=1)
    aligned = np.zeros((3, 4))
    aligned[range(3), order] = to_stack[0, range(3), order]
    aligned[:, 3] = to_stack[0, :, 3]
    if len(set(order)) < 3 or np.abs(to_stack - aligned).max() > _MAX_OBLIQUITY:
        return None
    radius, slope = stack.poses[0, 24:30].reshape(2, 3)
    matrices = {}
    for axis, along in enumerate(order):
        places = aligned[axis, along] * np.arange(volume[along]) + aligned[axis, 3]
        offsets = places - np.arange(stack.shape[axis])[:, None]
        matrices[along] = csr_array(_profile_weights(offsets, radius[axis], slope[axis], stack.gaussian and axis == 0))
    if not all(matrix.nnz for matrix in matrices.values()):
        return None
    return _AlignedStack(tuple(order.tolist()), Separable([matrices[along] for along in range(3)]))


class _DeviceTables(NamedTuple):
    """The constant data of one stack, on a device."""

    poses: Array
    band: Array
    is_covered: Array  # one for a pixel that lies inside the volume, else zero
    normalisation: Array  # that, divided by the pixel's total weight
    aligned: _AlignedStack | None


class ThickSlices(Composable):
    """The operator from a volume to the pixels of one or more stacks, concatenated in one vector.

    Its adjoint is exact, and both products are deterministic.
    """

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

    def _tables(self, backend: Backend, x: Array) -> list[_DeviceTables]:
        """Return the tables of each stack. x is any volume: only the sums of the weights are used."""

        def of(stack: SliceStack) -> _DeviceTables:
            poses = backend.array(stack.poses)
            unused, totals = backend.zeros((2, math.prod(stack.shape)))
            aligned = (
                None
                if backend.on_gpu or math.prod(stack.shape) < _MIN_SEPARABLE_PIXELS
                else _as_aligned(stack, self.domain_shape)
            )
            if aligned is None:
                self._sample(backend, stack, poses, unused, totals, x)
            else:
                sums = [aligned.sums.matrices[along].sum(axis=1) for along in aligned.order]
                totals = backend.array(np.einsum("i,j,k->ijk", *sums).ravel())
            is_covered = (totals > _MIN_COVERAGE * stack.full_weight).astype(backend.dtype)
            return _DeviceTables(
                poses, backend.array(stack.band), is_covered, is_covered / (totals + (1 - is_covered)), aligned
            )

        return self.on_device(backend, lambda: list(map(of, self.stacks)))

    def forward_into(self, backend: Backend, out: Array, x: Array) -> None:
        spares = self._parts(backend.scratch("slices", self.range_shape))
        for stack, tables, own, spare in zip(
            self.stacks, self._tables(backend, x), self._parts(out), spares, strict=True
        ):
            if tables.aligned is None:
                self._sample(backend, stack, tables.poses, own, spare, x)
                backend.kernels.multiply(own, own, tables.is_covered, own.size)
            else:
                order, sums = tables.aligned
                sums.forward_into(backend, spare, x)
                own.reshape(stack.shape)[...] = spare.reshape(sums.range_shape).transpose(order)
                backend.kernels.multiply(own, own, tables.normalisation, own.size)

    def adjoint_into(self, backend: Backend, out: Array, y: Array) -> None:
        spares = self._parts(backend.scratch("slices", self.range_shape))
        parts = zip(self.stacks, self._tables(backend, out), self._parts(y), spares, strict=True)
        for k, (stack, tables, own, shared) in enumerate(parts):
            backend.kernels.multiply(shared, own, tables.normalisation, own.size)
            if tables.aligned is None:
                sizes = (*stack.shape, *self.domain_shape[1:], out.size)
                backend.kernels.sample_slices_adjoint(
                    out, shared, tables.poses, tables.band, stack.gaussian, k > 0, *sizes
                )
            else:
                order, sums = tables.aligned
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
