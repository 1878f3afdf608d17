"""RTK's filters on our arrays. RTK turns about y, and counts detector rows upwards."""

from pathlib import Path
from typing import Any

import itk
import numpy as np
from itk import RTK

import tribox_gpu as tb

IMAGE = itk.Image[itk.F, 3]


def _image(values: np.ndarray, spacing: list[float], centred: int) -> Any:
    image = itk.image_from_array(np.ascontiguousarray(values, np.float32))
    image.SetSpacing(spacing)
    image.SetOrigin([-(side - 1) / 2 * spacing[k] * (k < centred) for k, side in enumerate(values.shape[::-1])])
    return image


class Rtk:
    """Each method returns a filter that is ready, so that only `run` is timed. Voxels are one unit wide."""

    def __init__(self, geometry: tb.ConeBeam | tb.Trajectory, size: int, threads: int, folder: Path) -> None:
        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
        self.cone = geometry
        self.blank = np.zeros((size,) * 3)
        self.folder = folder
        self.geometry = RTK.ThreeDCircularProjectionGeometry.New()
        point = itk.Point[itk.D, 3]
        vector = itk.Vector[itk.D, 3]
        for source, centre, along, down in geometry.vectors.reshape(-1, 4, 3)[..., [0, 2, 1]] * [1, 1, -1]:
            steps = (along / geometry.bin_width, -down / geometry.row_height)
            self.geometry.AddProjection(point(source), point(centre), *map(vector, steps))

    def _volume(self, x: np.ndarray) -> Any:
        return _image(x[::-1].transpose(1, 0, 2), [1.0, 1.0, 1.0], 3)

    def _views(self, y: np.ndarray) -> Any:
        return _image(y[:, ::-1], [self.cone.bin_width, self.cone.row_height, 1.0], 2)

    def _filter(self, kind: Any, first: Any, second: Any) -> Any:
        made = kind.New()
        made.SetInput(0, first)
        made.SetInput(1, second)
        made.SetGeometry(self.geometry)
        return made

    def forward(self, x: np.ndarray) -> Any:
        blank = self._views(np.zeros(self.cone.sinogram_shape))
        return self._filter(RTK.JosephForwardProjectionImageFilter[IMAGE, IMAGE], blank, self._volume(x))

    def back(self, y: np.ndarray) -> Any:
        return self._filter(RTK.JosephBackProjectionImageFilter[IMAGE, IMAGE], self._volume(self.blank), self._views(y))

    def fdk(self, y: np.ndarray) -> Any:
        return self._filter(RTK.FDKConeBeamReconstructionFilter[IMAGE], self._volume(self.blank), self._views(y))

    def admm(self, y: np.ndarray, alpha: float, beta: float, outer: int, inner: int) -> Any:
        """With its default back projection, which is not matched but several times faster than Joseph's."""
        self._readers = []  # its iterative filters want images that come from files
        for name, image in (("start.mha", self._volume(self.blank)), ("views.mha", self._views(y))):
            itk.imwrite(image, str(self.folder / name))
            self._readers.append(itk.ImageFileReader[IMAGE].New(FileName=str(self.folder / name)))
        kind = RTK.ADMMTotalVariationConeBeamReconstructionFilter.values()[0]
        made = self._filter(kind, *(reader.GetOutput() for reader in self._readers))
        made.SetAlpha(alpha)
        made.SetBeta(beta)
        made.SetAL_iterations(outer)
        made.SetCG_iterations(inner)
        made.SetDisableDisplacedDetectorFilter(True)
        return made


def run(made: Any) -> np.ndarray:
    made.Update()
    return itk.array_from_image(made.GetOutput())


def as_volume(values: np.ndarray) -> np.ndarray:
    return values.transpose(1, 0, 2)[::-1]
