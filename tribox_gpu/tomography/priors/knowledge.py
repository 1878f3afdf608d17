"""Fitting what a laboratory knows about its sample: its kind of outline, and that it is of one material."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...backend import backend_for
from ...backend.arrays import number
from ...errors import warn
from ...functions.constraints import Box
from ...models.weights import is_auto
from ..analytic import filtered_image
from ..preparation import bin_detector, straightened
from ..projectors import Projector
from ..sinogram import Sinogram
from ..survey import Ellipse, NoOutline, Survey, fit_outline, require_within
from ..tv import NEAREST_SOURCE, Bound, CtModel, Support
from .hardening import fit_curve, flattening_curve, sees_all_directions, unseen_degrees
from .two_valued import SIDE, STAGES, Small, push_towards, weight_for

_WORSE = 1.5  # times the misfit of a rival, beyond which a fit is not believed
_FAIR = 0.02  # of the data: a misfit that a measured scan of one material may have
_WIDEST_UNSEEN = 60  # degrees, beyond which an image alone gives poor paths through the material


@dataclass(frozen=True)
class Knowledge:
    """What the user says. "fit", "auto" and None leave a value to the data."""

    support: Support = None
    hardening: float | str | None = None
    one_material: bool = False
    attenuation: float | None = None
    push: bool | None = None

    @property
    def wants_outline(self) -> bool:
        return isinstance(self.support, str) and self.support == "fit"


@dataclass(frozen=True)
class Prior:
    """What was given, or fitted."""

    support: Support = None  # a mask, "circle" or "ellipse:X,Y,HALF_AXIS,HALF_AXIS,DEGREES"
    hardening: float | None = None
    attenuation: float | None = None
    push: bool = False  # towards zero and that attenuation, which makes the problem non-convex

    def model(self, projector: Projector, isotropic: bool, lower: Bound, upper: Bound) -> CtModel:
        if self.attenuation is not None:
            upper = self.attenuation if upper is None else np.minimum(Box(None, upper).upper, self.attenuation)
        model = CtModel(projector, isotropic, lower, upper, self.support)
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


def _binned(row: Survey) -> Survey:
    return Survey(*bin_detector(row.data, row.geometry, max(round(row.geometry.bins / SIDE), 1)))


class _Material:
    """Trials on a small grid of its own. `hardening` is None if that is to be fitted too."""

    def __init__(self, row: Survey, outline: Ellipse | None, hardening: float | None) -> None:
        self.row, self.outline, self.hardening = row, outline, hardening
        self.small = _binned(row)
        geometry = self.small.geometry
        spacing = geometry.bin_width / geometry.magnification
        half = max(np.abs(geometry.positions()).max(), row.extent.radius)
        side = math.floor(2 * min(half, NEAREST_SOURCE * geometry.source_distance) / spacing)
        self.projector = Projector(geometry, max(side, 1), spacing)

    def _small(self, attenuation: float, bound: float) -> Small:
        model = CtModel(self.projector, True, 0.0, bound, None if self.outline is None else str(self.outline))
        return Small(model, self.small.data, weight_for(model, attenuation, self.small))

    def unbounded(self) -> tuple[np.ndarray, float]:
        """An image with no upper bound, and its misfit."""
        width = self.projector.image_shape[0] * self.projector.pixel_size
        least = max(float(self.small.data.values.max()), 0) / width
        small = self._small(least, 1e3 * least)
        small.data = straightened(small.data, self.hardening)
        image = small.stage(0.0)
        return image, small.misfit(image)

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

    def best(self) -> _Trial:
        """An outline's chords give the curve with no image, which a short range of angles would make a poor guide."""
        if self.outline is None:
            return self.trial(*self.rough_start(), refit=True)
        geometry = self.row.geometry
        start = fit_curve(self.row.data, self.outline.chords(geometry), self.hardening, from_above=True)
        by_outline = self.trial(*start, refit=False)
        if by_outline.pushed_misfit < _FAIR / 2 and not sees_all_directions(geometry):
            return by_outline
        by_image = self.trial(*self.rough_start(), refit=True)
        margin = 1.0 if sees_all_directions(geometry) else _WORSE
        return by_image if margin * by_image.pushed_misfit < by_outline.pushed_misfit else by_outline


