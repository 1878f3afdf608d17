"""read_scan: from a file to the arguments of a reconstruction."""

from typing import Any

from ..tomography import Geometry, Sinogram, rows_of
from ..tomography.preparation import straightened
from ..tomography.priors import Knowledge, fit_prior
from ..tomography.survey import Survey
from .calibration import align
from .settings import Settings, settings_from
from .source import open_scan
from .volumes.calibration import align_volume, straighten_values
from .volumes.views import gather


def _curve(s: Settings, data: Sinogram, geometry: Geometry) -> float:
    return fit_prior(Survey(data, geometry), Knowledge(hardening=s.hardening)).hardening or 0.0


def read_scan(path: Any, **settings: Any) -> tuple[Sinogram, Geometry]:
    """One prepared slice of a scanner's file, and its geometry: the arguments of `reconstruct_ct` and `fbp`.

    The keywords are the reading, geometry and preparation flags of `tribox ct`, so angles are in degrees.
    `rows` picks the detector row; the default is the middle one. It repairs and warns as the command does.
    A cone comes whole, or with the rows asked for, and straightened if its axis leans.
    """
    with open_scan(path, settings_from(settings)) as scan:
        if not scan.settings.is_volume:
            aligned = align(scan, scan.middle_out()[:1])
            return straightened(aligned.data, _curve(scan.settings, aligned.data, aligned.geometry)), aligned.geometry
        data = gather(scan).data
        geometry = align_volume(scan, data).geometry
        straighten_values(data, _curve(scan.settings, data, geometry))
        if scan.rows == scan.read_rows:
            return data, geometry
        first = min(scan.rows.start // scan.settings.bin, geometry.rows - 1)
        rows = range(first, min(-(-scan.rows.stop // scan.settings.bin), geometry.rows))
        return rows_of(data, rows), geometry.cropped(rows)
