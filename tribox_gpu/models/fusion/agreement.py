"""Making scans of one subject agree: in position, in brightness, and slice by slice."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import warn
from .motion import Fit, as_moves, chance_gain, find_motion, fit_slices, fit_whole, gains_by_layers, with_motion_of
from .reference import Reference, Region
from .scan import Scan, blend
from .shading import fit_gain, slice_weights

_LEAST_OVERLAP = 0.01  # of a scan
# A move is made only if it is this long, in the finest voxels that scans are compared on, and removes this share of
# the squared misfit beyond what chance would.
_LEAST_MOVE, _SCAN_GAIN, _SLICE_GAIN, _MIDDLE_GAIN = 0.15, 0.05, 0.15, 0.2
_LEAST_JITTER = 0.2  # of their thickness: slices that did not move seem to by half that, since they are few
_OVER_RIVALS = 2.0  # times what moving layers in place of slices would remove
_ROUNDS, _STEPS = 3, 3  # of the slices' registration, and in each
_UNLIKE = 0.6  # of the variance


def _refusal(apart: Sequence[Scan], first: Scan) -> ValueError:
    names = " and ".join(scan.name for scan in apart)
    return ValueError(f"{names} and {first.name} do not overlap: check that their affines share one space")


def require_near(scans: Sequence[Scan]) -> None:
    """By their bounding boxes, before a grid that holds them all takes any memory."""
    lows, highs = ([bound(scan.corners()[:3], axis=1) for scan in scans] for bound in (np.min, np.max))
    reached = {0}
    for _, i, j in itertools.product(range(len(scans)), repeat=3):
        if i in reached and (np.minimum(highs[i], highs[j]) > np.maximum(lows[i], lows[j])).all():
            reached.add(j)
    if apart := [scan for k, scan in enumerate(scans) if k not in reached]:
        raise _refusal(apart, scans[0])


def _fits(reference: Reference, *scans: Scan) -> list[Fit]:
    """They differ only in their motion."""
    alike = reference.alike(scans[0], across_slices=True)
    return [fit_whole(with_motion_of(alike, scan), reference, steps=0) for scan in scans]


class Agreement:
    """The first scan keeps its place and its brightness. `notes` says, for each scan, what was done to it."""

    def __init__(self, scans: Sequence[Scan], region: Region, register: str) -> None:
        self.scans, self.region, self.register = list(scans), region, register
        self.focus = region  # the part whose motion is followed
        self.notes: list[list[str]] = [[] for _ in scans]
        self.wholes = [np.eye(4) for _ in scans]  # the motion of each as a whole
        self._trust = [np.ones(len(scan.motion)) for scan in scans]  # in each slice
        if len(scans) == 1:
            return
        self._middle = region.middle(scans)
        self._place_scans()
        if register in ("auto", "slices"):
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
        placed, waiting = [0], list(range(1, len(self.scans)))
        while waiting:
            references = [Reference(list(map(self._trusted, placed)), self.region, size) for size in self.region.sizes]
            overlaps = [np.mean(references[-1].predict(self.scans[k])[0] > 0) for k in waiting]
            k = waiting[int(np.argmax(overlaps))]
            if not self._touches(self.scans[k], placed):
                raise _refusal([self.scans[k] for k in waiting], self.scans[0])
            self._move(k, references, [self.scans[j] for j in placed])
            self._shade(k, references[-1])
            placed.append(waiting.pop(waiting.index(k)))

    def _touches(self, scan: Scan, placed: list[int]) -> bool:
        grid = self.region.grid.coarsened(self.region.sizes[-1])
        coverage = blend([self.scans[k].binned(self.region.sizes[-1]) for k in placed], grid)[1]
        return bool(np.mean(scan.read(grid, coverage)[0] > 0.3) >= _LEAST_OVERLAP)

    def _in_the_middle(self, moved: Scan, whole: Reference, placed: list[Scan]) -> tuple[Scan, Reference]:
        """An organ may move against what is around it, and scans are centred on the one that matters."""
        middle = self._middle
        if middle is None or self.register == "none":
            return moved, whole
        references = [Reference(placed, middle, size) for size in middle.sizes]
        own = find_motion(moved, references, from_turns=False)
        rigid, alone = _fits(references[-1], moved, own)
        if middle is not self.focus and not alone.misfit < (1 - _MIDDLE_GAIN - chance_gain(alone)) * rigid.misfit:
            return moved, whole
        if middle is not self.focus:
            warn(f"{moved.name} did not move as one, so its middle is followed: for another part, give a mask")
        self.focus = middle
        return own, references[-1]

    def _move(self, k: int, references: list[Reference], placed: list[Scan]) -> None:
        scan = self.scans[k]
        moved, finest = self._in_the_middle(find_motion(scan, references), references[-1], placed)
        before, after = _fits(finest, scan, moved)
        move = as_moves(moved.motion[:1], self.focus)[0]
        helps = after.misfit < (1 - _SCAN_GAIN - chance_gain(after)) * before.misfit
        if not helps or np.linalg.norm(move) < _LEAST_MOVE * finest.size:
            after = before
        else:
            turn = math.degrees(np.linalg.norm(move[3:]) / self.focus.ball[1])
            motion = f"{np.linalg.norm(move[:3]):.2g} mm and {turn:.2g} degrees"
            if self.register == "none":
                warn(f"{self.scans[0].name} and {scan.name} show motion of {motion}, and nothing is done about it")
            else:
                self.scans[k], self.wholes[k] = moved, moved.motion[0]
                self.notes[k].append(f"moved by {motion}")
        if _UNLIKE < after.misfit < math.inf:
            warn(
                f"{scan.name} is unlike {self.scans[0].name} even at its best place and brightness: their contrast may "
                "differ, or their headers be wrong, or not all may have moved as one (give a mask)"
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
        return self._others(k, -min(len(self.focus.sizes), 2))

    def _evidence(self, k: int) -> float:
        """That the scan's slices moved. Above one it is enough."""
        if self.register == "slices":
            return math.inf
        reference = self._coarse_others(k)
        sound = replace(self.scans[k], weights=self.scans[k].weights * (self._trust[k] == 1)[:, None, None])
        own, *rivals = gains_by_layers(reference.alike(sound), reference)
        return own / max(_SLICE_GAIN, _OVER_RIVALS * min(rivals))

    def _begin_slices(self, k: int) -> bool:
        """Returns whether they moved. At first odd and even slices move as two, in case they were taken in turns."""
        scan, numbers, coarse = self.scans[k], np.arange(len(self.scans[k].motion)), self._coarse_others(k)
        alike = fit_slices(coarse.alike(scan), coarse, self.wholes[k], numbers % 2, 2 * _STEPS)
        alike = fit_slices(alike, coarse, self.wholes[k], numbers, _STEPS)
        if self.register == "auto" and self._jitter(alike, k) < _LEAST_JITTER * scan.thickness:
            return False
        self.scans[k] = replace(scan, motion=alike.motion)
        self._refine_slices(k)
        return True

    def _refine_slices(self, k: int) -> None:
        scan, finest = self.scans[k], self._others(k)
        alike = fit_slices(finest.alike(scan), finest, self.wholes[k], np.arange(len(scan.motion)), _STEPS)
        self.scans[k] = replace(scan, motion=alike.motion)
        self._trust[k] = slice_weights(alike, finest)

    def _jitter(self, scan: Scan, k: int) -> float:
        moves = as_moves(scan.motion @ np.linalg.inv(self.wholes[k]), self.focus)
        return math.sqrt(np.mean(np.sum(moves**2, axis=1)))

    def _place_slices(self) -> None:
        """The clearest case goes first, since slices that moved also cast doubt on the scans that they cross."""
        moving, waiting = [], set(range(len(self.scans)))
        while waiting:
            evidence, k = max((self._evidence(k), k) for k in waiting)
            if evidence <= 1:
                break
            waiting.remove(k)
            if self._begin_slices(k):
                moving.append(k)
        for _, k in itertools.product(range(_ROUNDS - 1), moving):
            self._refine_slices(k)
        for k in moving:
            self.notes[k].append(f"slices moved by about {self._jitter(self.scans[k], k):.2g} mm")

    def _judge_slices(self, k: int) -> None:
        scan, reference = self.scans[k], self._others(k)
        self._trust[k] = slice_weights(reference.alike(scan), reference)
        if bad := [str(scan.numbers[index]) for index in np.flatnonzero(self._trust[k] < 1)]:
            warn(f"slice(s) {', '.join(bad)} of {scan.name} do not fit the other scans, and count for less")
