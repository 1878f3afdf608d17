"""Registration and intensity matching of several stacks, and the rejection of outlying slices.

A motion lowers the misfit that it was fitted to whether anything moved or not. So it is kept only if it also predicts
pixels that were held out of its fit.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...diagnostics import warn
from .bias_field import fit_gain, slice_weights
from .reference import Reference, Region
from .rigid_motion import (
    as_moves,
    find_motion,
    fit_slices,
    fit_whole,
    folds_of_halves,
    folds_of_slices,
    held_out_ratio,
    slice_misfit,
    stack_misfit,
    with_motion_of,
)
from .stack import MrStack, blend

_MIN_OVERLAP = 0.01  # of a stack
_MIN_MOTION = 0.15  # in the finest voxels that stacks are compared on. Less is not worth the resampling.
_MIN_SLICE_MOTION = 0.2  # RMS, in slice thicknesses. Slices that did not move seem to by half of this.
_GOOD_FIT = 0.1  # of the variance: a stack that fits so well where its header puts it is not sought elsewhere
# The most that a held-out misfit may be, over that without the motion. The more a motion risks, the lower this is.
_STACK_RATIO = 0.95
_SLICE_RATIO = 0.9
_MIDDLE_RATIO = 0.8
_FITTED_RATIO = 0.75  # on the pixels that were fitted. Slices that do no better there are spared the slow test
_COARSEST_FOR_SLICES = 0.8  # voxel size, in slice thicknesses
_ROUNDS = 3  # of slice-to-volume registration over all stacks
_STEPS = 3  # Gauss-Newton steps in each
_MAX_MISFIT = 0.6  # of the variance: a stack that fits worse is warned of
_MIN_COVERAGE = 0.3  # from which a pixel counts as overlapping the other stacks
_MIN_REPORTED_GAIN = 0.01  # a gain nearer to one is applied, but not reported


def _no_overlap_error(apart: Sequence[MrStack], first: MrStack) -> ValueError:
    names = " and ".join(scan.name for scan in apart)
    return ValueError(f"{names} and {first.name} do not overlap: check that their affines share one space")


def require_near(scans: Sequence[MrStack]) -> None:
    """Raise a ValueError unless the stacks' bounding boxes overlap.

    This comes before a grid that holds them all takes any memory.
    """
    lows = [np.min(scan.corners()[:3], axis=1) for scan in scans]
    highs = [np.max(scan.corners()[:3], axis=1) for scan in scans]
    reached = {0}
    for _, i, j in itertools.product(range(len(scans)), repeat=3):
        if i in reached and (np.minimum(highs[i], highs[j]) > np.maximum(lows[i], lows[j])).all():
            reached.add(j)
    if apart := [scan for k, scan in enumerate(scans) if k not in reached]:
        raise _no_overlap_error(apart, scans[0])


def _refit_ratio(before: MrStack, after: MrStack, reference: Reference) -> float:
    """Return the held-out misfit of a stack's motion near that of `after`, over the misfit of `before`."""

    def refit(half: MrStack) -> MrStack:
        return fit_whole(with_motion_of(half, after), reference, _STEPS).scan

    folds = folds_of_slices(reference.at_same_resolution(before, across_slices=True))
    return held_out_ratio(folds, reference, refit, stack_misfit)


def _is_still(scan: MrStack, reference: Reference) -> bool:
    """Return whether a stack fits well by its header, and a registration step would hardly move it."""
    fit = fit_whole(reference.at_same_resolution(scan, across_slices=True), reference, steps=1)
    move = np.linalg.norm(as_moves(fit.scan.motion[:1], reference.region))
    return bool(fit.misfit < _GOOD_FIT and move < _MIN_MOTION * reference.size / 2)


