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
from .stack import Scan, blend

_LEAST_OVERLAP = 0.01  # of a scan
_LEAST_MOVE = 0.15  # in the finest voxels that stacks are compared on. A smaller one is not worth the resampling
_LEAST_JITTER = 0.2  # of their thickness: slices that did not move seem to by half that, since they are few
_GOOD_FIT = 0.1  # of the variance: a stack that fits so well where its header puts it is not sought elsewhere
# The most that a held-out misfit may be, over that without the motion. The more a motion risks, the lower this is.
_STACK_RATIO = 0.95
_SLICE_RATIO = 0.9
_MIDDLE_RATIO = 0.8
_FITTED_RATIO = 0.75  # on the pixels that were fitted. Slices that do no better there are spared the slow test
_COARSEST_FOR_SLICES = 0.8  # voxel size, in slice thicknesses
_ROUNDS = 3
_STEPS = 3  # of the slices' registration, and in each
_UNLIKE = 0.6  # of the variance


def _refusal(apart: Sequence[Scan], first: Scan) -> ValueError:
    names = " and ".join(scan.name for scan in apart)
    return ValueError(f"{names} and {first.name} do not overlap: check that their affines share one space")


def require_near(scans: Sequence[Scan]) -> None:
    """By their bounding boxes, before a grid that holds them all takes any memory."""
    lows = [np.min(scan.corners()[:3], axis=1) for scan in scans]
    highs = [np.max(scan.corners()[:3], axis=1) for scan in scans]
    reached = {0}
    for _, i, j in itertools.product(range(len(scans)), repeat=3):
        if i in reached and (np.minimum(highs[i], highs[j]) > np.maximum(lows[i], lows[j])).all():
            reached.add(j)
    if apart := [scan for k, scan in enumerate(scans) if k not in reached]:
        raise _refusal(apart, scans[0])


def _refit_ratio(before: Scan, after: Scan, reference: Reference) -> float:
    """The held-out misfit of a stack's motion near that of `after`, over the misfit of `before`."""

    def refit(half: Scan) -> Scan:
        return fit_whole(with_motion_of(half, after), reference, _STEPS).scan

    folds = folds_of_slices(reference.alike(before, across_slices=True))
    return held_out_ratio(folds, reference, refit, stack_misfit)


def _is_still(scan: Scan, reference: Reference) -> bool:
    """Whether it fits well by its header, and a step of the registration would hardly move it."""
    fit = fit_whole(reference.alike(scan, across_slices=True), reference, steps=1)
    move = np.linalg.norm(as_moves(fit.scan.motion[:1], reference.region))
    return bool(fit.misfit < _GOOD_FIT and move < _LEAST_MOVE * reference.size / 2)


