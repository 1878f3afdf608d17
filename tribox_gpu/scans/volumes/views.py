"""All the views of a scan, prepared and binned as they are read."""

import hashlib
import math
import shutil
import tempfile
from dataclasses import dataclass

import numpy as np

from ...backend import Shape, open_backend
from ...io.guards import InputError
from ...tomography import ConeBeam, FanBeam, Panel, ParallelBeam, ParallelRows, Sinogram, fill_in, mean_over
from ...tomography.preparation import each_row
from ..recipe import integrals, reduce, reduced_geometry
from ..settings import Settings
from ..source import RawSlice, Scan

_SHARE_OF_MEMORY = 0.1  # beyond which an array goes into a temporary file


@dataclass(frozen=True)
class Views:
    data: Sinogram  # with its masked values filled in
    digest: str  # of what was read


def unbinned_panel(scan: Scan, s: Settings) -> Panel:
    """With all views, and the offsets and angles that the settings have so far."""
    row, rows = scan.geometry_with("none" if s.angle_fix == "auto" else s.angle_fix), scan.read_rows
    row = row.replace(offset=s.offset if isinstance(s.offset, float) else 0.0)
    height = (s.row_height or row.bin_width) * abs(rows.step)
    if isinstance(row, ParallelBeam):
        return ParallelRows.of(row, len(rows), height)
    assert isinstance(row, FanBeam)
    lengths = (row.bin_width, height, row.source_origin, row.origin_detector)
    return ConeBeam([0], row.bins, len(rows), *lengths, row.offset, s.row_offset or 0.0).with_angles(row.angles)


def panel(scan: Scan, s: Settings) -> Panel:
    """That of the prepared views."""
    return reduced_geometry(unbinned_panel(scan, s), s)


def _room_for(shape: Shape, scan: Scan) -> np.ndarray:
    size = 4 * math.prod(shape)
    if size < _SHARE_OF_MEMORY * open_backend("cpu", np.float32).free_memory():
        return np.zeros(shape, np.float32)
    if size > shutil.disk_usage(folder := tempfile.gettempdir()).free:
        raise OSError(f"the prepared views need {size / 1e9:.3g} GB, which {folder} lacks: set TMPDIR, or use --bin")
    file = scan.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    return np.asarray(np.memmap(file, np.float32, "w+", shape=shape))


def _mean(group: list[Sinogram | None], shape: Shape) -> Sinogram:
    values = np.stack([np.zeros(shape, np.float32) if data is None else data.values for data in group])
    if all(data is not None and data.weights is None for data in group):
        return mean_over(Sinogram(values), 0)
    weights = np.zeros_like(values)
    for k, data in enumerate(group):
        if data is not None:
            weights[k] = 1 if data.weights is None else data.weights
    return mean_over(Sinogram(values, weights), 0)


def gather(scan: Scan) -> Views:
    """Only a band of rows is ever held unbinned."""
    s, geometry, digest = scan.settings.replace(offset=0.0), panel(scan, scan.settings), hashlib.sha256()
    if s.beam == "cone" and scan.rows.step != 1:
        raise InputError("--rows can have no step for a cone: use --bin, or a larger --pixel-size")
    scan.expect_all_rows()

    def prepared(raw: RawSlice) -> Sinogram:
        digest.update(raw.digest().encode())
        return reduce(integrals(raw, s), scan.geometry, s)[0]

    values, weights, group = _room_for(geometry.sinogram_shape, scan), None, []
    for k, data in enumerate(each_row(scan.read_rows[: geometry.rows * s.bin], scan.read, prepared)):
        group.append(data)
        if len(group) < s.bin:
            continue
        row, group = _mean(group, values[:, 0].shape), []
        values[:, k // s.bin] = row.values
        if row.weights is not None and weights is None:
            (weights := _room_for(values.shape, scan)).fill(1)
        if row.weights is not None and weights is not None:
            weights[:, k // s.bin] = row.weights
    fill_in(values, weights, geometry.angles)
    return Views(Sinogram(values, weights), digest.hexdigest())
