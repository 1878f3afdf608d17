"""Fitting what a laboratory knows about its sample: its kind of outline, and that it is of one material."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...backend.arrays import number
from ...errors import findings, warn
from ...functions.constraints import Box
from ..analytic import fbp
from ..geometry import Geometry
from ..preparation import bin_detector, straightened
from ..projectors import Projector
from ..sinogram import Sinogram, noise_level
from ..survey import Ellipse, NoOutline, fit_outline, measure_extent, require_within
from ..tv import NEAREST_SOURCE, Bound, CtModel, Support
from .hardening import fit_curve, flattening_curve, sees_all_directions, unseen_degrees
from .two_valued import SIDE, STAGES, Small, push_towards, weight_for

_WORSE = 1.5  # times the misfit of a rival, beyond which a fit is not believed
_FAIR = 0.02  # of the data: a misfit that a measured scan of one material may have
_WIDEST_UNSEEN = 60  # degrees, beyond which an image alone gives poor paths through the material


@dataclass(frozen=True)
class Fitted:
    """What was fitted, or given."""

    support: str | None = None  # "ellipse:X,Y,HALF_AXIS,HALF_AXIS,DEGREES"
    hardening: float | None = None
    attenuation: float | None = None
    push: bool = False  # towards zero and that attenuation, which makes the problem non-convex

    def model(self, projector: Projector, isotropic: bool, lower: Bound, upper: Bound, support: Support) -> CtModel:
        """`support` is the caller's own, if it asked for no fit."""
        if self.attenuation is not None:
            upper = self.attenuation if upper is None else np.minimum(Box(None, upper).upper, self.attenuation)
        model = CtModel(projector, isotropic, lower, upper, self.support or support)
        if self.push and self.attenuation:
            push_towards(model, self.attenuation)
        return model


@dataclass(frozen=True)
class _Trial:
    attenuation: float
    hardening: float
    plain_misfit: float  # as a share of the data
    pushed_misfit: float


def _upper_level(image: np.ndarray) -> float:
    """The mean of what is over half of that mean."""
    level = float(np.quantile(image[image > 0], 0.9)) if (image > 0).any() else 0.0
    if not level:
        raise ValueError("cannot fit a material: the scan shows no object")
    for _ in range(10):
        level = float(image[image > level / 2].mean())
    return level


class _Material:
    """Trials on a small grid of its own. `hardening` is None if that is to be fitted too."""

    def __init__(self, data: Sinogram, geometry: Geometry, outline: Ellipse | None, hardening: float | None) -> None:
        self.data, self.geometry = bin_detector(data, geometry, max(round(geometry.bins / SIDE), 1))
        self.outline, self.hardening = outline, hardening
        spacing = self.geometry.bin_width / self.geometry.magnification
        half = max(np.abs(self.geometry.positions()).max(), measure_extent(data, geometry).radius)
        side = math.floor(2 * min(half, NEAREST_SOURCE * geometry.source_distance) / spacing)
        self.projector = Projector(self.geometry, max(side, 1), spacing)

    def _small(self, attenuation: float, bound: float) -> Small:
        model = CtModel(self.projector, True, 0.0, bound, None if self.outline is None else str(self.outline))
        return Small(model, self.data, weight_for(model, attenuation, self.data))

    def unbounded(self) -> tuple[np.ndarray, float]:
        """An image with no upper bound, and its misfit."""
        least = max(float(self.data.values.max()), 0) / (self.projector.image_shape[0] * self.projector.pixel_size)
        small = self._small(least, 1e3 * least)
        small.data = straightened(small.data, self.hardening)
        return (image := small.stage(0.0)), small.misfit(image)

    def rough_start(self) -> tuple[float, float]:
        return _upper_level(self.unbounded()[0]), self.hardening or 0.0

    def trial(self, attenuation: float, hardening: float, refit: bool) -> _Trial:
        """With `refit` the two follow the paths through each stage's image, cut at half the attenuation."""
        small = self._small(attenuation, attenuation)
        read, inside, misfits = small.data, np.asarray(small.model.box.upper) / attenuation, []
        for push in (0.0, 0.0, *STAGES) if refit else STAGES:
            small.data, small.model.pushed_to = straightened(read, hardening), attenuation
            small.model.box = Box(0.0, inside * attenuation)
            image = small.stage(push)
            misfits.append(small.misfit(image))
            if refit and push < 1:
                share = (3 * image / attenuation - 1).clip(0, 1)  # an edge pixel keeps some of its grey
                attenuation, hardening = fit_curve(read, small.projector(share), self.hardening, from_above=False)
        return _Trial(attenuation, hardening, misfits[-4], misfits[-1])

    def best(self, data: Sinogram, geometry: Geometry) -> _Trial:
        """An outline's chords give the curve with no image, which a short range of angles would make a poor guide."""
        if self.outline is None:
            return self.trial(*self.rough_start(), refit=True)
        start = fit_curve(data, self.outline.chords(geometry), self.hardening, from_above=True)
        by_outline = self.trial(*start, refit=False)
        if by_outline.pushed_misfit < _FAIR / 2 and not sees_all_directions(geometry):
            return by_outline
        by_image = self.trial(*self.rough_start(), refit=True)
        margin = 1.0 if sees_all_directions(geometry) else _WORSE
        return by_image if margin * by_image.pushed_misfit < by_outline.pushed_misfit else by_outline


