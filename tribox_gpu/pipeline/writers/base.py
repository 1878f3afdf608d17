"""What a run asks of its output, and the plainest one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Protocol, TypedDict

import numpy as np

from ...backend import Shape
from ...io.images import Image, write_image

_LARGEST_FILE = 2**30  # bytes
ONE_SOLVE = (
    "--checkpoint is for one slice (--rows N), or a volume that is solved whole, on this machine and into one file; "
    "a .zarr output resumes by itself"
)


class Notes(TypedDict, total=False):
    """On a finished slice."""

    input: str
    device: str
    converged: bool
    iterations: int
    warnings: list[str]


class Manifest(TypedDict):
    asked: dict[str, object]
    resolved: dict[str, object]  # what the data settled
    calibration: tuple[int, str]  # the row that did, and the digest of its input


@dataclass(frozen=True)
class Placement:
    """Slices are centred on the axis, which is z and points up."""

    pixel_size: float
    slice_step: float
    first_height: float
    unit: str
    skipped: float = 0.0  # how many of these slices the whole scan has before the first

    def __call__(self, values: np.ndarray) -> Image:
        """Of one slice, or of all."""
        size = self.pixel_size
        rows, columns = values.shape[-2:]
        axes = [[0, -size, 0, 0], [size, 0, 0, 0]]
        axes.insert(2 if values.ndim == 2 else 0, [0, 0, self.slice_step, 0])
        corner = [-size * (columns - 1) / 2, size * (rows - 1) / 2, self.first_height, 1]
        return Image(values, np.array([*axes, corner], float).T, self.unit)


class Output(Protocol):
    """Slices go by their names. The defaults are for an output that keeps no books, and so cannot be resumed."""

    path: Path
    stored_name: str  # of its kind, in a store's manifest, so it must never change
    resumes: bool = False

    def require_room(self, shape: Shape) -> None:
        return None

    def manifest(self) -> Manifest | None:
        """That of an earlier run, which this one is to finish."""
        return None

    def begin(self, manifest: Manifest) -> None:
        return None

    def finished(self, name: int) -> Notes | None:
        """The notes on a slice, if it is there and whole."""
        return None

    def open_images(self, place: Placement, shape: Shape, names: range) -> None: ...
    def read(self, name: int) -> np.ndarray: ...

    def put(self, images: Mapping[int, np.ndarray], notes: Notes) -> None:
        """They may still be in use on return, until the next call or `finish`."""

    def finish(self) -> None:
        """After the last slice of a run."""
        return None


class OneFile(Output):
    """It is written when all slices are done."""

    stored_name = "OneFile"

    def __init__(self, path: Path) -> None:
        self.path = path

    def require_room(self, shape: Shape) -> None:
        if shape[0] > 1 and 4 * math.prod(shape) > _LARGEST_FILE:
            raise ValueError(f"a volume of shape {shape} is too large for one file: use -o NAME.zarr, or choose --rows")

    def open_images(self, place: Placement, shape: Shape, names: range) -> None:
        self._place = place
        self._shape = shape
        self._names = names

    @cached_property
    def _images(self) -> np.ndarray:
        """Made at first use, when a solve no longer needs the memory."""
        return np.full((len(self._names), *self._shape), np.nan, np.float32)

    def put(self, images: Mapping[int, np.ndarray], notes: Notes) -> None:
        for name, image in images.items():
            self._images[self._names.index(name)] = image

    def read(self, name: int) -> np.ndarray:
        return self._images[self._names.index(name)]

    def finish(self) -> None:
        write_image(self.path, self._place(self._images if len(self._names) > 1 else self._images[0]))
