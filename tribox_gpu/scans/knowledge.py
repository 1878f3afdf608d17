"""The settings that say what is known about the sample, and what is fitted for them."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..io.images import read_image
from ..tomography import Plan, Sinogram, Wishes, make_plan
from ..tomography.priors import Knowledge, fit_prior
from ..tomography.survey import PREFIX, Survey
from .settings import Settings

_NOT_FILES = ("circle", "fit", "none")


def is_named(support: Any) -> bool:
    return isinstance(support, str) and (support in _NOT_FILES or support.startswith(PREFIX))


def load_support(given: Any) -> Any:
    if isinstance(given, str) and not is_named(given):
        return read_image(Path(given)).values
    return None if isinstance(given, str) and given == "none" else given


def known_by(s: Settings) -> Knowledge:
    return Knowledge(load_support(s.support), s.hardening, s.one_material, s.attenuation, s.push)


def plan_by(s: Settings, survey: Survey, one_sided: bool = False) -> Plan:
    wishes = Wishes(
        s.shape, s.pixel_size, s.engine, s.repairs, "ramp" if s.fbp else None, not s.anisotropic, 0.0, s.upper
    )
    return make_plan(survey, wishes, fit_prior(survey, known_by(s)), one_sided)


def with_fits(s: Settings, survey: Survey, others: Iterable[Sinogram], say: Callable[[str], None]) -> Settings:
    wants_outline = known_by(s).wants_outline
    prior = fit_prior(survey, known_by(s), others)
    s = s.replace(hardening=prior.hardening, support=prior.support or "none" if wants_outline else s.support)
    if s.one_material and s.attenuation is None:
        s = s.replace(attenuation=prior.attenuation, push=prior.push)
    if wants_outline:
        say(f"support: {s.support}")
    if s.hardening is not None:
        say(f"hardening: {s.hardening:g}")
    if s.attenuation is not None and not s.fbp:
        how = (
            "which bounds the image"
            if s.push is False
            else "and the image is pushed to that or 0: the problem is not convex"
        )
        say(f"attenuation: {s.attenuation:g} per {s.unit}, {how}")
    return s
