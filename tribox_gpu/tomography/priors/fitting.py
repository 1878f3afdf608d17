"""Fitting what a laboratory knows about its sample: its kind of outline, and that it is of one material."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...backend import backend_for
from ...backend.arrays import number
from ...diagnostics import warn
from ...functions.constraints import Box
from ...models.parameter_selection import is_auto
from ..analysis import ELLIPSE_PREFIX, Ellipse, NoEllipticSupport, SinogramStatistics, fit_ellipse, require_within
from ..analytic import filtered_image
from ..geometry import as_circular
from ..iterative import Bound, CtModel, Support
from ..projectors import Projector
from ..sinogram import Sinogram
from .beam_hardening import flattening_curve, sees_all_directions
from .binary_penalty import push_towards, rim_of
from .single_material import FAIR, Material, binned_row, fit_material


@dataclass(frozen=True)
class Knowledge:
    """What the user says. "fit", "auto" and None leave a value to the data."""

    support: Support = None
    hardening: float | str | None = None
    one_material: bool = False
    attenuation: float | None = None
    binary_penalty: bool | None = None
    shell_thickness: float | None = None

    @property
    def wants_outline(self) -> bool:
        return isinstance(self.support, str) and self.support == "fit"


@dataclass(frozen=True)
class Prior:
    """What was given, or fitted."""

    support: Support = None  # a mask, "circle" or "ellipse:X,Y,HALF_AXIS,HALF_AXIS,DEGREES"
    hardening: float | None = None
    attenuation: float | None = None
    binary_penalty: bool = False  # towards zero and that attenuation, which makes the problem non-convex
    shell_thickness: float = 0.0  # the thickness of a layer within an ellipse that has that attenuation all round

    def model(self, projector: Projector, isotropic: bool, lower: Bound, upper: Bound) -> CtModel:
        if self.attenuation is not None:
            upper = self.attenuation if upper is None else np.minimum(Box(None, upper).upper, self.attenuation)
        model = CtModel(projector, isotropic, lower, upper, self.support)
        if self.binary_penalty and self.attenuation:
            push_towards(model, self.attenuation)
        if self.shell_thickness and self.attenuation and len(projector.image_shape) == 2:
            if not (isinstance(self.support, str) and self.support.startswith(ELLIPSE_PREFIX)):
                raise ValueError("shell_thickness needs an elliptic support: give --support fit, or an ellipse")
            model.solid = self.attenuation * rim_of(Ellipse.parse(self.support), self.shell_thickness, projector)
        return model


def _outline(row: SinogramStatistics, other_rows: Iterable[Sinogram], say_why_not: bool) -> Ellipse | None:
    geometry = as_circular(row.geometry)
    try:
        outline = Ellipse.parse(str(fit_ellipse(row.data, geometry)))  # as it is recorded
        for data in (row.data, *other_rows):
            require_within(outline, data, geometry)
        if say_why_not:
            within = Material(row, outline, 0.0).unbounded()[1]
            free = Material(row, None, 0.0).unbounded()[1]
            if within > max(2 * free, FAIR / 4):
                raise NoEllipticSupport("no image within the one that fits its edges explains the data")
    except NoEllipticSupport as cause:
        if say_why_not:
            warn("no_elliptic_support", f"the sample is not a circle or an ellipse, so no support is used: {cause}")
        return None
    return outline


def _flattening_curve(row: SinogramStatistics) -> float:
    small = binned_row(row)

    def image(data: Sinogram) -> np.ndarray:
        trial = SinogramStatistics(data, small.geometry)
        grid = Projector(trial.geometry, *trial.geometry.grid(None, None, trial.extent.offset_detector), "native")
        with backend_for(data.values) as be:
            return filtered_image(be, trial.values, grid, "ramp", trial.extent)

    return _rounded(flattening_curve(small.data, image))


def fit_prior(statistics: SinogramStatistics, known: Knowledge, other_rows: Iterable[Sinogram] = ()) -> Prior:
    """From data that are not yet straightened. The sample must stay within a fitted outline in all the rows."""
    wants_curve = known.hardening is not None and is_auto(known.hardening, "hardening")
    curve = None if wants_curve or known.hardening is None else number(known.hardening, "hardening", at_least=0)
    wants_material = known.one_material and known.attenuation is None
    is_pushed = known.attenuation is not None and known.binary_penalty is not False
    prior = Prior(known.support, curve, known.attenuation, is_pushed, known.shell_thickness or 0.0)
    if not (known.wants_outline or wants_curve or wants_material):
        return prior

    row, *bands = statistics.sample_rows()
    by_material = wants_material or (wants_curve and not sees_all_directions(row.geometry))
    outline = None
    if known.wants_outline:
        outline = _outline(row, [*(band.data for band in bands), *other_rows], say_why_not=True)
        prior = replace(
            prior,
            support=None if outline is None else str(outline),
            shell_thickness=prior.shell_thickness if outline else 0.0,
        )
    elif by_material:
        outline = _outline(row, (), say_why_not=False)
    if not by_material:
        return replace(prior, hardening=_flattening_curve(row)) if wants_curve else prior
    found, push_helps = fit_material(row, outline, curve)
    if curve is None:
        prior = replace(prior, hardening=_rounded(found.hardening))
    if wants_material:
        binary_penalty = push_helps if known.binary_penalty is None else known.binary_penalty
        prior = replace(prior, attenuation=_rounded(found.attenuation), binary_penalty=binary_penalty)
        if known.wants_outline and known.shell_thickness is None and not statistics.geometry.is_3d:
            prior = replace(prior, shell_thickness=_rounded(found.rim))
    return prior


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")
