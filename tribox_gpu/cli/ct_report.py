"""How tribox ct reports on the fit of its image."""

from dataclasses import dataclass

import numpy as np

from ..io.preview import Panel
from ..scans.recipe import Recipe
from ..tomography.fit import check_image, check_scan
from ..tomography.sinogram import Sinogram


@dataclass(frozen=True)
class Shown:
    """The slice for the preview."""

    data: Sinogram
    image: np.ndarray
    projections: np.ndarray | None = None  # none for filtered back projection, or if the image's margins are gone
    converged: bool = True


def judge(recipe: Recipe, shown: Shown, title: str) -> tuple[str, list[Panel]]:
    """One line of fit, and the image beside the residual."""
    data, geometry = shown.data, recipe.projector.geometry
    scan = recipe.consistency or check_scan(data, geometry, recipe.settings.bin)
    line, residual, whose = f"the scan is consistent to {scan.share:.1%}", scan.residual, "a coarse trial image"
    if shown.projections is not None:
        residual, whose = shown.projections - data.values, "the image"
        if data.weights is not None:
            residual *= data.weights > 0
        line = f"{check_image(data, geometry, residual, scan, shown.converged)}; {line}"
    low, high = np.percentile(shown.image, [0.5, 99.8])
    reach = float(np.percentile(np.abs(residual), 99.5))
    return line, [
        Panel(title, shown.image, low, high, f"attenuation per {recipe.settings.unit}"),
        Panel(f"Residual of {whose}: views down, bins across", residual, -reach, reach, "projection less data", True),
    ]
