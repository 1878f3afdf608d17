"""The attenuation and the hardening of a sample of one material, and whether a push towards it helps."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...diagnostics import warn
from ...functions.constraints import Box
from ..analysis import Ellipse, SinogramStatistics
from ..geometry import as_circular
from ..iterative import NEAREST_SOURCE, CtModel, Small
from ..preprocessing import bin_detector, linearized
from ..projectors import Projector
from .beam_hardening import fit_curve, fit_rim, sees_all_directions
from .binary_penalty import SIDE, STAGES, rim_of, small_problem, weight_for

FAIR = 0.02  # of the data: a misfit that a measured scan of one material may have
_WORSE = 1.5  # times the misfit of a rival, beyond which a fit is not believed
_WIDEST_UNSEEN = 60  # degrees, beyond which an image alone gives poor paths through the material
_UNDECIDED = 0.46  # greyness, beyond which the data leave too much open, and a push would settle it at random
_RIM_SHARE = 0.7
_THICKEST_RIM = 0.1  # of the depth to which the rim is seen to be solid; of the shorter half axis


@dataclass(frozen=True)
class Trial:
    attenuation: float
    hardening: float
    plain_misfit: float  # as a share of the data
    pushed_misfit: float
    greyness: float  # of the sample with no push: zero if it has two values, and one if all of it lies halfway
    rim: float = 0.0  # how thick a layer within the outline is taken to be solid
    is_from_rim: bool = False


def _upper_level(image: np.ndarray) -> float:
    """The mean of what is over half of that mean."""
    level = float(np.quantile(image[image > 0], 0.9)) if (image > 0).any() else 0.0
    if not level:
        raise ValueError("cannot fit a material: the scan shows no object")
    for _ in range(10):
        level = float(image[image > level / 2].mean())
    return level


def binned_row(row: SinogramStatistics) -> SinogramStatistics:
    return SinogramStatistics(*bin_detector(row.data, row.geometry, max(round(row.geometry.bins / SIDE), 1)))


class Material:
    """Trials on a small grid of its own. `hardening` is None if that is to be fitted too."""

    def __init__(self, row: SinogramStatistics, outline: Ellipse | None, hardening: float | None) -> None:
        self.row = row
        self.outline = outline
        self.hardening = hardening
        self.small = binned_row(row)
        geometry = as_circular(self.small.geometry)
        spacing = geometry.pitch_at_axis
        half = max(np.abs(geometry.positions()).max(), row.extent.radius)
        side = math.floor(2 * min(half, NEAREST_SOURCE * geometry.source_distance) / spacing)
        self.projector = Projector(geometry, max(side, 1), spacing)

    def _small(self, attenuation: float, bound: float) -> Small:
        model = CtModel(self.projector, True, 0.0, bound, None if self.outline is None else str(self.outline))
        return small_problem(model, self.small.data, weight_for(model, attenuation, self.small))

    def unbounded(self) -> tuple[np.ndarray, float]:
        """An image with no upper bound, and its misfit."""
        width = self.projector.image_shape[0] * self.projector.pixel_size
        least = max(float(self.small.data.values.max()), 0) / width
        small = self._small(least, 1e3 * least)
        small.data = linearized(small.data, self.hardening)
        image = small.stage(0.0)
        return image, small.misfit(image)

    def rough_start(self) -> tuple[float, float]:
        return _upper_level(self.unbounded()[0]), self.hardening or 0.0

    def trial(self, attenuation: float, hardening: float, refit: bool, rim: float = 0.0) -> Trial:
        """With `refit` the two follow the paths through each stage's image, cut at half the attenuation.
        Otherwise they follow only the last, and only if the data decide that image."""
        small = self._small(attenuation, attenuation)
        read = small.data
        inside = np.asarray(small.model.box.upper) / attenuation
        misfits = []
        greys = []
        solid = rim_of(self.outline, rim, small.projector) if self.outline and rim else 0.0
        for push in (0.0, 0.0, *STAGES) if refit else STAGES:
            small.data = linearized(read, hardening)
            small.model.pushed_to = attenuation
            small.model.box = Box(np.minimum(solid, inside) * attenuation, inside * attenuation)
            shares = small.stage(push) / attenuation
            misfits.append(small.misfit(shares * attenuation))
            sample = shares[(inside > 0.5) if self.outline else (shares > 0.1)]
            greys.append(float(np.mean(4 * sample * (1 - sample))) if sample.size else 0.0)
            is_settled = push == 1 and greys[1] < _UNDECIDED and misfits[-1] < FAIR
            if push < 1 if refit else is_settled:
                paths = small.projector((3 * shares - 1).clip(0, 1))  # an edge pixel keeps some of its grey
                attenuation, hardening = fit_curve(read, paths, self.hardening)
        return Trial(attenuation, hardening, misfits[-4], misfits[-1], greys[-4], rim)

    def _by_rim(self) -> Trial | None:
        """An outline's chords give the curve with no image, which a short range of angles would make a poor guide.

        What is solid wherever the rim is seen from the side is taken to be so all round, if that fits the data.
        """
        if self.outline is None:
            return None
        found = fit_rim(self.row.data, self.outline.chords(as_circular(self.row.geometry)), self.hardening)
        if found is None:
            return None
        short, long = sorted([self.outline.first, self.outline.second])
        depth = short * (1 - math.sqrt(max(1 - (found.solid / (2 * long)) ** 2, 0)))
        rim = 0.0 if sees_all_directions(self.row.geometry) else min(_RIM_SHARE * depth, _THICKEST_RIM * short)
        trial = self.trial(found.attenuation, found.hardening, refit=False, rim=rim)
        if rim and trial.plain_misfit > FAIR / 2:
            bare = self.trial(found.attenuation, found.hardening, refit=False)
            trial = bare if _WORSE * bare.plain_misfit < trial.plain_misfit else trial
        return replace(trial, is_from_rim=True)

    def best(self) -> Trial:
        by_rim = self._by_rim()
        is_complete = sees_all_directions(self.row.geometry)
        if by_rim and by_rim.pushed_misfit < FAIR / 2 and not is_complete:
            return by_rim
        by_image = self.trial(*self.rough_start(), refit=True)
        margin = 1.0 if is_complete else _WORSE
        return by_rim if by_rim and by_rim.pushed_misfit <= margin * by_image.pushed_misfit else by_image


def fit_material(row: SinogramStatistics, outline: Ellipse | None, curve: float | None) -> tuple[Trial, bool]:
    """Also returns whether a push helps."""
    found = Material(row, outline, curve).best()
    if not found.is_from_rim and row.geometry.unseen_degrees > _WIDEST_UNSEEN:
        lacks = "is not a circle or an ellipse" if outline is None else "has no thick solid rim that fits the data"
        warn(
            "material_uncertain",
            f"the fit of one material is uncertain from 120 degrees or less, since the sample {lacks}: "
            "give --hardening and --attenuation if you know them",
        )
    noise = row.noise / math.sqrt(np.mean(row.data.values**2) * max(row.geometry.bins / SIDE, 1))
    if found.pushed_misfit > max(FAIR, 2 * noise):
        warn(
            "material_misfit",
            f"one material leaves {found.pushed_misfit:.0%} of the data unexplained: the sample may have several "
            "materials, and the fit may be wrong. The binary penalty is not used unless --binary-penalty is given",
            misfit=found.pushed_misfit,
        )
        return found, False
    if found.greyness > _UNDECIDED and not sees_all_directions(row.geometry):
        warn(
            "material_undetermined",
            "these angles leave much of the sample undetermined, so the binary penalty is not used unless "
            "--binary-penalty is given. Grey values mark the uncertain regions",
        )
        return found, False
    return found, found.pushed_misfit < max(_WORSE * found.plain_misfit, FAIR / 2)
