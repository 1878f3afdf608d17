"""Self-supervised super-resolution across thick slices, after SMORE (Zhao and others, IEEE TMI 40, 2021).

A stack is sharp in its plane, so it holds its own training pairs. Each in-plane axis is degraded by the slice profile,
and a network learns the error that cubic interpolation then makes. That correction is applied across the real slices.
Arrays here have the axes [slice, row, column].
"""

import math
from dataclasses import dataclass

import numpy as np

from ...backend import Array, Backend, open_backend
from ...models.parameter_selection import SEED
from ...noise import image_noise
from ...operators.interpolation import along_axis, cubic_matrix, voxel_mean_matrix
from ...operators.resample import profile_matrix
from . import network

_SLICE_REACH = 2  # slices on each side of a patch's middle
_PIXEL_REACH = 3  # likewise, in the plane
_PATCH_PIXELS_PER_SLICE = 4  # in one slice spacing; finer pixels are skipped, so that a patch keeps its width
_MAX_SUBSLICES = 6  # that the network predicts in each slice; finer voxels are interpolated
_OFFSETS = 4  # positions of the simulated slices, within one slice spacing
_MAX_PATCHES = 240_000  # that the network is trained on
_MAX_TRAINING_VOXELS = 2**22  # that the patches are drawn from
_AGREEMENT_ORDER = 4  # of the differences that single out what alternates from slice to slice
_WHOLLY_KNOWN = 0.999  # of a simulated slice's profile that lies on measured pixels


@dataclass(frozen=True)
class Slices:
    """The geometry of a stack."""

    pixels_apart: tuple[float, float]  # the spacing of the slices, in rows and in columns
    width: float  # of the profile, in slice spacings
    gaussian: bool

    def simulated_count(self, length: int, axis: int, offset: float = 0.0) -> int:
        """Return how many slices fit along an in-plane axis of that length. The offset is in slice spacings."""
        return int(length / self.pixels_apart[axis - 1] - offset)

    def simulate(self, volume: np.ndarray, axis: int, offset: float = 0.0) -> np.ndarray:
        """Simulate thick slices along an in-plane axis."""
        spacing = self.pixels_apart[axis - 1]
        count = self.simulated_count(volume.shape[axis], axis, offset)
        centres = spacing * (np.arange(count) + 0.5 + offset) - 0.5
        profile = profile_matrix(centres, volume.shape[axis], self.width * spacing, self.gaussian)
        return along_axis(profile.toarray().astype(np.float32), volume, axis)

    def stride(self, axis: int) -> int:
        """Return the stride between the pixels of a patch along that in-plane axis."""
        return max(round(self.pixels_apart[axis - 1] / _PATCH_PIXELS_PER_SLICE), 1)


def _subslice_centres(count: int, subslices: int) -> np.ndarray:
    return (np.arange(count * subslices) + 0.5) / subslices - 0.5


def _padded(backend: Backend, volume: Array, stride: int) -> Array:
    """Mirror the edges, so that each voxel has a patch in the plane of the first two axes."""
    for axis, reach in enumerate((_SLICE_REACH, _PIXEL_REACH * stride)):
        indices = np.pad(np.arange(volume.shape[axis]), reach, mode="symmetric")
        volume = backend.xp.take(volume, backend.array(indices, np.int64), axis)
    return volume


