"""A scan's smooth gain against other scans, and its slices that do not fit them."""

import functools

import numpy as np

from .reference import Reference
from .stack import Scan

_CELLS = 9  # along the scan's longest side, in each of which the gain is measured
_SMOOTHNESS = 0.45
_TERMS = 5  # the length over which it may change, as a share of that side; along each axis
_SPREAD = 0.3  # of its logarithm
_EVEN = 0.02  # likewise: below this it is one number
_BAD = 6.0
_LEAST_BAD = 0.15  # times a usual slice's squared misfit; as a share of the slice's brightness


def _smooth_terms(side: int, length: float) -> np.ndarray:
    """[index, term]: the leading eigenvectors of a Gaussian covariance, each times its deviation."""
    knots = np.linspace(0, side - 1, 24)

    def covariance(places: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * ((places[:, None] - knots) / length) ** 2)

    variances, vectors = (part[..., -_TERMS:] for part in np.linalg.eigh(covariance(knots)))
    return covariance(np.arange(side)) @ vectors / np.sqrt(variances.clip(1e-9))


def fit_gain(scan: Scan, reference: Reference) -> np.ndarray:
    """For each pixel, by Gaussian-process regression on its logarithm. Away from the other scans that levels off.

    It is one number unless a bias field predicts held-out cells better.
    """
    weights, predicted = reference.predict(scan)
    longest = scan.grid.lengths.max()
    weights *= scan.weights / scan.weights.max()
    measured = weights * scan.values
    predicted = weights * predicted
    if predicted.sum() < 0.5 * np.abs(predicted).sum():  # otherwise noise in the background would count as brightness
        measured = np.abs(measured)
        predicted = np.abs(predicted)
    one = np.ones((1, 1, 1), scan.values.dtype)
    if not measured.sum() > 0.05 * weights.sum() * np.abs(scan.values).mean() or not predicted.any():
        return one  # they share only background
    steps = np.maximum(longest / _CELLS / scan.grid.spacing, 1).astype(int)
    starts = [np.arange(0, side, step) for side, step in zip(scan.grid.shape, steps, strict=True)]

    def in_cells(values: np.ndarray) -> np.ndarray:
        for axis, own in enumerate(starts):
            values = np.add.reduceat(values, own, axis, np.float64)
        return values.ravel()

    ours = in_cells(measured)
    theirs = in_cells(predicted)
    used = (ours > 0) & (theirs > 0)
    level = ours.sum() / theirs.sum()
    ratios = np.log(ours[used] / theirs[used] / level)
    trust = np.minimum(ours / level, theirs)[used] ** 2
    trust /= np.average(trust, weights=trust)
    terms = list(map(_smooth_terms, scan.grid.shape, _SMOOTHNESS * longest / scan.grid.spacing))
    indices = np.indices(scan.grid.shape, sparse=True)
    mass = np.abs(predicted)
    centres = [np.rint(in_cells(mass * index)[used] / in_cells(mass)[used]).astype(int) for index in indices]
    columns = np.einsum("ca,cb,cd->cabd", *(own[at] for own, at in zip(terms, centres, strict=True)))
    columns = columns.reshape(len(ratios), -1)
    scatter = 0.05
    for _ in range(3):
        weighted = columns.T * trust
        to_shares = np.linalg.solve(weighted @ columns + (scatter / _SPREAD) ** 2 * np.eye(len(weighted)), weighted)
        shares = to_shares @ ratios
        scatter = max(2 * np.sqrt(np.average((ratios - columns @ shares) ** 2, weights=trust)), 0.01)
    leverages = np.einsum("ij,ji->i", columns, to_shares)
    held_out_errors = (ratios - columns @ shares) / (1 - leverages)  # of each cell, had it been left out of the fit
    predicts_better = trust @ held_out_errors**2 < trust @ ratios**2
    if not predicts_better or np.average((columns @ shares) ** 2, weights=trust) < _EVEN**2:
        return float(level) * one
    field = functools.reduce(lambda x, own: np.tensordot(x, own, (0, 1)), terms, shares.reshape((_TERMS,) * 3))
    return (level * np.exp(field)).astype(one.dtype)


def slice_weights(scan: Scan, reference: Reference) -> np.ndarray:
    """One for a slice that fits about as well as the rest. A misfit is expected to grow with the slopes."""
    weights, predicted, *slopes = reference.predict(scan, with_slopes=True)
    misfits = (weights * (scan.values - predicted) ** 2).sum(axis=(1, 2), dtype=np.float64)
    edges = (weights * sum(slope**2 for slope in slopes)).sum(axis=(1, 2), dtype=np.float64)
    levels = (weights * predicted**2).sum(axis=(1, 2), dtype=np.float64)
    pixels = (weights * 1).sum(axis=(1, 2), dtype=np.float64)
    judged = (pixels > 0.1 * pixels.max()) & (levels > 0.02 * levels.max())
    judged[[0, -1]] = False  # the other scans blur what lies beyond into these
    if judged.sum() < 5 or not edges.any():
        return np.ones(len(pixels))
    scores = misfits / (edges + pixels * edges.sum() / pixels.sum()).clip(1e-300)
    usual = np.median(scores[judged])
    is_bad = judged & (scores > _BAD * usual) & (misfits > _LEAST_BAD**2 * levels)
    return np.divide(usual, scores, out=np.ones(len(pixels)), where=is_bad) ** 2
