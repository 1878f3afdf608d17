"""The settings that say what is known about the sample, and what is fitted for them."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..io.images import read_image
from ..tomography import Geometry, Sinogram
from ..tomography.priors import Fitted, fit_knowledge
from ..tomography.projectors import Projector
from ..tomography.survey import PREFIX
from ..tomography.tv import CtModel
from .settings import Settings

_NOT_FILES = ("circle", "fit", "none")


def is_named(support: Any) -> bool:
    return isinstance(support, str) and (support in _NOT_FILES or support.startswith(PREFIX))


def load_support(given: Any) -> Any:
    if isinstance(given, str) and not is_named(given):
        return read_image(Path(given)).values
    return None if isinstance(given, str) and given == "none" else given


def model_of(s: Settings, projector: Projector, support: Any) -> CtModel:
    known = Fitted(attenuation=s.attenuation, push=s.push is not False)
    return known.model(projector, not s.anisotropic, 0.0, s.upper, support)


def with_fits(s: Settings, rows: Iterable[Sinogram], geometry: Geometry, say: Callable[[str], None]) -> Settings:
    """From the first of the rows, which are not yet straightened. They are not asked for if nothing is to be fitted."""
    wants_outline = is_named(s.support) and s.support == "fit"
    wants_material = s.one_material and s.attenuation is None
    if wants_outline or wants_material or s.hardening == "auto":
        row, *others = rows
        fitted = fit_knowledge(row, geometry, s.support, s.hardening, wants_material, others)
        s = s.replace(hardening=fitted.hardening, support=fitted.support or "none" if wants_outline else s.support)
        if wants_material:
            s = s.replace(attenuation=fitted.attenuation, push=fitted.push if s.push is None else s.push)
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
