"""How a scan's pixels lie against the voxels of the result, and which axis runs across its slices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...backend import Shape
from ...backend.arrays import count, number

PROFILES = ("box", "gaussian")
THICK = 1.25  # times the size of a pixel in the plane: a slice that is thicker makes the scan a stack of 2D images
SAME_SIZE = 1e-3  # relative difference between voxel sizes that only come from the rounding in headers
_MAX_THICKNESS = 100  # times the largest spacing of the pixels; a thicker slice is a mistake of units


def require_profile(profile: str) -> None:
    """Raise ValueError unless it is a known slice profile."""
    if profile not in PROFILES:
        raise ValueError(f"profile must be {' or '.join(PROFILES)}, not {profile!r}")


def checked_thickness(thickness: float, spacing: Sequence[float]) -> float:
    """Return a validated slice thickness."""
    thickness = number(thickness, "thickness", above=0)
    if not max(spacing) / _MAX_THICKNESS**2 < thickness < max(spacing) * _MAX_THICKNESS:
        raise ValueError(
            f"a slice thickness of {thickness:g} does not fit a spacing of {max(spacing):g}: check its unit"
        )
    return thickness


def checked_slice_axis(axis: int) -> int:
    """Return the axis as 0, 1 or 2. It may be given counting from the end."""
    if count(axis, "slice_axis", at_least=-3) > 2:
        raise ValueError(f"slice_axis must be 0, 1 or 2, not {axis}")
    return int(axis) % 3


@dataclass(frozen=True)
class Acquisition:
    """A scan, as seen from the grid of the result. Each sequence has one entry for each axis.

    Attributes
    ----------
    shape
        Of the result.
    steps
        The size of a voxel of the result, in pixels of the scan.
    origins
        The centre of the result's first voxel, in indices of the scan.
    spacing
        The size of a pixel of the scan, in any unit of length.
    slice_axis
        The axis that runs across the slices. None stands for the last of those with the largest spacing.
    thickness
        Of a slice, in the unit of `spacing`. None stands for the spacing of the slices.
    gaussian
        Whether the slice profile is a Gaussian, with `thickness` as its full width at half maximum. Else it is a box.
    """

    shape: Shape
    steps: Sequence[float]
    origins: Sequence[float]
    spacing: Sequence[float]
    slice_axis: int | None = None
    thickness: float | None = None
    gaussian: bool = False

    def centres(self, axis: int) -> np.ndarray:
        """Return the centres of the result's voxels along an axis, in indices of the scan."""
        return self.origins[axis] + self.steps[axis] * np.arange(self.shape[axis])

    @property
    def voxel_size(self) -> list[float]:
        """The voxel size of the result."""
        return [size * step for size, step in zip(self.spacing, self.steps, strict=True)]

    @property
    def finer_axes(self) -> list[int]:
        """The axes along which the result has smaller voxels than the scan."""
        return [axis for axis, step in enumerate(self.steps) if step < 1 - SAME_SIZE]

    @property
    def coarser_axes(self) -> list[int]:
        """The axes along which the result has larger voxels than the scan."""
        return [axis for axis, step in enumerate(self.steps) if step > 1 + SAME_SIZE]

    @property
    def _normal_axis(self) -> int:
        if self.slice_axis is not None:
            return self.slice_axis
        return len(self.spacing) - 1 - int(np.argmax(self.spacing[::-1]))

    def profile_width(self, axis: int) -> float:
        """Return the thickness of a slice, in slice spacings."""
        if self.thickness is None or axis != self._normal_axis:
            return 1.0
        return self.thickness / self.spacing[axis]

    @property
    def profile_axis(self) -> int | None:
        """The axis along which a slice profile is undone, if any.

        That is the slice axis, if the slices are thick and the result's voxels are thinner. A volume that is refined
        along one axis alone is taken for a stack of slices whatever its header says.
        """
        if len(self.shape) < 3 or 1 in self.shape:
            return None
        axis = self._normal_axis
        width = max(self.profile_width(axis), 1.0)
        pixel = np.delete(self.spacing, axis).max()
        is_thick = width * self.spacing[axis] > THICK * pixel
        is_refined = self.steps[axis] < (1 - SAME_SIZE) * width
        if is_thick and is_refined and axis not in self.coarser_axes:
            return axis
        if len(self.finer_axes) == 1 and not is_thick:
            return self.finer_axes[0]
        return None

    @property
    def band_limited_axes(self) -> list[int]:
        """The axes that are refined, and have no slice profile."""
        return [axis for axis in self.finer_axes if axis != self.profile_axis]


def on_result_grid(mask: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """Return, for each voxel of the result, the value of the scan's nearest pixel."""
    for axis in range(mask.ndim):
        mask = np.take(mask, np.floor(acquisition.centres(axis) + 0.5).astype(int), axis, mode="clip")
    return mask
