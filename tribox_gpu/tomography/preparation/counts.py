"""From detector counts to line integrals. Every step runs on NumPy or CuPy arrays."""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import TypeAlias

import numpy as np

from ...backend import Array, Shape, backend_for
from ...backend.arrays import count, real_array, to_host
from ...backend.tensors import takes_tensors
from ...errors import warn
from ..sinogram import Sinogram, as_sinogram
from . import repairs
from .by_rows import by_rows

Field: TypeAlias = Array | float | None


def _frames(frames: Array | float, bins: int, name: str) -> np.ndarray:
    """A flat or dark field, as [frame, bin]."""
    frames = np.atleast_1d(to_host(real_array(frames, name, finite=False)))
    if frames.size > 1 and (frames.ndim > 2 or frames.shape[-1] != bins):
        raise ValueError(f"{name} has shape {frames.shape}, but ({bins},) or (frames, {bins}) is expected")
    return frames.reshape(-1, frames.shape[-1])


def _fields(counts: Array, flat: Field, dark: Field, repair: bool) -> tuple[np.ndarray | None, np.ndarray]:
    """The open beam above the dark level, and that level."""
    darks = _frames(0.0 if dark is None else dark, counts.shape[1], "the dark field").astype(counts.dtype)
    if repair and len(darks) > 1:
        darks = repairs.without_frame_zingers(darks, to_host(counts), "dark")
    background = darks.mean(axis=0)
    if flat is None:
        return None, background
    flats = _frames(flat, counts.shape[1], "the flat field").astype(counts.dtype)
    if repair:
        flats = repairs.without_frame_zingers(repairs.without_blank_frames(flats, background), to_host(counts), "flat")
    return flats.mean(axis=0) - background, background


def _row_reader(field: Field, shape: Shape, name: str) -> Callable[[int], Field]:
    if field is None or not (isinstance(field, Sequence) or np.ndim(field)):
        return lambda row: field
    frames = real_array(field, f"the {name} field", finite=False)
    if frames.ndim > 3 or frames.shape[-2:] != shape[1:]:
        raise ValueError(f"the {name} field has shape {frames.shape}, but {shape[1:]} or a stack of such is expected")
    return lambda row: frames[..., row, :]


def _air_level(xp: ModuleType, signal: Array, good: Array, width: int) -> Array:
    """For each view, the mean over the edges that see air. An edge in shadow is left out."""
    sums = [xp.where(good[:, edge], signal[:, edge], 0).sum(axis=1) for edge in (slice(width), slice(-width, None))]
    counts = [good[:, edge].sum(axis=1).astype(signal.dtype) for edge in (slice(width), slice(-width, None))]
    left, right = (total / xp.maximum(n, 1) for total, n in zip(sums, counts, strict=True))
    brighter = xp.maximum(left, right)
    return xp.where(xp.minimum(left, right) > 0.9 * brighter, (left + right) / 2, brighter)[:, None]


