"""Rigid registration of whole stacks and of their slices, by Gauss-Newton steps on the misfit against a reference.

A move is six parameters, all of them lengths: a translation, and a rotation vector times the region's typical radius.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .reference import Reference, Region
from .stack import MrStack

_MAX_STEPS = 20  # Gauss-Newton steps at one level
_CONVERGED_STEP = 0.02  # voxels
_MAX_STEP = 1.5  # voxels; the linearisation holds no further
_OUTLIER = 2.5  # RMS residuals, at which a pixel's weight is halved
_CORRELATED_PIXELS = 15.0  # neighbours, whose residuals hold as much information as one
_MIN_PIXELS = 150  # ten independent ones, for six parameters
_MAX_PIXELS = 40_000  # that are sampled for a whole stack
_BAND_ROWS = 8  # in each band that is held out
_START_ROTATION = math.radians(22)  # about each axis, for the other starts of the search
_CLEARLY_BETTER = 0.8  # of the squared misfit, for another start to be taken
_STACK_PRIOR = 0.5  # the standard deviation of a stack's move, in radii of the region
_SLICE_PRIOR = 0.7  # that of a slice's move, in slice thicknesses

Fold = tuple[MrStack, MrStack]  # a stack with only the pixels that are fitted, and with only those that are held out
Misfit = Callable[[MrStack, Reference], float]


class Fit(NamedTuple):
    """A registered stack, its misfit, and the number of pixels that were compared."""

    scan: MrStack
    misfit: float  # as a fraction of the variance of what is compared; infinite if too little is
    pixels: float


def as_matrices(moves: np.ndarray, region: Region) -> np.ndarray:
    """Convert moves, of shape (n, 6), to 4 x 4 matrices."""
    from scipy.spatial.transform import Rotation

    centre, radius = region.ball
    matrices = np.tile(np.eye(4), (len(moves), 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(moves[:, 3:] / radius).as_matrix()
    matrices[:, :3, 3] = centre + moves[:, :3] - matrices[:, :3, :3] @ centre
    return matrices


def as_moves(matrices: np.ndarray, region: Region) -> np.ndarray:
    """Convert 4 x 4 matrices to moves."""
    from scipy.spatial.transform import Rotation

    centre, radius = region.ball
    shifts = matrices[:, :3, :3] @ centre + matrices[:, :3, 3] - centre
    return np.hstack([shifts, radius * Rotation.from_matrix(matrices[:, :3, :3]).as_rotvec()])


class _Linearised:
    """The pixels that are compared, in the order of their slices, and their Jacobian `columns` for a move."""

    def __init__(self, scan: MrStack, reference: Reference, most: int | None = None) -> None:
        weights, predicted, *slopes = reference.predict(scan, with_slopes=True)
        used = np.nonzero(weights)
        centre, radius = reference.region.ball
        if most and used[0].size > most:
            some = np.sort(np.random.default_rng(0).choice(used[0].size, most, replace=False))
            used = tuple(index[some] for index in used)
        self.slices = used[0]
        self.weights = weights[used].astype(np.float64)
        self.measured = scan.values[used].astype(np.float64)
        self.predicted = predicted[used].astype(np.float64)
        to_space = (scan.motion @ scan.grid.affine)[:, :3]
        self.places = (sum(to_space[used[0], :, k] * index[:, None] for k, index in enumerate(used)) - centre) / radius
        self.places += to_space[used[0], :, 3] / radius
        gradient = np.stack([slope[used] for slope in slopes], axis=1) @ np.linalg.inv(reference.grid.affine)[:3, :3]
        self.columns = np.hstack([gradient, np.cross(self.places, gradient)])

    def bias_columns(self) -> np.ndarray:
        """Return the Jacobian for a bias field that is quadratic in space."""
        terms = np.column_stack([np.ones(len(self.places)), self.places - self.places.mean(axis=0)])
        pairs = np.array(list(itertools.combinations_with_replacement(range(4), 2)))
        return self.predicted[:, None] * terms[:, pairs[:, 0]] * terms[:, pairs[:, 1]]

    def residual_by_slices(self) -> np.ndarray:
        """Return the residual after the best gain for each slice."""
        products = np.bincount(self.slices, self.weights * self.predicted * self.measured)
        squares = np.bincount(self.slices, self.weights * self.predicted**2)
        gains = products / squares.clip(1e-300)
        return self.measured - gains[self.slices] * self.predicted

    def misfit(self, residual: np.ndarray) -> float:
        """Return the mean squared residual, as a fraction of the variance."""
        variance = np.cov(self.measured, aweights=self.weights, ddof=0)
        return float(np.average(residual**2, weights=self.weights) / variance) if variance else math.inf

    def precision(self, residual: np.ndarray) -> np.ndarray:
        """Return robust (Cauchy) weights: one over each residual's variance."""
        typical = max(np.average(residual**2, weights=self.weights), 1e-8 * np.mean(self.measured**2))
        return self.weights / (typical + (residual / _OUTLIER) ** 2) / _CORRELATED_PIXELS


