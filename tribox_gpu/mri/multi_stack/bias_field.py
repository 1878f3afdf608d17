"""Bias field correction of a stack against the others, and the rejection of outlying slices."""

import functools

import numpy as np

from .reference import Reference
from .stack import MrStack

_CELLS = 9  # along the stack's longest side; the gain is measured in each
_CORRELATION_LENGTH = 0.45  # of the bias field, as a fraction of that side
_TERMS = 5  # basis functions along each axis
_PRIOR_DEVIATION = 0.3  # of the field's logarithm
_MIN_DEVIATION = 0.02  # a field that varies less is replaced by one gain
_OUTLIER_FACTOR = 6.0  # times the median slice's score
_MIN_OUTLIER_MISFIT = 0.15  # RMS, as a fraction of the slice's brightness
_KNOTS = 24  # on which the covariance is decomposed; several for each basis function
_MIN_SHARED_BRIGHTNESS = 0.05  # of the stack's mean: a darker overlap is background
_FIRST_SCATTER = 0.05  # of the cells' log ratios about the field. It is then estimated again, in a few passes.
_MIN_SCATTER = 0.01
_SCATTER_PASSES = 3
_MIN_OVERLAP = 0.1  # of the best slice's overlap, for a slice to be judged
_MIN_ENERGY = 0.02  # likewise, of the brightest slice's sum of squares
_MIN_JUDGED_SLICES = 5  # for their median to mean anything


def _smooth_terms(side: int, length: float) -> np.ndarray:
    """Return the basis [index, term]: the leading eigenvectors of a Gaussian covariance, each times its deviation."""
    knots = np.linspace(0, side - 1, _KNOTS)

    def covariance(places: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * ((places[:, None] - knots) / length) ** 2)

    variances, vectors = (part[..., -_TERMS:] for part in np.linalg.eigh(covariance(knots)))
    return covariance(np.arange(side)) @ vectors / np.sqrt(variances.clip(1e-9))


def fit_gain(scan: MrStack, reference: Reference) -> np.ndarray:
    """Return the stack's gain at each pixel, by Gaussian process regression on its logarithm.

    The gain levels off away from the other stacks. It is a single number unless a bias field predicts held-out cells
    better.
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
    if not measured.sum() > _MIN_SHARED_BRIGHTNESS * weights.sum() * np.abs(scan.values).mean() or not predicted.any():
        return one  # they share only background
    steps = np.maximum(longest / _CELLS / scan.grid.spacing, 1).astype(int)
    starts = [np.arange(0, side, step) for side, step in zip(scan.grid.shape, steps, strict=True)]

    def in_cells(values: np.ndarray) -> np.ndarray:
        for axis, own in enumerate(starts):
            values = np.add.reduceat(values, own, axis, np.float64)
        return values.ravel()

    measured_sums = in_cells(measured)
    predicted_sums = in_cells(predicted)
    used = (measured_sums > 0) & (predicted_sums > 0)
    level = measured_sums.sum() / predicted_sums.sum()
    ratios = np.log(measured_sums[used] / predicted_sums[used] / level)
    precision = np.minimum(measured_sums / level, predicted_sums)[used] ** 2
    precision /= np.average(precision, weights=precision)
    terms = list(map(_smooth_terms, scan.grid.shape, _CORRELATION_LENGTH * longest / scan.grid.spacing))
    indices = np.indices(scan.grid.shape, sparse=True)
    mass = np.abs(predicted)
    centres = [np.rint(in_cells(mass * index)[used] / in_cells(mass)[used]).astype(int) for index in indices]
    columns = np.einsum("ca,cb,cd->cabd", *(own[at] for own, at in zip(terms, centres, strict=True)))
    columns = columns.reshape(len(ratios), -1)
    scatter = _FIRST_SCATTER
    for _ in range(_SCATTER_PASSES):
        weighted = columns.T * precision
        to_coefficients = np.linalg.solve(
            weighted @ columns + (scatter / _PRIOR_DEVIATION) ** 2 * np.eye(len(weighted)), weighted
        )
        coefficients = to_coefficients @ ratios
        scatter = max(2 * np.sqrt(np.average((ratios - columns @ coefficients) ** 2, weights=precision)), _MIN_SCATTER)
    leverages = np.einsum("ij,ji->i", columns, to_coefficients)
    held_out_errors = (ratios - columns @ coefficients) / (
        1 - leverages
    )  # of each cell, had it been left out of the fit
    predicts_better = precision @ held_out_errors**2 < precision @ ratios**2
    if not predicts_better or np.average((columns @ coefficients) ** 2, weights=precision) < _MIN_DEVIATION**2:
        return float(level) * one
    field = functools.reduce(lambda x, own: np.tensordot(x, own, (0, 1)), terms, coefficients.reshape((_TERMS,) * 3))
    return (level * np.exp(field)).astype(one.dtype)


def slice_weights(scan: MrStack, reference: Reference) -> np.ndarray:
    """Return a weight for each slice: one if it fits about as well as the rest, and less for an outlier.

    The misfit is measured against the image gradients, since it is expected to grow with them.
    """
    weights, predicted, *slopes = reference.predict(scan, with_slopes=True)
    misfits = (weights * (scan.values - predicted) ** 2).sum(axis=(1, 2), dtype=np.float64)
    edges = (weights * sum(slope**2 for slope in slopes)).sum(axis=(1, 2), dtype=np.float64)
    levels = (weights * predicted**2).sum(axis=(1, 2), dtype=np.float64)
    pixels = weights.sum(axis=(1, 2), dtype=np.float64)
    judged = (pixels > _MIN_OVERLAP * pixels.max()) & (levels > _MIN_ENERGY * levels.max())
    judged[[0, -1]] = False  # the other scans blur what lies beyond into these
    if judged.sum() < _MIN_JUDGED_SLICES or not edges.any():
        return np.ones(len(pixels))
    scores = misfits / (edges + pixels * edges.sum() / pixels.sum()).clip(1e-300)
    median_score = np.median(scores[judged])
    is_outlier = judged & (scores > _OUTLIER_FACTOR * median_score) & (misfits > _MIN_OUTLIER_MISFIT**2 * levels)
    return np.divide(median_score, scores, out=np.ones(len(pixels)), where=is_outlier) ** 2