def edge_width(bins: int, air_bins: int | None = None) -> int:
    width = max(bins // 40, 1) if air_bins is None else count(air_bins, "air_bins")
    if 2 * width > bins:
        raise ValueError(f"air_bins is {width} on each side, but the detector has only {bins} bins")
    return width


def _roughly_normalised(transmission: np.ndarray, good: np.ndarray, unscaled: bool) -> np.ndarray:
    """Line integrals to look for zingers in. Those would upset the level at the edges, so that comes afterwards."""
    if unscaled:
        transmission = transmission / np.quantile(transmission, 0.95, axis=1, keepdims=True, method="lower").clip(1e-30)
    return -np.log(np.where(good, transmission, 1))


def checked_integrals(values: np.ndarray, air_bins: int | None, repair: bool) -> Sinogram:
    """A file's line integrals. With `air_bins` each view's level at the detector's edges is subtracted."""
    good = repairs.sound_integrals(values) if repair else np.ones(values.shape, bool)
    values = as_sinogram(np.where(good, values, 0)).values
    if air_bins is not None:
        lowest = values.min()  # so that the exponential neither overflows nor vanishes in air
        air = _air_level(np, np.exp(lowest - values), good, edge_width(values.shape[1], air_bins))
        good &= air > 0
        values = np.where(good, values - lowest + np.log(np.where(air > 0, air, 1)), 0)
    return Sinogram(values, None if good.all() else good.astype(values.dtype))


@takes_tensors
def line_integrals(
    counts: Array,
    flat: Field = None,
    dark: Field = None,
    *,
    air_bins: int | None = None,
    statistical: bool = False,
    repair: bool = True,
) -> Sinogram:
    """-log((counts - dark) / (flat - dark)) for `counts[view, bin]`, or row by row for `counts[view, row, bin]`.

    `flat` and `dark` are numbers, views, or stacks of views. Without a flat field, or with `air_bins`, each view is
    divided by its level in that many bins at the detector's edges (default: a fortieth of them). Counts that are not
    above the dark level, and dead pixels, are masked with a warning. `statistical` weights each value by its count,
    its inverse variance, scaled to a mean of one. `repair` leaves out NaN, zingers, blank flat frames and views taken
    with the beam off, and says so.
    """
    counts = real_array(counts, "the scan", finite=not repair)
    if counts.ndim == 3:
        flats, darks = _row_reader(flat, counts.shape, "flat"), _row_reader(dark, counts.shape, "dark")
        if air_bins is not None:
            edge_width(counts.shape[2], air_bins)
        one_row = partial(line_integrals, air_bins=air_bins, statistical=statistical, repair=repair)
        return by_rows(counts, lambda row: one_row(counts[:, row], flats(row), darks(row)))
    if counts.ndim != 2:
        raise ValueError(f"the counts must be (views, bins) or (views, rows, bins), but have shape {counts.shape}")
    views, bins = counts.shape
    with backend_for(counts) as be:
        xp = be.xp
        sound = repairs.finite_values(to_host(counts)) if repair else np.ones(counts.shape, bool)
        counts = xp.where(be.array(sound, bool), counts, 0)
        beam, background = _fields(counts, flat, dark, repair)
        signal = counts - be.array(background)
        good = signal > 0
        if views >= 16:  # a pixel that is stuck while its neighbours vary
            stuck = counts.max(axis=0) == counts.min(axis=0)
            good[:, 1:-1] &= ~(stuck[1:-1] & ~stuck[:-2] & ~stuck[2:])
        transmission = signal
        if beam is not None:
            alive = np.isfinite(beam) & (beam > 0)
            good &= be.array(alive, bool)
            transmission = signal / be.array(np.where(alive, beam, 1))
        if repair:
            sound[repairs.views_without_beam(to_host(transmission))] = False
            usable = sound & to_host(good)
            sound &= ~repairs.zingers(_roughly_normalised(to_host(transmission), usable, beam is None), usable)
        repaired = sound.size - int(sound.sum())
        good &= be.array(sound, bool)
        if flat is None or air_bins is not None:
            width = edge_width(bins, air_bins)
            air = _air_level(xp, transmission, good, width)
            good &= air > 0
            transmission = transmission / xp.where(air > 0, air, 1)
        masked = good.size - int(good.sum())
        if masked == good.size:
            raise ValueError("no count is above the dark level: are these counts, and are flat and dark swapped?")
        if masked > repaired:
            warn(f"{masked - repaired} of {good.size} counts are not positive or come from dead pixels, and are masked")
        values = -xp.log(xp.where(good, transmission, 1))
        weights = xp.where(good, signal, 0) if statistical else good.astype(be.dtype)
        if statistical:
            weights *= (good.size - masked) / float(weights.sum(dtype=np.float64))
        return Sinogram(values, weights if masked or statistical else None)
