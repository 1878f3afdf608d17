"""Rigid motion of whole scans and of their slices, by Gauss-Newton steps on the misfit against other scans.

A move has six numbers, all lengths: a shift, and a turn times the region's typical radius.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .reference import Reference, Region
from .stack import Scan

_MOST_STEPS = 20
_SETTLED = 0.02
_LONGEST_STEP = 1.5  # the last two in voxels
_OUTLIER = 2.5  # typical misfits, at which a pixel counts half
_PIXELS_ALIKE = 15.0  # neighbours, whose misfits tell as much as one
_FEWEST_PIXELS = 150
_MOST_PIXELS = 40_000
_BAND_ROWS = 8
_OTHER_STARTS = math.radians(22)
_CLEARLY_BETTER = 0.8  # of the squared misfit, for another start to be taken
_SCAN_SPREAD = 0.5
_SLICE_SPREAD = 0.7  # of moves: in the region's radii, and in slice thicknesses

Fold = tuple[Scan, Scan]  # a stack with only the pixels that are fitted, and with only those that are held out
Misfit = Callable[[Scan, Reference], float]


class Fit(NamedTuple):
    scan: Scan
    misfit: float  # as a share of the variance of what is compared; infinite if that is too little
    pixels: float


def as_matrices(moves: np.ndarray, region: Region) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    centre, radius = region.ball
    matrices = np.tile(np.eye(4), (len(moves), 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(moves[:, 3:] / radius).as_matrix()
    matrices[:, :3, 3] = centre + moves[:, :3] - matrices[:, :3, :3] @ centre
    return matrices


def as_moves(matrices: np.ndarray, region: Region) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    centre, radius = region.ball
    shifts = matrices[:, :3, :3] @ centre + matrices[:, :3, 3] - centre
    return np.hstack([shifts, radius * Rotation.from_matrix(matrices[:, :3, :3]).as_rotvec()])


class _Linearised:
    """The pixels that are compared, in the order of their slices, and how a move would change them."""

    def __init__(self, scan: Scan, reference: Reference, most: int | None = None) -> None:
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

    def shadings(self) -> np.ndarray:
        """Columns for a gain that is quadratic in space."""
        terms = np.column_stack([np.ones(len(self.places)), self.places - self.places.mean(axis=0)])
        pairs = np.array(list(itertools.combinations_with_replacement(range(4), 2)))
        return self.predicted[:, None] * terms[:, pairs[:, 0]] * terms[:, pairs[:, 1]]

    def residual_by_slices(self) -> np.ndarray:
        """After the best gain for each slice."""
        products = np.bincount(self.slices, self.weights * self.predicted * self.measured)
        squares = np.bincount(self.slices, self.weights * self.predicted**2)
        gains = products / squares.clip(1e-300)
        return self.measured - gains[self.slices] * self.predicted

    def misfit(self, residual: np.ndarray) -> float:
        variance = np.cov(self.measured, aweights=self.weights, ddof=0)
        return float(np.average(residual**2, weights=self.weights) / variance) if variance else math.inf

    def trust(self, residual: np.ndarray) -> np.ndarray:
        """One over each residual's variance."""
        typical = max(np.average(residual**2, weights=self.weights), 1e-8 * np.mean(self.measured**2))
        return self.weights / (typical + (residual / _OUTLIER) ** 2) / _PIXELS_ALIKE


def _least_squares(columns: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = columns.T * weights
    return np.linalg.lstsq(weighted @ columns, weighted @ target, rcond=1e-10)[0]


def _step(
    columns: np.ndarray, residual: np.ndarray, trust: np.ndarray, so_far: np.ndarray, spread: float
) -> np.ndarray:
    """The likeliest move, if moves have that spread. The columns after the sixth are fitted too, and dropped."""
    weighted = columns.T * trust
    prior = (np.arange(columns.shape[1]) < 6) / spread**2
    pull = weighted @ residual - prior * np.pad(so_far, (0, prior.size - 6))
    curvature = weighted @ columns + np.diag(prior)
    scales = 1 / np.sqrt(np.diag(curvature).clip(1e-300))
    return (scales * np.linalg.lstsq(curvature * np.outer(scales, scales), scales * pull, rcond=1e-10)[0])[:6]


def _limited(moves: np.ndarray, longest: float) -> np.ndarray:
    return moves * longest / np.maximum(np.linalg.norm(moves, axis=-1, keepdims=True), longest)


def fit_whole(scan: Scan, reference: Reference, steps: int = _MOST_STEPS) -> Fit:
    """`scan` is alike the reference."""
    region = reference.region
    for done in range(steps + 1):
        now = _Linearised(scan, reference, _MOST_PIXELS)
        if now.weights.sum() < _FEWEST_PIXELS or not math.isfinite(now.misfit(now.measured)):
            return Fit(scan, math.inf, 0)
        shadings = now.shadings()
        gains = _least_squares(shadings, now.measured, now.weights)
        residual = now.measured - shadings @ gains
        if done == steps:
            break
        columns = np.hstack([gains[0] * now.columns, shadings])
        so_far = as_moves(scan.motion[:1], region)[0]
        move = _step(columns, residual, now.trust(residual), so_far, _SCAN_SPREAD * region.ball[1])
        if np.linalg.norm(move) < _SETTLED * reference.size:
            break
        scan = scan.moved(as_matrices(_limited(move, _LONGEST_STEP * reference.size)[None], region))
    return Fit(scan, now.misfit(residual), now.weights.sum())


def with_motion_of(scan: Scan, other: Scan) -> Scan:
    """Of its first slice."""
    return replace(scan, motion=np.repeat(other.motion[:1], len(scan.motion), axis=0))


def find_motion(scan: Scan, references: Sequence[Reference], from_turns: bool = True) -> Scan:
    """Of the whole scan, from coarse to fine. The coarsest search may also start from turns about each axis, and
    the best of those goes on to the next."""
    region = references[0].region
    turns = np.hstack([np.zeros((7, 3)), np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])])
    starts = [scan.moved(matrix) for matrix in as_matrices(_OTHER_STARTS * region.ball[1] * turns, region)]
    starts = starts if from_turns else [scan]
    for level, reference in enumerate(references):
        alike = reference.alike(scan, across_slices=True)
        plain, *others = (fit_whole(with_motion_of(alike, start), reference) for start in starts)
        rival = min((fit for fit in others if fit.pixels > plain.pixels / 2), key=lambda fit: fit.misfit, default=plain)
        best = rival if rival.misfit < _CLEARLY_BETTER * plain.misfit else plain
        starts = [plain.scan, rival.scan] if level == 0 and rival is not plain else [best.scan]
    return with_motion_of(scan, best.scan)


