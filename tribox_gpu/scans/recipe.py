"""From a raw slice to an image, and what is worked out once for all slices of a scan."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import Array, open_backend
from ..backend.arrays import number
from ..errors import warn
from ..io.images import Image, read_image
from ..solvers.driver import solve
from ..solvers.result import Result
from ..tomography.fbp import fbp
from ..tomography.geometry import Geometry
from ..tomography.model import CtModel, resumed_weight
from ..tomography.offset import UndeterminedOffset, find_offset
from ..tomography.prepare import Sinogram, as_sinogram, bin_detector, line_integrals, select_views, suppress_rings
from ..tomography.projectors.projector import Projector
from .settings import Settings, as_slice, settings_from
from .source import RawSlice, Scan, open_scan


def _integrals(raw: RawSlice, s: Settings) -> Sinogram:
    if s.data == "integrals":
        return as_sinogram(raw.values)
    return line_integrals(raw.values, raw.flat, raw.dark, air_bins=s.air_bins, statistical=s.statistical)


def _reduce(data: Sinogram, geometry: Geometry, s: Settings) -> tuple[Sinogram, Geometry]:
    geometry = geometry.replace(offset=s.offset)
    if s.rings:
        data = suppress_rings(data, s.rings)
    if s.views is not None:
        data, geometry = select_views(
            data, geometry, as_slice(s.views, "views") if isinstance(s.views, str) else s.views
        )
    return bin_detector(data, geometry, s.bin)


def _with_offset(data: Sinogram, geometry: Geometry, s: Settings) -> Settings:
    if s.offset not in (None, "auto"):
        return s
    try:
        return s.replace(offset=round(find_offset(data, geometry), 3))
    except UndeterminedOffset as error:
        if s.offset == "auto":
            raise
        warn(f"{error}. Using --offset 0")
        return s.replace(offset=0.0)


def load_support(given: Any) -> Any:
    return read_image(Path(given)).values if isinstance(given, str) and given != "circle" else given


class Recipe:
    """Settings with a number for the offset, and the projector that goes with them. It can be sent to a worker."""

    def __init__(self, settings: Settings, geometry: Geometry) -> None:
        self.settings, self.geometry = settings, geometry
        self.offset = number(settings.offset, "offset")
        self.support = load_support(settings.support)
        reduced = _reduce(Sinogram(np.zeros(geometry.sinogram_shape, np.float32)), geometry, settings)[1]
        self.projector = Projector(reduced, settings.shape, settings.pixel_size, settings.engine)

    @cached_property
    def model(self) -> CtModel:
        return CtModel(self.projector, not self.settings.anisotropic, 0.0, self.settings.upper, self.support)

    @property
    def weight(self) -> float:
        return number(self.settings.weight, "weight")

    def prepare(self, raw: RawSlice) -> Sinogram:
        return _reduce(_integrals(raw, self.settings), self.geometry, self.settings)[0]

    def preview(self, data: Sinogram, device: str) -> Array:
        A = self.projector
        with open_backend(device, np.float32) as be:
            return fbp(Sinogram(be.array(data.values), data.weights), A.geometry, A.domain_shape, A.pixel_size)

    def solve(self, data: Sinogram, device: str, **options: Any) -> Result:
        s = self.settings
        if s.max_iter is not None:
            options["max_iter"] = s.max_iter
        problem = self.model.problem(data, self.weight)
        problem.wants_gap = False
        return solve(problem, s.method, tol=s.tol, device=device, **options)

    @property
    def shares_work(self) -> bool:
        """Whether slices gain from being solved together."""
        s = self.settings
        return s.engine == "native" and s.method == "auto" and not s.fbp

    def placed(self, values: np.ndarray, row_step: int = 1) -> Image:
        """A slice or a stack of them, centred on the axis. Rows of the detector are taken to be as wide as its bins."""
        size, (rows, columns) = self.projector.pixel_size, values.shape[-2:]
        thickness = row_step * self.geometry.bin_width / self.geometry.magnification
        axes = [[0, -size, 0, 0], [size, 0, 0, 0]]
        axes.insert(2 if values.ndim == 2 else 0, [0, 0, thickness, 0])
        corner = [-size * (columns - 1) / 2, size * (rows - 1) / 2, 0, 1]
        return Image(values, np.array([*axes, corner], float).T, self.settings.unit or "pixel")


def calibrate(scan: Scan, device: str, say: Callable[[str], None], checkpoint: Any = None) -> tuple[Recipe, int]:
    """Find the offset and the weight on the middle row, or on the next one tried that is sound. Returns that row."""
    failures = []
    for row in scan.middle_out():
        try:
            data = _integrals(scan.read(row), scan.settings)
            if len(scan.rows) > 1 and not np.ptp(data.values):
                raise ValueError(f"row {row} of {scan.label} is blank")
            break
        except ValueError as error:
            failures.append(error)
    else:
        raise failures[0]
    recipe = Recipe(_with_offset(data, scan.geometry, scan.settings), scan.geometry)
    s, A = recipe.settings, recipe.projector
    say(f"scan: {s.data}, {len(scan.rows)} row(s), {A.geometry}")
    say(f"image: {A.domain_shape[0]} x {A.domain_shape[1]}, pixel size {A.pixel_size:.7g} {s.unit}")
    say(f"offset: {s.offset:g} unbinned bins")
    engine = A.engine_on(open_backend(device, np.float32))
    recipe.settings = s = s.replace(shape=A.domain_shape, pixel_size=A.pixel_size, engine=engine)
    if not s.fbp:
        if s.weight == "auto":
            reduced = _reduce(data, scan.geometry, s)[0]
            recipe.settings = s.replace(
                weight=resumed_weight(checkpoint) or recipe.model.choose_weight(reduced, device)
            )
        say(f"weight: {recipe.settings.weight:.6g}")
    return recipe, row


def read_scan(path: Any, **settings: Any) -> tuple[Sinogram, Geometry]:
    """One prepared slice of a scanner's file, and its geometry: the arguments of `reconstruct_ct` and `fbp`.

    The keywords are the reading, geometry and preparation flags of `tribox ct`, so angles are in degrees.
    `rows` picks the detector row; the default is the middle one.
    """
    with open_scan(path, settings_from(settings)) as scan:
        data = _integrals(scan.read(scan.middle_out()[0]), scan.settings)
        return _reduce(data, scan.geometry, _with_offset(data, scan.geometry, scan.settings))