def _pairs_along(
    host: Backend,
    volume: np.ndarray,
    known: np.ndarray,
    axis: int,
    offset: float,
    slices: Slices,
    subslices: int,
    noise: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return patches [sample, slice, pixel] of slices simulated along one axis, and their corrections."""
    other_axis = 3 - axis
    order = (axis, other_axis, 0)
    thick = slices.simulate(volume, axis, offset).transpose(order)
    is_known = slices.simulate(known, axis, offset).transpose(order) > _WHOLLY_KNOWN
    candidates = np.flatnonzero(is_known & (thick != 0))
    thick = thick + noise * rng.standard_normal(thick.shape, np.float32)  # simulating averaged the real noise away

    spacing = slices.pixels_apart[axis - 1]
    centres = _subslice_centres(len(thick), subslices)
    means = voxel_mean_matrix(spacing * (centres + 0.5 + offset) - 0.5, volume.shape[axis], spacing / subslices)
    truth = along_axis(host.array(means), volume, axis).transpose(order)
    cubic = along_axis(host.array(cubic_matrix(centres, len(thick))), thick, 0)
    corrections = (truth - cubic).reshape(len(thick), subslices, *thick.shape[1:])

    chosen = rng.choice(candidates, min(_MAX_PATCHES // (2 * _OFFSETS), candidates.size), replace=False)
    slice_index, pixel_index, plane_index = np.unravel_index(chosen, thick.shape)
    stride = slices.stride(other_axis)
    window = (2 * _SLICE_REACH + 1, 2 * _PIXEL_REACH * stride + 1)
    patches = np.lib.stride_tricks.sliding_window_view(_padded(host, thick, stride), window, (0, 1))[..., ::stride]
    return patches[slice_index, pixel_index, plane_index], corrections[slice_index, :, pixel_index, plane_index]


def _train(volume: np.ndarray, known: np.ndarray, slices: Slices, subslices: int) -> list[np.ndarray] | None:
    """Return the trained layers, or None if there is nothing to learn from."""
    rng = np.random.default_rng(SEED)
    noise = image_noise(volume * known, order=1)
    some = slice(None, None, math.ceil(volume.size / _MAX_TRAINING_VOXELS))
    with open_backend("cpu", np.float32) as host, host.small_matrices():
        pairs = [
            _pairs_along(host, volume[some], known[some], axis, offset / _OFFSETS, slices, subslices, noise, rng)
            for axis in (1, 2)
            for offset in range(_OFFSETS)
        ]
        patches, corrections = map(np.concatenate, zip(*pairs, strict=True))
        mirrored = rng.random(len(patches)) < 0.5
        patches[mirrored] = patches[mirrored, ::-1]
        corrections[mirrored] = corrections[mirrored, ::-1]
        mirrored = rng.random(len(patches)) < 0.5
        patches[mirrored] = patches[mirrored, :, ::-1]

        inputs = patches.reshape(-1, math.prod(patches.shape[1:]))
        inputs -= inputs.mean(axis=1, keepdims=True)
        if not inputs.any() or not corrections.any():
            return None
        layers = network.train(inputs, corrections, rng)
    layers[0] -= layers[0].mean(axis=0)  # which takes the mean off each patch
    return layers


def _agreement(volume: np.ndarray, known: np.ndarray, slices: Slices) -> float:
    """Return the fraction of the slice-to-slice variation that the anatomy accounts for, from 0 to 1.

    With simulated slices along an in-plane axis as well, anatomy alternates about as much along both axes. What the
    real slices have beyond that is motion or artefact, and must not be sharpened.
    """
    from scipy.ndimage import minimum_filter

    energies = np.zeros(2)  # in the plane, and across the slices
    for axis in (1, 2):
        thick = slices.simulate(volume, axis)
        order = min(_AGREEMENT_ORDER, len(thick) - 1)
        is_known = slices.simulate(known, axis) > _WHOLLY_KNOWN
        is_known = minimum_filter(is_known, order + 1, axes=(0, axis))
        for index, direction in enumerate((axis, 0)):
            differences = np.diff(thick, order, direction)
            middles = np.arange(differences.shape[direction]) + (order + 1) // 2
            differences = differences[np.take(is_known, middles, direction)]
            energies[index] += np.mean(differences**2, dtype=np.float64) if differences.size else 0.0
    in_plane, across = energies
    return float(in_plane / across) if across > in_plane else 1.0


def _correction(backend: Backend, volume: Array, layers: list[Array], slices: Slices) -> Array:
    """Return the correction [subslice, row, column].

    It is the mean of the network's outputs along the rows and along the columns.
    """
    subslices = layers[-1].shape[1]
    total = backend.zeros((len(volume), subslices, *volume.shape[1:]))
    for axis in (1, 2):
        stride = slices.stride(axis)
        transposed = backend.xp.moveaxis(volume, axis, 1)
        padded = _padded(backend, transposed, stride)
        sums = backend.xp.moveaxis(total, axis + 1, 2)
        patches = backend.zeros((2 * _SLICE_REACH + 1, 2 * _PIXEL_REACH + 1, *transposed.shape[1:]))
        for index in range(len(volume)):
            neighbours = padded[index : index + len(patches)]
            for pixel in range(patches.shape[1]):
                patches[:, pixel] = neighbours[:, pixel * stride : pixel * stride + transposed.shape[1]]
            answers = network.predict(layers, patches.reshape(len(layers[0]), -1).T)
            sums[index] += answers.T.reshape(sums.shape[1:]) / 2
    return total.reshape(-1, *volume.shape[1:])


def refine_across_slices(
    backend: Backend, volume: np.ndarray, known: np.ndarray, slices: Slices, centres: np.ndarray, step: float
) -> tuple[Array, float]:
    """Thin slices from thick ones.

    The network is trained on the host, so that every device gets the same one, and is applied on the device.

    Parameters
    ----------
    backend
        The device and dtype of the result.
    volume, known
        The stack, with its gaps filled, and where it was measured.
    slices
        Its geometry.
    centres, step
        The positions and the spacing of the thin slices, in slices of the stack.

    Returns
    -------
    refined
        The thin slices.
    agreement
        The fraction of the learnt correction that was applied. It is zero if the stack is too small to learn from.
    """
    on_device = backend.array(volume)
    refined = along_axis(backend.array(cubic_matrix(centres, len(volume))), on_device, 0)
    patch_slices = 2 * _SLICE_REACH + 1
    counts = [slices.simulated_count(volume.shape[axis], axis, offset=1) for axis in (1, 2)]
    if len(volume) <= _SLICE_REACH or min(counts) < patch_slices or not np.ptp(volume):
        return refined, 0.0

    subslices = min(round(1 / step), round(max(slices.pixels_apart)), _MAX_SUBSLICES)
    subslices = max(subslices, 2 if step < 0.999 else 1)
    normalised = (volume / np.abs(volume).max()).astype(np.float32)
    is_known = known.astype(np.float32)
    layers = _train(normalised, is_known, slices, subslices)
    if layers is None:
        return refined, 0.0
    agreement = _agreement(normalised, is_known, slices)
    correction = _correction(backend, on_device, [backend.array(layer) for layer in layers], slices)
    to_centres = cubic_matrix((centres + 0.5) * subslices - 0.5, len(correction))
    refined += along_axis(backend.array(agreement * to_centres), correction, 0)
    return refined, agreement
