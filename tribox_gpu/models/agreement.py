"""How scans of one subject compare where they overlap: in brightness, and in position. It runs on the host."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import warn
from ..operators.base import Operator
from .grids import Grid

_LEAST_OVERLAP = 0.01  # of the smaller scan
_SMOOTHING = 2.0  # voxels
_MOVED, _UNLIKE = 0.5, 0.15  # in the larger of a voxel and a fifth of a slice; as a share of the image


@dataclass
class Scan:
    """`weights` are zero where a value is not to be used, and one elsewhere."""

    A: Operator
    values: np.ndarray
    weights: np.ndarray

    def __post_init__(self) -> None:
        self.coverage = self.A.adjoint(self.weights)
        self.seen = self.coverage > 1e-3 * self.coverage.max()

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Over the volume's voxels, keeping their level."""
        return self.A.adjoint(values * self.weights) * self.seen / np.where(self.seen, self.coverage, 1)

    def view_of(self, other: "Scan") -> tuple[np.ndarray, np.ndarray]:
        """The other scan, blurred as this one is, and where that holds. Two scans' views of each other are alike."""
        whole = self.spread(self.A(other.seen.astype(self.values.dtype))) > 0.999
        return self.spread(self.A(other.spread(other.values))), whole


def _movement(first: np.ndarray, second: np.ndarray, shared: np.ndarray, spacing: np.ndarray) -> tuple[float, float]:
    """The typical length of the small rigid motion that best explains their difference, and that difference."""
    from scipy.ndimage import gaussian_filter

    a, b, inside = (
        gaussian_filter(image * shared, _SMOOTHING)[::2, ::2, ::2] for image in (first, second, np.float32(1))
    )
    used = inside > 0.97
    if used.sum() < 50 or min(used.shape) < 2 or not a[used].any():
        return 0.0, 0.0
    slopes = np.stack([slope[used] for slope in np.gradient((a + b) / 2, *2 * spacing)], axis=1).astype(np.float64)
    places, level, difference = np.argwhere(used) * 2 * spacing, (a + b)[used] / 2, (a - b)[used]
    places -= places.mean(axis=0)
    # The last four columns allow for a brightness that changes across the scan.
    columns = np.hstack([slopes, np.cross(places, slopes), level[:, None], level[:, None] * places])
    found = np.linalg.lstsq(columns, difference)[0]
    moves, edges = found[:3] + np.cross(found[3:6], places), (slopes**2).sum(axis=1)
    along_edges = np.sum((slopes * moves).sum(axis=1) ** 2) / (edges.sum() or 1)  # what slides along them is not seen
    return math.sqrt(3 * along_edges), math.sqrt(np.sum(difference**2) / np.sum(level**2))


def _require_connected(count: int, pairs: Sequence[tuple[int, int]], names: Sequence[str]) -> None:
    reached = {0}
    for _ in range(count):
        reached |= {k for pair in pairs if reached & set(pair) for k in pair}
    if apart := [names[k] for k in range(count) if k not in reached]:
        raise ValueError(
            f"{' and '.join(apart)} and {names[0]} do not overlap: check that their affines share one space"
        )


def require_near(grids: Sequence[Grid], names: Sequence[str]) -> None:
    """By their bounding boxes, before a grid that holds them all takes any memory."""
    lows, highs = ([bound(grid.corners()[:3], axis=1) for grid in grids] for bound in (np.min, np.max))
    pairs = itertools.combinations(range(len(grids)), 2)
    _require_connected(
        len(grids),
        [(i, j) for i, j in pairs if (np.minimum(highs[i], highs[j]) > np.maximum(lows[i], lows[j])).all()],
        names,
    )


def compare(scans: Sequence[Scan], names: Sequence[str], spacing: np.ndarray, thickest: float) -> np.ndarray:
    """Each scan's brightness over the first's. It refuses scans that lie apart, and warns of motion."""
    pairs, equations, ratios = [], [np.eye(len(scans))[0]], [0.0]
    for i, j in itertools.combinations(range(len(scans)), 2):
        if (scans[i].seen & scans[j].seen).sum() < _LEAST_OVERLAP * min(scans[i].seen.sum(), scans[j].seen.sum()):
            continue
        pairs.append((i, j))
        (first, one), (second, other) = scans[j].view_of(scans[i]), scans[i].view_of(scans[j])
        shared = one & other
        sums = [float(np.abs(image[shared]).sum(dtype=np.float64)) for image in (first, second)]
        if not min(sums) > 0.05 * shared.sum() * min(np.abs(scans[k].values).mean() for k in (i, j)):
            continue  # they share only background
        trust = math.sqrt(shared.mean())
        equations.append(trust * (np.eye(len(scans))[j] - np.eye(len(scans))[i]))
        ratios.append(trust * math.log(sums[1] / sums[0]))
        moved, unlike = _movement(first, second * np.float32(sums[0] / sums[1]), shared, spacing)
        if moved > _MOVED * max(spacing.min(), thickest / 5) or unlike > _UNLIKE:
            warn(
                f"{names[i]} and {names[j]} differ by {unlike:.0%}, and seem to lie {moved:.2g} or more apart, in the "
                "affines' unit. That suggests motion between them, which blurs the result: register them first"
            )
    _require_connected(len(scans), pairs, names)
    return np.exp(np.linalg.lstsq(np.array(equations), np.array(ratios))[0])