class Agreement:
    """The first scan keeps its place and its brightness. `notes` says, for each scan, what was done to it."""

    def __init__(self, scans: Sequence[Scan], region: Region, register: str) -> None:
        self.scans = list(scans)
        self.region = region
        self.register = register
        self.focus = region  # the part whose motion is followed
        self.notes: list[list[str]] = [[] for _ in scans]
        self.wholes = [np.eye(4) for _ in scans]  # the motion of each as a whole
        self._trust = [np.ones(len(scan.motion)) for scan in scans]  # in each slice
        if len(scans) == 1:
            return
        self._middle = region.middle(scans)
        self._all_stayed = True
        self._place_scans()
        if register == "slices" or (register == "auto" and self._slices_may_have_moved()):
            self._place_slices()
        for k in range(len(scans)):
            self._judge_slices(k)
        self.scans = list(map(self._trusted, range(len(scans))))

    def _others(self, k: int, level: int = -1) -> Reference:
        others = [self._trusted(j) for j in range(len(self.scans)) if j != k]
        return Reference(others, self.focus, self.focus.sizes[level])

    def _trusted(self, k: int) -> Scan:
        scan = self.scans[k]
        return replace(scan, weights=scan.weights * self._trust[k][:, None, None].astype(scan.weights.dtype))

    def _place_scans(self) -> None:
        """Each against those before it, taking first the one that overlaps them most."""
        placed = [0]
        waiting = list(range(1, len(self.scans)))
        while waiting:
            finest = Reference(list(map(self._trusted, placed)), self.region, self.region.sizes[-1])
            k = waiting[0]
            if len(waiting) > 1:
                overlaps = [np.mean(finest.predict(self.scans[j].binned(finest.size))[0] > 0) for j in waiting]
                k = waiting[int(np.argmax(overlaps))]
            if not self._touches(self.scans[k], placed):
                raise _refusal([self.scans[k] for k in waiting], self.scans[0])
            if not self._stayed(k, finest, placed):
                self._all_stayed = False
                self._move(k, finest, placed)
            self._shade(k, finest)
            placed.append(waiting.pop(waiting.index(k)))

    def _stayed(self, k: int, whole: Reference, placed: list[int]) -> bool:
        """Whether it is still as a whole, and in the middle too."""
        if not _is_still(self.scans[k], whole):
            return False
        middle = self._middle
        if middle is None:
            return True
        return _is_still(self.scans[k], Reference([self.scans[j] for j in placed], middle, middle.sizes[-1]))

    def _touches(self, scan: Scan, placed: list[int]) -> bool:
        grid = self.region.grid.coarsened(self.region.sizes[-1])
        coverage = blend([self.scans[k].binned(self.region.sizes[-1]) for k in placed], grid)[1]
        return bool(np.mean(scan.binned(self.region.sizes[-1]).read(grid, coverage)[0] > 0.3) >= _LEAST_OVERLAP)

    def _in_the_middle(self, moved: Scan, whole: Reference, placed: list[Scan]) -> tuple[Scan, Reference]:
        """An organ may move against what is around it, and scans are centred on the one that matters."""
        middle = self._middle
        if middle is None or self.register == "none":
            return moved, whole
        references = [Reference(placed, middle, size) for size in middle.sizes]
        own = find_motion(moved, references, from_turns=False)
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

    def _move(self, k: int, whole: Reference, placed: list[int]) -> None:
        scan = self.scans[k]
        coarser = [Reference(list(map(self._trusted, placed)), self.region, size) for size in self.region.sizes[:-1]]
        moved = find_motion(scan, [*coarser, whole])
        moved, finest = self._in_the_middle(moved, whole, [self.scans[j] for j in placed])
        move = as_moves(moved.motion[:1], self.focus)[0]
        if np.linalg.norm(move) < _LEAST_MOVE * finest.size or not _refit_ratio(scan, moved, finest) < _STACK_RATIO:
            moved = scan
        else:
            turn = math.degrees(np.linalg.norm(move[3:]) / self.focus.ball[1])
            motion = f"{np.linalg.norm(move[:3]):.2g} mm and {turn:.2g} degrees"
            if self.register == "none":
                warn(
                    "motion_not_corrected",
                    f"{self.scans[0].name} and {scan.name} show motion of {motion}. It is not corrected, because "
                    "of --register none",
                    stack=scan.name,
                )
            else:
                self.scans[k] = moved
                self.wholes[k] = moved.motion[0]
                self.notes[k].append(f"moved by {motion}")
        misfit = stack_misfit(finest.alike(moved, across_slices=True), finest)
        if math.isinf(misfit) and self.region.mask is not None:
            warn(
                "stack_outside_mask",
                f"too few pixels of {scan.name} lie in the mask to register it, so it is not moved: give a larger mask",
                stack=scan.name,
            )
        if _UNLIKE < misfit < math.inf:
            warn(
                "stacks_disagree",
                f"{scan.name} is unlike {self.scans[0].name}, even after registration and intensity matching. It "
                "is used as it is. Their contrast may differ, their headers may be wrong, or the motion may not "
                "be rigid (give a mask)",
                stack=scan.name,
                misfit=misfit,
            )

    def _shade(self, k: int, reference: Reference) -> None:
        scan = self.scans[k]
        gain = fit_gain(scan, reference)
        self._trust[k] = slice_weights(reference.alike(replace(scan, values=scan.values / gain)), reference)
        if self._trust[k].min() < 1:
            gain = fit_gain(self._trusted(k), reference)
        self.scans[k] = replace(scan, values=scan.values / gain)
        if gain.size > 1:
            low, high = np.quantile(gain[reference.predict(scan)[0] > 0], [0.05, 0.95])
            self.notes[k].append(f"shading of {low:.2f} to {high:.2f}")
        elif abs(gain.item() - 1) > 0.01:
            self.notes[k].append(f"a brightness of {gain.item():.2f}")

    def _coarse_others(self, k: int) -> Reference:
        """At the coarsest level that still shows the motion of a slice."""
        sizes = self.focus.sizes
        levels = [level for level, size in enumerate(sizes) if size < _COARSEST_FOR_SLICES * self.scans[k].thickness]
        return self._others(k, levels[0] if levels else -1)

    def _fit_slices(self, scan: Scan, k: int, reference: Reference) -> Scan:
        """At first odd and even slices move as two, in case they were taken in turns."""
        numbers = np.arange(len(scan.motion))
        scan = fit_slices(scan, reference, self.wholes[k], numbers % 2, _STEPS)
        return fit_slices(scan, reference, self.wholes[k], numbers, _STEPS)

    def _tears_the_rest(self, k: int, motion: np.ndarray) -> bool:
        """Whether a motion of the slices that was fitted in the middle fails to fit the whole volume better."""
        if self.focus is self.region:
            return False
        whole = Reference(self.scans[:k] + self.scans[k + 1 :], self.region, self.region.sizes[-1])
        alike = whole.alike(self.scans[k])
        return not slice_misfit(replace(alike, motion=motion), whole) < _SLICE_RATIO * slice_misfit(alike, whole)

    def _try_slices(self, k: int) -> tuple[float, np.ndarray]:
        """A first motion of each slice, and before that its held-out ratio. That is infinite if it is ruled out."""
        reference = self._coarse_others(k)
        alike = reference.alike(self.scans[k])
        moved = self._fit_slices(alike, k, reference)
        if self.register == "slices":
            return 0.0, moved.motion
        is_slight = self._jitter(moved, k) < _LEAST_JITTER * alike.thickness
        if is_slight or not slice_misfit(moved, reference) < _FITTED_RATIO * slice_misfit(alike, reference):
            return math.inf, moved.motion
        sound = replace(alike, weights=alike.weights * (self._trust[k] == 1)[:, None, None])
        folds = folds_of_halves(sound, reference)
        ratio = held_out_ratio(folds, reference, lambda half: self._fit_slices(half, k, reference), slice_misfit)
        if ratio < _SLICE_RATIO and self._tears_the_rest(k, moved.motion):
            return math.inf, moved.motion
        return ratio, moved.motion

    def _refine_slices(self, k: int) -> None:
        scan = self.scans[k]
        finest = self._others(k)
        alike = fit_slices(finest.alike(scan), finest, self.wholes[k], np.arange(len(scan.motion)), _STEPS)
        self.scans[k] = replace(scan, motion=alike.motion)
        self._trust[k] = slice_weights(alike, finest)

    def _jitter(self, scan: Scan, k: int) -> float:
        moves = as_moves(scan.motion @ np.linalg.inv(self.wholes[k]), self.focus)
        return math.sqrt(np.mean(np.sum(moves**2, axis=1)))

    def _slices_may_have_moved(self) -> bool:
        """Stacks that all fit by their headers get only a quick look: one step, on a coarse grid."""
        if not self._all_stayed:
            return True
        for k, scan in enumerate(self.scans):
            reference = self._others(k, -min(len(self.focus.sizes), 2))
            alike = reference.alike(scan)
            moved = fit_slices(alike, reference, self.wholes[k], np.arange(len(scan.motion)), steps=1)
            if slice_misfit(moved, reference) < _FITTED_RATIO * slice_misfit(alike, reference):
                return True
        return False

    def _place_slices(self) -> None:
        """The clearest case goes first, since slices that moved also cast doubt on the scans that they cross."""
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
            self.notes[k].append(f"slices moved by about {self._jitter(self.scans[k], k):.2g} mm")

    def _judge_slices(self, k: int) -> None:
        scan = self.scans[k]
        reference = self._others(k)
        self._trust[k] = slice_weights(reference.alike(scan), reference)
        if bad := [str(scan.numbers[index]) for index in np.flatnonzero(self._trust[k] < 1)]:
            warn(
                "outlier_slices",
                f"slice(s) {', '.join(bad)} of {scan.name} do not fit the other scans, so they get a lower weight",
                stack=scan.name,
                slices=list(map(int, bad)),
            )
