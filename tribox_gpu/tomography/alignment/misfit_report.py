"""Whether the image explains the data, and if not, the likely cause."""

import math

import numpy as np

from ...diagnostics import format_indices, warn
from ...noise import noise_level
from ..analysis import Survey
from ..geometry import CircularGeometry, as_circular
from ..sinogram import Sinogram, used_views
from .consistency import Consistency, coarsened, smoothed

_UNEXPLAINED = 0.1  # of the data, beyond which an image of a consistent scan is called wrong
_CHECK_POSES = "so check the vectors: their order, their unit, and that a row's step leads to the next row as stored"


def _odd_views(found: Consistency) -> np.ndarray:
    misfits = np.sqrt(np.mean(found.residual.reshape(len(found.residual), -1) ** 2, axis=1))
    limit = max(4 * np.median(misfits), 0.04 * found.size, 5 * found.roughness)
    odd = misfits > max(limit, 0.3 * misfits.max())  # a bad view drags its neighbours along
    rest = math.sqrt(np.mean(misfits[~odd] ** 2))
    return np.flatnonzero(odd) if rest < misfits.max() / 8 else np.arange(0)  # else the whole scan is at fault


def _stripes(values: np.ndarray, geometry: CircularGeometry) -> np.ndarray:
    """Bins that stand out in nearly every view. A wire on the axis does too, and a thin tube on both sides of it."""
    if len(values) < 12 or geometry.bins < 12 or np.ptp(geometry.angles) < 1.4:
        return np.arange(0)
    values = values[:: len(values) // 64 + 1]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, ((0, 0), (2, 2)), mode="edge"), 5, axis=1)
    low, high = np.quantile(values - np.median(windows, axis=2), [0.1, 0.9], axis=0)
    steady = np.maximum(low, -high)
    least = max(0.02 * float(values.max()), 3 * noise_level(values))
    bins = np.flatnonzero(steady > least)
    mirrored = np.round(geometry.bins - 1 - 2 * geometry.offset - bins).astype(int)
    echoes = [steady[max(k - 2, 0) : max(k + 3, 0)].max(initial=0) for k in mirrored]
    return bins[np.array(echoes) < steady[bins] / 4]


def _likely_cause(data: Sinogram, geometry: CircularGeometry, found: Consistency) -> str:
    residual = found.residual.reshape(len(found.residual), -1)
    residual = residual[:, residual.any(axis=0)]
    if np.mean(residual.mean(axis=0) ** 2) > 0.7 * np.mean(residual**2):
        return (
            "All views have the same residual, so the beam may be uneven (give an image as --flat), or the offset wrong"
        )
    if np.mean(residual.mean(axis=1) ** 2) > 0.5 * np.mean(residual**2) and not geometry.parallel:
        return "Whole views are too bright or too dark, so the beam may have drifted (try --air-bins)"
    mass = data.values[used_views(data)].sum(axis=1)
    if math.isinf(geometry.source_distance) and mass.std() > 0.03 * abs(mass.mean()):
        return (
            "The views differ in mass, so the sample may be wider than the detector (truncation), "
            "or the beam drifted (try --air-bins)"
        )
    direction = "" if geometry.parallel else ", the direction of rotation, the distances"
    return f"Check the angles (their span, unit and order){direction} and the offset. Or the sample may have moved"


def report_scan(
    row: Survey, found: Consistency, binning: int, better_offset: float | None, unresolved_faults: list[str]
) -> None:
    """Warns of whatever no image could explain. `found` may be of a whole detector, of which that is one row.
    `unresolved_faults` name faults that are known, beside which no other is guessed at."""
    if unresolved_faults:
        if found.is_poor:
            warn(
                "poor_fit",
                f"no image fits this scan: the smallest misfit is {found.share:.0%} of the data, probably because "
                f"of {' and '.join(unresolved_faults)}",
                misfit=found.share,
            )
        return
    if row.extent.air:
        warn(
            "air_not_zero",
            f"air reads {row.extent.air:.3g}, not 0, at the detector's edges: --air-bins N subtracts that",
            level=row.extent.air,
        )
    stripes = _stripes(row.values, as_circular(row.geometry)) * binning
    if stripes.size:
        warn(
            "stripes",
            f"bin(s) {format_indices(stripes)} differ from their neighbours in every view, which makes ring "
            "artifacts: try --rings 11",
            bins=stripes.tolist(),
        )
    odd = found.views[_odd_views(found)]
    if better_offset is not None and not odd.size:
        warn(
            "offset_contradicted",
            f"the data put the offset at {better_offset:.1f}, but the given one is used: try --offset auto",
            offset=better_offset,
        )
    elif odd.size:
        warn(
            "outlier_views",
            f"view(s) {format_indices(odd)} do not fit the others: check their angles, or leave them out with --views",
            views=odd.tolist(),
        )
    elif found.is_poor:
        small = coarsened(row)
        cause = _likely_cause(small.data, small.geometry, found)
        warn(
            "poor_fit",
            f"no image fits this scan: the smallest misfit is {found.share:.0%} of the data. {cause}",
            misfit=found.share,
        )


def report_poses(found: Consistency, unresolved_faults: list[str]) -> None:
    """Likewise for a trajectory."""
    if (odd := found.views[_odd_views(found)]).size and not unresolved_faults:
        warn(
            "outlier_views",
            f"view(s) {format_indices(odd)} do not fit the others: check their vectors, or leave them out with --views",
            views=odd.tolist(),
        )
    elif found.is_poor:
        cause = f"probably because of {' and '.join(unresolved_faults)}" if unresolved_faults else _CHECK_POSES
        warn(
            "poor_fit",
            f"no image fits this scan: the smallest misfit is {found.share:.0%} of the data, {cause}",
            misfit=found.share,
        )


def check_image(row: Survey, residual: np.ndarray, scan: Consistency, converged: bool) -> str:
    """Words for the fit of an image whose projections are `residual` above the data."""
    data = row.data
    used = np.ones(residual.shape, bool) if data.weights is None else data.weights > 0
    misfit = math.sqrt(np.mean(residual[used] ** 2, dtype=np.float64))
    size = math.sqrt(np.mean(data.values[used] ** 2, dtype=np.float64))
    share = misfit / size if size else 0.0
    broad = smoothed(coarsened(Survey(Sinogram(residual, data.weights), row.geometry)).data.values)
    if converged and math.sqrt(np.mean(broad**2)) > max(_UNEXPLAINED * scan.size, 3 * scan.misfit, 3 * scan.roughness):
        warn(
            "large_residual",
            f"the image leaves {share:.0%} of the data unexplained: check the weight, the bounds and the image's size",
            misfit=share,
        )
    against_noise = f", {misfit / row.noise:.2g} times the noise" if row.noise > 1e-6 * size else ""
    return f"the residual is {share:.1%} of the data{against_noise}"
