"""The MR rows: measured images that are degraded as a scanner would, and real thick-slice stacks."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from scipy.fft import dct, idct
from scipy.ndimage import affine_transform, gaussian_filter1d, zoom

import tribox_gpu as tb
from tribox_gpu.io.images import Image, read_image, write_image

from .left_out import SUBJECTS, Subject, prediction_db
from .table import Case, Trial

_BORDER = 8  # voxels at each face, which are not scored
_USUAL_TV_WEIGHT = 0.003  # of the mean brightness

Degradation = Callable[[np.ndarray, int, int], np.ndarray]  # of an image, along an axis, by a factor


def band_limited(image: np.ndarray, axis: int, factor: int) -> np.ndarray:
    """The middle of k-space, with mirrored edges."""
    kept = np.take(dct(image, axis=axis), range(image.shape[axis] // factor), axis)
    return np.abs(idct(kept, axis=axis)) / factor


def box_slices(image: np.ndarray, axis: int, factor: int) -> np.ndarray:
    shape = list(image.shape)
    shape[axis : axis + 1] = [-1, factor]
    return image.reshape(shape).mean(axis + 1)


def gaussian_slices(image: np.ndarray, axis: int, factor: int) -> np.ndarray:
    """Their full width at half maximum is their spacing."""
    smooth = gaussian_filter1d(image, factor / 2.355, axis)
    below = np.take(smooth, range((factor - 1) // 2, image.shape[axis], factor), axis)
    above = np.take(smooth, range(factor // 2, image.shape[axis], factor), axis)
    return (below + above) / 2


def _head(data: Path) -> np.ndarray:
    """The middle 128 voxels along each axis."""
    values = read_image(data / "mri/chris_t1.nii.gz").values
    return values[tuple(slice(side // 2 - 64, side // 2 + 64) for side in values.shape)]


def _coil_images(data: Path) -> np.ndarray:
    """The root sum of squares of a fully sampled slice."""
    kspace = scipy.io.loadmat(data / "kspace/demo_brain_data.mat")["dcoil_full"]
    coils = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (0, 1)), axes=(0, 1)), (0, 1))
    return np.linalg.norm(coils, axis=2)


def _abdomen(data: Path) -> np.ndarray:
    return read_image(data / "dicom/examples_overlay.dcm").values


def _degraded(
    source: Callable[[Path], np.ndarray], degrade: Degradation, factors: tuple[int, ...], shared: Path, folder: Path
) -> Trial:
    truth = source(shared / "data").astype(np.float32)
    coarse = truth
    for axis, factor in enumerate(factors):
        if factor > 1:
            coarse = degrade(coarse, axis, factor)
    write_image(folder / "coarse.nii", Image(coarse, np.diag([*factors, 1, 1][:4]).astype(float)))
    inside = (slice(_BORDER, -_BORDER),) * truth.ndim

    def score(output: Path) -> float:
        return tb.snr_db(truth[inside], read_image(output).values[inside])

    cubic = zoom(coarse, factors, order=3, mode="reflect", grid_mode=True)
    command = ["sr", folder / "coarse.nii", "--factor", ",".join(map(str, factors))]
    usual_weight = _USUAL_TV_WEIGHT * float(coarse.mean())
    return Trial(command, ".nii", score, tb.snr_db(truth[inside], cubic[inside]), "--tv-weight", usual_weight)


def _cubic_at_one_millimetre(stack: Image) -> tuple[np.ndarray, np.ndarray]:
    """The volume and its affine."""
    assert stack.affine is not None
    steps = 1 / np.linalg.norm(stack.affine[:3, :3], axis=0)
    shape = np.ceil(np.array(stack.values.shape) / steps).astype(int)
    to_stack = np.diag([*steps, 1])
    to_stack[:3, 3] = (np.array(stack.values.shape) - 1 - (shape - 1) * steps) / 2
    volume = affine_transform(stack.values.astype(np.float32), to_stack, output_shape=tuple(shape), mode="nearest")
    return volume, stack.affine @ to_stack


def _real_stacks(subject: Subject, count: int, shared: Path, folder: Path) -> Trial:
    """A volume from the subject's first `count` stacks predicts another stack."""
    data = shared / "data/thick-slices"
    stacks = [data / name for name in subject.stacks[:count]]
    left_out = read_image(data / subject.left_out)

    def score(output: Path) -> float:
        volume = read_image(output)
        assert volume.affine is not None
        return prediction_db(volume.values, volume.affine, left_out, subject)

    command = ["sr", *stacks, "--voxel-size", 1]
    if subject.mask and count > 1:
        command += ["--mask", data / subject.mask]
    first = read_image(stacks[0])
    simple_score = prediction_db(*_cubic_at_one_millimetre(first), left_out, subject)
    return Trial(command, ".nii", score, simple_score, "--tv-weight", _USUAL_TV_WEIGHT * float(first.values.mean()))


def _degraded_case(
    name: str,
    source: Callable[[Path], np.ndarray],
    degrade: Degradation,
    factors: tuple[int, ...],
    allowance: float = 0.0,
) -> Case:
    return Case(f"MR: {name}", "SNR, dB", "Cubic", partial(_degraded, source, degrade, factors), allowance=allowance)


def _real_case(name: str, count: int, allowance: float = 0.0) -> Case:
    stacks = "one stack" if count == 1 else f"{count} stacks"
    prepare = partial(_real_stacks, SUBJECTS[name], count)
    return Case(f"MR: {name}, {stacks}", "Left out, dB", "Cubic", prepare, allowance=allowance)


CASES = [
    _degraded_case("head, half of k-space", _head, band_limited, (2, 2, 1)),
    _degraded_case("head, box slices", _head, box_slices, (1, 4, 1)),
    _degraded_case("head, Gaussian slices", _head, gaussian_slices, (4, 1, 1)),
    _degraded_case("8-coil brain slice, half of k-space", _coil_images, band_limited, (2, 2)),
    _degraded_case("abdomen slice, half of k-space", _abdomen, band_limited, (2, 2), allowance=0.2),
    _real_case("prostate 0000", 1),
    _real_case("prostate 0001", 1, allowance=0.1),
    _real_case("fetus", 1, allowance=0.1),
    _real_case("prostate 0000", 2),
    _real_case("prostate 0001", 2),
    _real_case("fetus", 2),
]
