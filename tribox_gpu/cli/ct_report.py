"""How tribox ct reports on its slices and their fit."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backend import Shape
from ..errors import warn
from ..io.preview import Panel
from ..scans.recipe import Recipe
from ..scans.report import StackReport
from ..scans.settings import Settings
from ..tomography import Geometry, Sinogram
from ..tomography.alignment import Consistency, assess, check_image, coarsened
from ..tomography.survey import Survey
from .common import say

_LARGEST_FILE = 2**30  # bytes


@dataclass(frozen=True)
class Shown:
    """The slice for the preview."""

    data: Sinogram
    image: np.ndarray
    projections: np.ndarray | None = None  # none for filtered back projection, or if the image's margins are gone
    converged: bool = True


class Done(NamedTuple):
    settings: Settings
    notes: dict[str, Any]  # for the record
    panels: list[Panel]


def require_one_file(shape: Shape) -> None:
    if 4 * math.prod(shape) > _LARGEST_FILE:
        raise ValueError(f"a volume of shape {shape} is too large for one file: use -o NAME.zarr, or choose --rows")


def summarise(outcome: StackReport, noun: str = "row") -> dict[str, Any]:
    for cause, group in itertools.groupby(sorted(outcome.failed), outcome.failed.get):
        first, *rest = group
        warn(f"{noun} {first} failed{f', and {len(rest)} more' if rest else ''}: {cause}")
    where = f" on {', '.join(sorted(outcome.devices))}" if outcome.devices else ""
    say(
        f"slices: {len(outcome.computed)} computed{where}, {len(outcome.skipped)} already done, "
        f"{len(outcome.failed)} failed, {len(outcome.unconverged)} not converged"
    )
    return {"failed": sorted(outcome.failed), "unconverged": sorted(outcome.unconverged)}


def fit_of(shown: Shown, geometry: Geometry, scan: Consistency) -> tuple[str, Panel]:
    """One line of fit, and a picture of the residual."""
    data, line = shown.data, f"the scan is consistent to {scan.share:.1%}"
    residual, whose = scan.residual, "a coarse trial image"
    if shown.projections is not None:
        residual, whose = shown.projections - data.values, "the image"
        if data.weights is not None:
            residual *= data.weights > 0
        line = f"{check_image(Survey(data, geometry), residual, scan, shown.converged)}; {line}"
    elif residual.ndim == 3:
        residual = residual[:, residual.shape[1] // 2]
    reach = float(np.percentile(np.abs(residual), 99.5))
    return line, Panel(
        f"Residual of {whose}: views down, bins across", residual, -reach, reach, "projection less data", True
    )


def image_panels(images: dict[str, np.ndarray], unit: str | None) -> list[Panel]:
    """On one grey scale."""
    low, high = np.nanpercentile(np.concatenate([image.ravel() for image in images.values()]), [0.5, 99.8])
    return [Panel(title, image, low, high, f"attenuation per {unit}") for title, image in images.items()]


def judge(recipe: Recipe, shown: Shown, title: str) -> tuple[str, list[Panel]]:
    geometry = recipe.projector.geometry
    row = Survey(shown.data, geometry)
    line, residual = fit_of(shown, geometry, recipe.consistency or assess(coarsened(row), row.extent))
    return line, [*image_panels({title: shown.image}, recipe.settings.unit), residual]