class StackRegistration:
    """Registers the stacks, matches their intensities, and weights their slices.

    The first stack keeps its place and its brightness. `scans` are the corrected stacks, and `notes` says what was done
    to each.
    """

    def __init__(self, scans: Sequence[MrStack], region: Region, register: str) -> None:
        self.scans = list(scans)
        self.region = region
        self.register = register
        self.focus = region  # the part whose motion is followed
        self.notes: list[list[str]] = [[] for _ in scans]
        self.stack_motions = [np.eye(4) for _ in scans]  # the motion of each as a whole
        self._slice_weights = [np.ones(len(scan.motion)) for scan in scans]  # in each slice
        if len(scans) == 1:
            return
        self._middle = region.middle(scans)
        self._all_are_still = True
        self._register_stacks()
        if register == "slices" or (register == "auto" and self._slices_may_have_moved()):
            self._register_slices()
        for k in range(len(scans)):
            self._reject_outliers(k)
        self.scans = list(map(self._weighted, range(len(scans))))

    def _others(self, k: int, level: int = -1) -> Reference:
        """Return the reference from all stacks but that one, at a level of the pyramid."""
        others = [self._weighted(j) for j in range(len(self.scans)) if j != k]
        return Reference(others, self.focus, self.focus.sizes[level])

    def _weighted(self, k: int) -> MrStack:
        """Return a stack with the weights of its slices applied."""
        scan = self.scans[k]
        return replace(scan, weights=scan.weights * self._slice_weights[k][:, None, None].astype(scan.weights.dtype))

    def _register_stacks(self) -> None:
        """Register each stack to those before it, taking first the one that overlaps them most."""
        placed = [0]
        waiting = list(range(1, len(self.scans)))
        while waiting:
            finest = Reference(list(map(self._weighted, placed)), self.region, self.region.sizes[-1])
            k = waiting[0]
            if len(waiting) > 1:
                overlaps = [np.mean(finest.predict(self.scans[j].binned(finest.size))[0] > 0) for j in waiting]
                k = waiting[int(np.argmax(overlaps))]
            if not self._overlaps(self.scans[k], placed):
                raise _no_overlap_error([self.scans[k] for k in waiting], self.scans[0])
            if not self._is_still_everywhere(k, finest, placed):
                self._all_are_still = False
                self._register_stack(k, finest, placed)
            self._match_intensity(k, finest)
            placed.append(waiting.pop(waiting.index(k)))

    def _is_still_everywhere(self, k: int, whole: Reference, placed: list[int]) -> bool:
        """Return whether the stack has not moved, either as a whole or in the middle."""
        if not _is_still(self.scans[k], whole):
            return False
        middle = self._middle
        if middle is None:
            return True
        return _is_still(self.scans[k], Reference([self.scans[j] for j in placed], middle, middle.sizes[-1]))

    def _overlaps(self, scan: MrStack, placed: list[int]) -> bool:
        grid = self.region.grid.coarsened(self.region.sizes[-1])
        coverage = blend([self.scans[k].binned(self.region.sizes[-1]) for k in placed], grid)[1]
        return bool(
            np.mean(scan.binned(self.region.sizes[-1]).simulate(grid, coverage)[0] > _MIN_COVERAGE) >= _MIN_OVERLAP
        )

    def _in_the_middle(self, moved: MrStack, whole: Reference, placed: list[MrStack]) -> tuple[MrStack, Reference]:
        """Register on the middle of the overlap, if that predicts better. Return the stack and its reference.

        An organ may move against its surroundings, and stacks are centred on the organ that matters.
        """
        middle = self._middle
        if middle is None or self.register == "none":
            return moved, whole
        references = [Reference(placed, middle, size) for size in middle.sizes]
        own = find_motion(moved, references, from_rotations=False)
        if middle is not self.focus and not _refit_ratio(moved, own, references[-1]) < _MIDDLE_RATIO:
            return moved, whole
        if middle is not self.focus:
            warn(
                "non_rigid_motion",
                f"{moved.name} did not move rigidly, so it is registered on the middle of the overlap. To "
                "register on another region, give a mask (--mask)",
                stack=moved.name,
            )
        self.focus = middle
        return own, references[-1]

    def _register_stack(self, k: int, whole: Reference, placed: list[int]) -> None:
        """Find a stack's rigid motion, and keep it if it predicts held-out slices better."""
        scan = self.scans[k]
        coarser = [Reference(list(map(self._weighted, placed)), self.region, size) for size in self.region.sizes[:-1]]
        moved = find_motion(scan, [*coarser, whole])
        moved, finest = self._in_the_middle(moved, whole, [self.scans[j] for j in placed])
        move = as_moves(moved.motion[:1], self.focus)[0]
        if np.linalg.norm(move) < _MIN_MOTION * finest.size or not _refit_ratio(scan, moved, finest) < _STACK_RATIO:
            moved = scan
        else:
            rotation = math.degrees(np.linalg.norm(move[3:]) / self.focus.ball[1])
            motion = f"{np.linalg.norm(move[:3]):.2g} mm and {rotation:.2g} degrees"
            if self.register == "none":
                warn(
                    "motion_not_corrected",
                    f"{self.scans[0].name} and {scan.name} show motion of {motion}. It is not corrected, because "
                    "of --register none",
                    stack=scan.name,
                )
            else:
                self.scans[k] = moved
                self.stack_motions[k] = moved.motion[0]
                self.notes[k].append(f"moved by {motion}")
        misfit = stack_misfit(finest.at_same_resolution(moved, across_slices=True), finest)
        if math.isinf(misfit) and self.region.mask is not None:
            warn(
                "stack_outside_mask",
                f"too few pixels of {scan.name} lie in the mask to register it, so it is not moved: give a larger mask",
                stack=scan.name,
            )
        if _MAX_MISFIT < misfit < math.inf:
            warn(
                "stacks_disagree",
                f"{scan.name} is unlike {self.scans[0].name}, even after registration and intensity matching. It "
                "is used as it is. Their contrast may differ, their headers may be wrong, or the motion may not "
                "be rigid (give a mask)",
                stack=scan.name,
                misfit=misfit,
            )

    def _match_intensity(self, k: int, reference: Reference) -> None:
        """Divide a stack by its gain or bias field."""
        scan = self.scans[k]
        gain = fit_gain(scan, reference)
        self._slice_weights[k] = slice_weights(
            reference.at_same_resolution(replace(scan, values=scan.values / gain)), reference
        )
        if self._slice_weights[k].min() < 1:
            gain = fit_gain(self._weighted(k), reference)
        self.scans[k] = replace(scan, values=scan.values / gain)
        if gain.size > 1:
            low, high = np.quantile(gain[reference.predict(scan)[0] > 0], [0.05, 0.95])
            self.notes[k].append(f"a bias field of {low:.2f} to {high:.2f}")
        elif abs(gain.item() - 1) > _MIN_REPORTED_GAIN:
            self.notes[k].append(f"a brightness of {gain.item():.2f}")

    def _coarse_others(self, k: int) -> Reference:
        """Return the reference from the other stacks, at the coarsest level that still shows the motion of a slice."""
        sizes = self.focus.sizes
        levels = [level for level, size in enumerate(sizes) if size < _COARSEST_FOR_SLICES * self.scans[k].thickness]
        return self._others(k, levels[0] if levels else -1)

    def _fit_slices(self, scan: MrStack, k: int, reference: Reference) -> MrStack:
        """Register each slice.

        At first the odd and the even slices move as two groups, in case they were interleaved.
        """
        numbers = np.arange(len(scan.motion))
        scan = fit_slices(scan, reference, self.stack_motions[k], numbers % 2, _STEPS)
        return fit_slices(scan, reference, self.stack_motions[k], numbers, _STEPS)

    def _harms_the_whole(self, k: int, motion: np.ndarray) -> bool:
        """Return whether a slice motion that was fitted in the middle fails to fit the whole volume better."""
        if self.focus is self.region:
            return False
        whole = Reference(self.scans[:k] + self.scans[k + 1 :], self.region, self.region.sizes[-1])
        coarse = whole.at_same_resolution(self.scans[k])
        return not slice_misfit(replace(coarse, motion=motion), whole) < _SLICE_RATIO * slice_misfit(coarse, whole)

    def _try_slices(self, k: int) -> tuple[float, np.ndarray]:
        """Return the held-out misfit ratio of a first slice motion, and that motion.

        The ratio is infinite if it is ruled out.
        """
        reference = self._coarse_others(k)
        coarse = reference.at_same_resolution(self.scans[k])
        moved = self._fit_slices(coarse, k, reference)
        if self.register == "slices":
            return 0.0, moved.motion
        is_slight = self._slice_motion(moved, k) < _MIN_SLICE_MOTION * coarse.thickness
        if is_slight or not slice_misfit(moved, reference) < _FITTED_RATIO * slice_misfit(coarse, reference):
            return math.inf, moved.motion
        inliers = replace(coarse, weights=coarse.weights * (self._slice_weights[k] == 1)[:, None, None])
        folds = folds_of_halves(inliers, reference)
        ratio = held_out_ratio(folds, reference, lambda half: self._fit_slices(half, k, reference), slice_misfit)
        if ratio < _SLICE_RATIO and self._harms_the_whole(k, moved.motion):
            return math.inf, moved.motion
        return ratio, moved.motion

    def _refine_slices(self, k: int) -> None:
        scan = self.scans[k]
        finest = self._others(k)
        coarse = fit_slices(
            finest.at_same_resolution(scan), finest, self.stack_motions[k], np.arange(len(scan.motion)), _STEPS
        )
        self.scans[k] = replace(scan, motion=coarse.motion)
        self._slice_weights[k] = slice_weights(coarse, finest)

    def _slice_motion(self, scan: MrStack, k: int) -> float:
        """Return the RMS motion of a stack's slices against the stack as a whole."""
        moves = as_moves(scan.motion @ np.linalg.inv(self.stack_motions[k]), self.focus)
        return math.sqrt(np.mean(np.sum(moves**2, axis=1)))

    def _slices_may_have_moved(self) -> bool:
        """Return whether slice registration is worth trying.

        Stacks that all fit by their headers get one step, on a coarse grid.
        """
        if not self._all_are_still:
            return True
        for k, scan in enumerate(self.scans):
            reference = self._others(k, -min(len(self.focus.sizes), 2))
            coarse = reference.at_same_resolution(scan)
            moved = fit_slices(coarse, reference, self.stack_motions[k], np.arange(len(scan.motion)), steps=1)
            if slice_misfit(moved, reference) < _FITTED_RATIO * slice_misfit(coarse, reference):
                return True
        return False

    def _register_slices(self) -> None:
        """Register the slices of the stacks that gain by it.

        The clearest case goes first, since slices that moved also raise the misfit of the stacks that they cross.
        """
        moving = []
        waiting = set(range(len(self.scans)))
        while waiting:
            trials = {k: self._try_slices(k) for k in sorted(waiting)}
            k = min(trials, key=lambda k: trials[k][0])
            ratio, motion = trials[k]
            if not ratio < _SLICE_RATIO:
                break
            waiting.remove(k)
            moving.append(k)
            self.scans[k] = replace(self.scans[k], motion=motion)
            self._refine_slices(k)
        for _, k in itertools.product(range(_ROUNDS - 1), moving):
            self._refine_slices(k)
        for k in moving:
            self.notes[k].append(f"slices moved by about {self._slice_motion(self.scans[k], k):.2g} mm")

    def _reject_outliers(self, k: int) -> None:
        """Lower the weights of a stack's outlying slices, and warn of them."""
        scan = self.scans[k]
        reference = self._others(k)
        self._slice_weights[k] = slice_weights(reference.at_same_resolution(scan), reference)
        if bad := [str(scan.numbers[index]) for index in np.flatnonzero(self._slice_weights[k] < 1)]:
            warn(
                "outlier_slices",
                f"slice(s) {', '.join(bad)} of {scan.name} do not fit the other scans, so they get a lower weight",
                stack=scan.name,
                slices=list(map(int, bad)),
            )