def _least_squares(columns: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = columns.T * weights
    return np.linalg.lstsq(weighted @ columns, weighted @ target, rcond=1e-10)[0]


def _step(
    columns: np.ndarray, residual: np.ndarray, precision: np.ndarray, current_move: np.ndarray, prior_deviation: float
) -> np.ndarray:
    """Return the maximum a posteriori move under a Gaussian prior.

    Columns after the sixth are fitted too, and dropped.
    """
    weighted = columns.T * precision
    prior = (np.arange(columns.shape[1]) < 6) / prior_deviation**2
    gradient = weighted @ residual - prior * np.pad(current_move, (0, prior.size - 6))
    curvature = weighted @ columns + np.diag(prior)
    scales = 1 / np.sqrt(np.diag(curvature).clip(1e-300))
    return (scales * np.linalg.lstsq(curvature * np.outer(scales, scales), scales * gradient, rcond=1e-10)[0])[:6]


def _limited(moves: np.ndarray, longest: float) -> np.ndarray:
    return moves * longest / np.maximum(np.linalg.norm(moves, axis=-1, keepdims=True), longest)


def fit_whole(scan: MrStack, reference: Reference, steps: int = _MAX_STEPS) -> Fit:
    """Register a stack as a whole. It must be at the reference's resolution."""
    region = reference.region
    for done in range(steps + 1):
        linearised = _Linearised(scan, reference, _MAX_PIXELS)
        if linearised.weights.sum() < _MIN_PIXELS or not math.isfinite(linearised.misfit(linearised.measured)):
            return Fit(scan, math.inf, 0)
        bias_columns = linearised.bias_columns()
        gains = _least_squares(bias_columns, linearised.measured, linearised.weights)
        residual = linearised.measured - bias_columns @ gains
        if done == steps:
            break
        columns = np.hstack([gains[0] * linearised.columns, bias_columns])
        current_move = as_moves(scan.motion[:1], region)[0]
        move = _step(columns, residual, linearised.precision(residual), current_move, _STACK_PRIOR * region.ball[1])
        if np.linalg.norm(move) < _CONVERGED_STEP * reference.size:
            break
        scan = scan.moved(as_matrices(_limited(move, _MAX_STEP * reference.size)[None], region))
    return Fit(scan, linearised.misfit(residual), linearised.weights.sum())


def with_motion_of(scan: MrStack, other: MrStack) -> MrStack:
    """Return the stack, with the motion of the other's first slice."""
    return replace(scan, motion=np.repeat(other.motion[:1], len(scan.motion), axis=0))


def find_motion(scan: MrStack, references: Sequence[Reference], from_rotations: bool = True) -> MrStack:
    """Register a stack as a whole, from coarse to fine.

    The coarsest level may also start from rotations about each axis, and the best of those goes on to the next.
    """
    region = references[0].region
    rotations = np.hstack([np.zeros((7, 3)), np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])])
    starts = [scan.moved(matrix) for matrix in as_matrices(_START_ROTATION * region.ball[1] * rotations, region)]
    starts = starts if from_rotations else [scan]
    for level, reference in enumerate(references):
        coarse = reference.at_same_resolution(scan, across_slices=True)
        plain, *others = (fit_whole(with_motion_of(coarse, start), reference) for start in starts)
        alternative = min(
            (fit for fit in others if fit.pixels > plain.pixels / 2), key=lambda fit: fit.misfit, default=plain
        )
        best = alternative if alternative.misfit < _CLEARLY_BETTER * plain.misfit else plain
        starts = [plain.scan, alternative.scan] if level == 0 and alternative is not plain else [best.scan]
    return with_motion_of(scan, best.scan)


