"""read_scan: from a file to the arguments of a reconstruction."""

from collections.abc import Iterable
from typing import Any

from ..tomography import Geometry, Sinogram, rows_of
from ..tomography.preparation import straightened
from ..tomography.survey import sample_rows
from .calibration import align
from .knowledge import with_fits
from .settings import Settings, settings_from
from .source import open_scan
from .volumes.calibration import align_volume, straighten_values
from .volumes.views import gather


def _curve(s: Settings, rows: Iterable[Sinogram], geometry: Geometry) -> float:
    return with_fits(Settings(hardening=s.hardening), rows, geometry, lambda line: None).curve


def read_scan(path: Any, **settings: Any) -> tuple[Sinogram, Geometry]:
    """One prepared slice of a scanner's file, and its geometry: the arguments of `reconstruct_ct` and `fbp`.

    The keywords are the reading, geometry and preparation flags of `tribox ct`, so angles are in degrees.
    `rows` picks the detector row; the default is the middle one. It repairs and warns as the command does.
    A cone comes whole, or with the rows asked for, and straightened if its axis leans.
    """
    with open_scan(path, settings_from(settings)) as scan:
        if not scan.settings.is_volume:
            aligned = align(scan, scan.middle_out()[:1])
            return straightened(aligned.data, _curve(scan.settings, [aligned.data], aligned.geometry)), aligned.geometry
        data = gather(scan).data
        geometry = align_volume(scan, data).geometry
        straighten_values(data, _curve(scan.settings, sample_rows(data, geometry), geometry.plane()))
        if scan.rows == scan.read_rows:
            return data, geometry
        first = min(scan.rows.start // scan.settings.bin, geometry.rows - 1)
        rows = range(first, min(-(-scan.rows.stop // scan.settings.bin), geometry.rows))
        return rows_of(data, rows), geometry.cropped(rows)