def _outline(row: Survey, other_rows: Iterable[Sinogram], say_why_not: bool) -> Ellipse | None:
    try:
        outline = Ellipse.parse(str(fit_outline(row.data, row.geometry)))  # as it is recorded
        for data in (row.data, *other_rows):
            require_within(outline, data, row.geometry)
        if say_why_not:
            within, free = (_Material(row, shape, 0.0).unbounded()[1] for shape in (outline, None))
            if within > max(2 * free, _FAIR / 4):
                raise NoOutline("no image within the one that fits its edges explains the data")
    except NoOutline as cause:
        if say_why_not:
            warn(f"the sample is not a circle or an ellipse, so no support is used: {cause}")
        return None
    return outline


def _flattening_curve(row: Survey) -> float:
    small = _binned(row)

    def image(data: Sinogram) -> np.ndarray:
        trial = Survey(data, small.geometry)
        grid = Projector(trial.geometry, *trial.geometry.grid(None, None, trial.extent.one_sided), "native")
        with backend_for(data.values) as be:
            return filtered_image(be, trial.values, grid, "ramp", trial.extent)

    return _rounded(flattening_curve(small.data, image))


def _fit_material(row: Survey, outline: Ellipse | None, curve: float | None) -> tuple[_Trial, bool]:
    """Also returns whether a push helps."""
    if outline is None and unseen_degrees(row.geometry) > _WIDEST_UNSEEN:
        warn(
            "the fit of one material is uncertain from 120 degrees or less, since the sample is not a circle or an "
            "ellipse: give --hardening and --attenuation if you know them"
        )
    found = _Material(row, outline, curve).best()
    noise = row.noise / math.sqrt(np.mean(row.data.values**2) * max(row.geometry.bins / SIDE, 1))
    if found.pushed_misfit > max(_FAIR, 2 * noise):
        warn(
            f"one material leaves {found.pushed_misfit:.0%} of the data unexplained: "
            "the sample may have several, and the fit be wrong"
        )
        return found, False
    return found, found.pushed_misfit < max(_WORSE * found.plain_misfit, _FAIR / 2)


def fit_prior(survey: Survey, known: Knowledge, other_rows: Iterable[Sinogram] = ()) -> Prior:
    """From data that are not yet straightened. The sample must stay within a fitted outline in all the rows."""
    wants_curve = known.hardening is not None and is_auto(known.hardening, "hardening")
    curve = None if wants_curve or known.hardening is None else number(known.hardening, "hardening", at_least=0)
    wants_material = known.one_material and known.attenuation is None
    prior = Prior(known.support, curve, known.attenuation, known.attenuation is not None and known.push is not False)
    if not (known.wants_outline or wants_curve or wants_material):
        return prior

    row, *bands = survey.sample_rows()
    by_material = wants_material or (wants_curve and not sees_all_directions(row.geometry))
    outline = None
    if known.wants_outline:
        outline = _outline(row, [*(band.data for band in bands), *other_rows], say_why_not=True)
        prior = replace(prior, support=None if outline is None else str(outline))
    elif by_material:
        outline = _outline(row, (), say_why_not=False)
    if not by_material:
        return replace(prior, hardening=_flattening_curve(row)) if wants_curve else prior
    found, push_helps = _fit_material(row, outline, curve)
    if curve is None:
        prior = replace(prior, hardening=_rounded(found.hardening))
    if wants_material:
        push = push_helps if known.push is None else known.push
        prior = replace(prior, attenuation=_rounded(found.attenuation), push=push)
    return prior


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")