def fit_slices(scan: MrStack, reference: Reference, whole: np.ndarray, groups: np.ndarray, steps: int) -> MrStack:
    """Register the slices. Those of one group move together, and all are drawn towards the motion `whole`."""
    region = reference.region
    prior_deviation = _SLICE_PRIOR * scan.thickness
    for _ in range(steps):
        linearised = _Linearised(scan, reference)
        if linearised.weights.sum() < _MIN_PIXELS:
            break
        residual = linearised.residual_by_slices()
        current_move = as_moves(scan.motion @ np.linalg.inv(whole), region)
        moves = np.zeros((len(groups), 6))
        columns = np.column_stack([linearised.columns, linearised.predicted])
        precision = linearised.precision(residual)
        for group in np.unique(groups):
            own = groups[linearised.slices] == group
            members = groups == group
            moves[members] = _step(
                columns[own], residual[own], precision[own], current_move[members].mean(axis=0), prior_deviation
            )
        scan = scan.moved(as_matrices(_limited(moves, _MAX_STEP * reference.size), region))
    return scan


def _folds(scan: MrStack, is_first: np.ndarray) -> list[Fold]:
    first = replace(scan, weights=scan.weights * is_first)
    second = replace(scan, weights=scan.weights * ~is_first)
    return [(first, second), (second, first)]


def folds_of_slices(scan: MrStack) -> list[Fold]:
    """Return the folds that test a whole stack's motion.

    Every other pair of slices is held out, so odd and even ones alike.
    """
    is_first = np.arange(len(scan.motion)) // 2 % 2 == 0
    if is_first.all():
        return _folds_of_rows(scan)
    return _folds(scan, is_first[:, None, None])


def _folds_of_rows(scan: MrStack) -> list[Fold]:
    """Return the same for a stack with too few slices. Every other band of rows is held out."""
    is_first = np.arange(scan.grid.shape[1]) // _BAND_ROWS % 2 == 0
    return _folds(scan, is_first[:, None])


def folds_of_halves(scan: MrStack, reference: Reference) -> list[Fold]:
    """Return the folds that test each slice's motion. Its left, right, upper or lower half is held out.

    A rigid motion holds in both halves. One that only imitates a deformation, a bias field or noise does not.
    """
    weights = reference.predict(scan)[0]
    folds = []
    for other_axes in ((0, 1), (0, 2)):
        counts = weights.sum(axis=other_axes)
        is_first = np.cumsum(counts) <= counts.sum() / 2
        folds += _folds(scan, np.expand_dims(is_first, other_axes))
    return folds


def held_out_ratio(
    folds: Sequence[Fold], reference: Reference, fit: Callable[[MrStack], MrStack], misfit: Misfit
) -> float:
    """Return the misfit of held-out pixels with a fitted motion, over their misfit without it."""
    with_motion = 0.0
    without_motion = 0.0
    for fitted, held_out in folds:
        with_motion += misfit(replace(held_out, motion=fit(fitted).motion), reference)
        without_motion += misfit(held_out, reference)
    if math.isinf(with_motion) or not without_motion:
        return math.inf
    return with_motion / without_motion


def stack_misfit(scan: MrStack, reference: Reference) -> float:
    """Return the misfit after the best smooth gain, as a fraction of the variance.

    It is infinite if too little overlaps.
    """
    return fit_whole(scan, reference, steps=0).misfit


def slice_misfit(scan: MrStack, reference: Reference) -> float:
    """Return the same after the best gain for each slice."""
    linearised = _Linearised(scan, reference)
    if linearised.weights.sum() < _MIN_PIXELS / 2:
        return math.inf
    return linearised.misfit(linearised.residual_by_slices())