def _outline(data: Sinogram, geometry: Geometry, other_rows: Sequence[Sinogram], say_why_not: bool) -> Ellipse | None:
    try:
        outline = Ellipse.parse(str(fit_outline(data, geometry)))  # as it is recorded
        for row in (data, *other_rows):
            require_within(outline, row, geometry)
        if say_why_not:
            within, free = (_Material(data, geometry, shape, 0.0).unbounded()[1] for shape in (outline, None))
            if within > max(2 * free, _FAIR / 4):
                raise NoOutline("no image within the one that fits its edges explains the data")
    except NoOutline as cause:
        if say_why_not:
            warn(f"the sample is not a circle or an ellipse, so no support is used: {cause}")
        return None
    return outline


def fit_knowledge(
    data: Sinogram,
    geometry: Geometry,
    support: Support,
    hardening: float | str | None,
    one_material: bool,
    other_rows: Sequence[Sinogram] = (),
) -> Fitted:
    """From one row on the host. The sample must stay within a fitted outline in the other rows too."""
    if isinstance(hardening, str) and hardening != "auto":
        raise ValueError(f'hardening must be a number or "auto", not {hardening!r}')
    curve = None if hardening is None or isinstance(hardening, str) else number(hardening, "hardening", at_least=0)
    wants_outline = isinstance(support, str) and support == "fit"
    by_material = one_material or (hardening == "auto" and not sees_all_directions(geometry))
    outline = (
        _outline(data, geometry, other_rows if wants_outline else (), wants_outline)
        if wants_outline or by_material
        else None
    )
    fitted = Fitted(str(outline) if outline and wants_outline else None, curve)
    if hardening == "auto" and not by_material:
        small, coarse = bin_detector(data, geometry, max(round(geometry.bins / SIDE), 1))
        with findings():  # the real run says what it mends
            return replace(fitted, hardening=_rounded(flattening_curve(small, lambda values: fbp(values, coarse))))
    if not by_material:
        return fitted
    if outline is None and unseen_degrees(geometry) > _WIDEST_UNSEEN:
        warn(
            "the fit of one material is uncertain from 120 degrees or less, since the sample is not a circle or an "
            "ellipse: give --hardening and --attenuation if you know them"
        )
    found = _Material(data, geometry, outline, curve).best(data, geometry)
    fitted = replace(fitted, hardening=_rounded(found.hardening) if curve is None else curve)
    helps = found.pushed_misfit < max(_WORSE * found.plain_misfit, _FAIR / 2)
    noise = noise_level(data.values) / math.sqrt(np.mean(data.values**2) * max(geometry.bins / SIDE, 1))
    if found.pushed_misfit > max(_FAIR, 2 * noise):
        warn(
            f"one material leaves {found.pushed_misfit:.0%} of the data unexplained: "
            "the sample may have several, and the fit be wrong"
        )
        helps = False
    return replace(fitted, attenuation=_rounded(found.attenuation), push=helps) if one_material else fitted


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")
