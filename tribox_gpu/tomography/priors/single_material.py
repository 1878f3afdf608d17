"""Fitting the attenuation and the beam hardening of a sample of one material.

It also tests whether a binary penalty helps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...diagnostics import warn
from ...functions.constraints import Box
from ..analysis import Ellipse, SinogramStatistics
from ..geometry import as_circular
from ..iterative import MAX_HALF_SIDE, CoarseProblem, CtModel
from ..preprocessing import bin_detector, linearized
from ..projectors import Projector
from .beam_hardening import fit_curve, fit_shell, sees_all_directions
from .binary_penalty import COARSE_SIDE, STAGES, coarse_problem, shell_mask, single_material_weight

FAIR_MISFIT = 0.02  # as a fraction of the data: what a measured scan of one material may have
_WORSE = 1.5  # times the misfit of an alternative, beyond which a fit is rejected
_WIDEST_UNSEEN = 60  # degrees of missing wedge, beyond which an image alone gives poor paths through the material
_MAX_GREYNESS = 0.46  # beyond it the data leave too much open, and the penalty would decide that at random
_SHELL_FRACTION = 0.7  # of the depth to which the sample is seen to be solid
_THICKEST_SHELL = 0.1  # of the shorter half axis


@dataclass(frozen=True)
class MaterialFit:
    """The parameters of one material, and how well they fit."""

    attenuation: float
    hardening: float
    convex_misfit: float  # without the penalty, as a fraction of the data
    binary_misfit: float  # with it
    greyness: float  # of the image without the penalty: zero if it has two values, and one if all of it lies halfway
    shell_thickness: float = 0.0  # of the layer inside the support that is taken to be solid
    is_from_shell: bool = False  # whether the curve was fitted to the chords of the support, and not to an image


def _material_level(image: np.ndarray) -> float:
    """Return the mean of the pixels that exceed half of that very mean."""
    level = float(np.quantile(image[image > 0], 0.9)) if (image > 0).any() else 0.0
    if not level:
        raise ValueError("cannot fit a material: the scan shows no object")
    for _ in range(10):
        level = float(image[image > level / 2].mean())
    return level


def binned_row(row: SinogramStatistics) -> SinogramStatistics:
    """Return a row, binned to the coarse grid."""
    return SinogramStatistics(*bin_detector(row.data, row.geometry, max(round(row.geometry.bins / COARSE_SIDE), 1)))


class MaterialEstimator:
    """Tries materials on a coarse grid of its own. `hardening` is None if that is to be fitted too."""

    def __init__(self, row: SinogramStatistics, ellipse: Ellipse | None, hardening: float | None) -> None:
        self.row = row
        self.ellipse = ellipse
        self.hardening = hardening
        self.coarse = binned_row(row)
        geometry = as_circular(self.coarse.geometry)
        spacing = geometry.pitch_at_axis
        half = max(np.abs(geometry.positions()).max(), row.extent.radius)
        side = math.floor(2 * min(half, MAX_HALF_SIDE * geometry.source_distance) / spacing)
        self.projector = Projector(geometry, max(side, 1), spacing)

    def _coarse_problem(self, attenuation: float, bound: float) -> CoarseProblem:
        model = CtModel(self.projector, True, 0.0, bound, None if self.ellipse is None else str(self.ellipse))
        return coarse_problem(model, self.coarse.data, single_material_weight(model, attenuation, self.coarse))

    def unbounded(self) -> tuple[np.ndarray, float]:
        """Return an image with no upper bound, and its misfit."""
        width = self.projector.image_shape[0] * self.projector.pixel_size
        least = max(float(self.coarse.data.values.max()), 0) / width
        coarse = self._coarse_problem(least, 1e3 * least)
        coarse.data = linearized(coarse.data, self.hardening)
        image = coarse.stage(0.0)
        return image, coarse.misfit(image)

    def rough_start(self) -> tuple[float, float]:
        """Return a first attenuation and hardening."""
        return _material_level(self.unbounded()[0]), self.hardening or 0.0

    def trial(self, attenuation: float, hardening: float, refit: bool, shell_thickness: float = 0.0) -> MaterialFit:
        """Run the stages of the penalty, and return the fit.

        With `refit`, the attenuation and the hardening follow the paths through each stage's thresholded image.
        Otherwise they follow only the last, and only if the data decide that image.
        """
        coarse = self._coarse_problem(attenuation, attenuation)
        measured = coarse.data
        inside = np.asarray(coarse.model.box.upper) / attenuation
        misfits = []
        greys = []
        solid = shell_mask(self.ellipse, shell_thickness, coarse.projector) if self.ellipse and shell_thickness else 0.0
        for strength in (0.0, 0.0, *STAGES) if refit else STAGES:
            coarse.data = linearized(measured, hardening)
            coarse.model.binary_level = attenuation
            coarse.model.box = Box(np.minimum(solid, inside) * attenuation, inside * attenuation)
            fractions = coarse.stage(strength) / attenuation
            misfits.append(coarse.misfit(fractions * attenuation))
            sample = fractions[(inside > 0.5) if self.ellipse else (fractions > 0.1)]
            greys.append(float(np.mean(4 * sample * (1 - sample))) if sample.size else 0.0)
            is_settled = strength == 1 and greys[1] < _MAX_GREYNESS and misfits[-1] < FAIR_MISFIT
            if strength < 1 if refit else is_settled:
                paths = coarse.projector((3 * fractions - 1).clip(0, 1))  # an edge pixel keeps some of its grey
                attenuation, hardening = fit_curve(measured, paths, self.hardening)
        return MaterialFit(attenuation, hardening, misfits[-4], misfits[-1], greys[-4], shell_thickness)

    def _by_shell(self) -> MaterialFit | None:
        """Fit the curve to the chords of the support. That needs no image, which is a poor guide with few angles.

        A layer that is solid wherever it is seen from the side is taken to be so all round, if that fits the data.
        """
        if self.ellipse is None:
            return None
        found = fit_shell(self.row.data, self.ellipse.chords(as_circular(self.row.geometry)), self.hardening)
        if found is None:
            return None
        short, long = sorted([self.ellipse.first, self.ellipse.second])
        depth = short * (1 - math.sqrt(max(1 - (found.solid / (2 * long)) ** 2, 0)))
        shell_thickness = (
            0.0 if sees_all_directions(self.row.geometry) else min(_SHELL_FRACTION * depth, _THICKEST_SHELL * short)
        )
        trial = self.trial(found.attenuation, found.hardening, refit=False, shell_thickness=shell_thickness)
        if shell_thickness and trial.convex_misfit > FAIR_MISFIT / 2:
            without_shell = self.trial(found.attenuation, found.hardening, refit=False)
            trial = without_shell if _WORSE * without_shell.convex_misfit < trial.convex_misfit else trial
        return replace(trial, is_from_shell=True)

    def best(self) -> MaterialFit:
        """Return the better of the fits from the shell and from an image."""
        by_shell = self._by_shell()
        is_complete = sees_all_directions(self.row.geometry)
        if by_shell and by_shell.binary_misfit < FAIR_MISFIT / 2 and not is_complete:
            return by_shell
        by_image = self.trial(*self.rough_start(), refit=True)
        margin = 1.0 if is_complete else _WORSE
        return by_shell if by_shell and by_shell.binary_misfit <= margin * by_image.binary_misfit else by_image


def fit_material(row: SinogramStatistics, ellipse: Ellipse | None, curve: float | None) -> tuple[MaterialFit, bool]:
    """Return the fit, and whether a binary penalty helps. Warn if either is uncertain."""
    found = MaterialEstimator(row, ellipse, curve).best()
    if not found.is_from_shell and row.geometry.unseen_degrees > _WIDEST_UNSEEN:
        lacks = "is not a circle or an ellipse" if ellipse is None else "has no thick solid shell that fits the data"
        warn(
            "material_uncertain",
            f"the fit of one material is uncertain from 120 degrees or less, since the sample {lacks}: "
            "give --hardening and --attenuation if you know them",
        )
    noise = row.noise / math.sqrt(np.mean(row.data.values**2) * max(row.geometry.bins / COARSE_SIDE, 1))
    if found.binary_misfit > max(FAIR_MISFIT, 2 * noise):
        warn(
            "material_misfit",
            f"one material leaves {found.binary_misfit:.0%} of the data unexplained: the sample may have several "
            "materials, and the fit may be wrong. The binary penalty is not used unless --binary-penalty is given",
            misfit=found.binary_misfit,
        )
        return found, False
    if found.greyness > _MAX_GREYNESS and not sees_all_directions(row.geometry):
        warn(
            "material_undetermined",
            "these angles leave much of the sample undetermined, so the binary penalty is not used unless "
            "--binary-penalty is given. Grey values mark the uncertain regions",
        )
        return found, False
    return found, found.binary_misfit < max(_WORSE * found.convex_misfit, FAIR_MISFIT / 2)