def fit_slices(scan: Scan, reference: Reference, whole: np.ndarray, groups: np.ndarray, steps: int) -> Scan:
    """Slices of one group move together. They are drawn towards the `whole` scan's motion."""
    region = reference.region
    spread = _SLICE_SPREAD * scan.thickness
    for _ in range(steps):
        now = _Linearised(scan, reference)
        if now.weights.sum() < _FEWEST_PIXELS:
            break
        residual = now.residual_by_slices()
        so_far = as_moves(scan.motion @ np.linalg.inv(whole), region)
        moves = np.zeros((len(groups), 6))
        columns = np.column_stack([now.columns, now.predicted])
        trust = now.trust(residual)
        for group in np.unique(groups):
            own = groups[now.slices] == group
            members = groups == group
            moves[members] = _step(columns[own], residual[own], trust[own], so_far[members].mean(axis=0), spread)
        scan = scan.moved(as_matrices(_limited(moves, _LONGEST_STEP * reference.size), region))
    return scan


def _folds(scan: Scan, is_first: np.ndarray) -> list[Fold]:
    first = replace(scan, weights=scan.weights * is_first)
    second = replace(scan, weights=scan.weights * ~is_first)
    return [(first, second), (second, first)]


def folds_of_slices(scan: Scan) -> list[Fold]:
    """To test the motion of a whole stack: every other pair of slices is held out, so odd and even ones alike."""
    is_first = np.arange(len(scan.motion)) // 2 % 2 == 0
    if is_first.all():
        return _folds_of_rows(scan)
    return _folds(scan, is_first[:, None, None])


def _folds_of_rows(scan: Scan) -> list[Fold]:
    """Likewise, for a stack with too few slices: every other band of rows is held out."""
    is_first = np.arange(scan.grid.shape[1]) // _BAND_ROWS % 2 == 0
    return _folds(scan, is_first[:, None])


def folds_of_halves(scan: Scan, reference: Reference) -> list[Fold]:
    """To test the motion of each slice: its left, right, upper or lower half is held out.

    A rigid motion holds in both halves. One that only imitates a deformation, a bias field or noise does not.
    """
    weights = reference.predict(scan)[0]
    folds = []
    for other_axes in ((0, 1), (0, 2)):
        counts = weights.sum(axis=other_axes)
        is_first = np.cumsum(counts) <= counts.sum() / 2
        folds += _folds(scan, np.expand_dims(is_first, other_axes))
    return folds


def held_out_ratio(folds: Sequence[Fold], reference: Reference, fit: Callable[[Scan], Scan], misfit: Misfit) -> float:
    """How well a motion predicts pixels that it was not fitted to: their misfit with it, over that without it."""
    with_motion = 0.0
    without_motion = 0.0
    for fitted, held_out in folds:
        with_motion += misfit(replace(held_out, motion=fit(fitted).motion), reference)
        without_motion += misfit(held_out, reference)
    if math.isinf(with_motion) or not without_motion:
        return math.inf
    return with_motion / without_motion


def stack_misfit(scan: Scan, reference: Reference) -> float:
    """As a share of the variance, after the best smooth gain. It is infinite if too little can be compared."""
    return fit_whole(scan, reference, steps=0).misfit


def slice_misfit(scan: Scan, reference: Reference) -> float:
    """Likewise, after the best gain for each slice."""
    now = _Linearised(scan, reference)
    if now.weights.sum() < _FEWEST_PIXELS / 2:
        return math.inf
    return now.misfit(now.residual_by_slices())
