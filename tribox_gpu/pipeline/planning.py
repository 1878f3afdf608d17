"""What is worked out once for all of an aligned scan: its priors, grid, parts and weight."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..backend import open_backend
from ..diagnostics import Logger, warn
from ..tomography import ReconstructionOptions, ReconstructionPlan, make_plan
from ..tomography.analysis import TRUNCATION_MESSAGE
from ..tomography.priors import PriorOptions, fit_prior
from ..tomography.projectors import split_evenly
from .chunks import BATCH, Recipe
from .config import Settings, load_support
from .projections import Views
from .workers import Workers, pick_device
from .writers.base import ONE_SOLVE, Output


def reconstruction_options(s: Settings) -> ReconstructionOptions:
    window = "ramp" if s.fbp else None
    return ReconstructionOptions(s.shape, s.pixel_size, s.engine, s.repairs, window, not s.anisotropic, upper=s.upper)


def _make_plan(views: Views, say: Logger) -> ReconstructionPlan:
    s = views.scan.settings
    others = views.other_rows.values()
    is_truncated = views.statistics.extent.truncated
    offset_detector = any(statistics.extent.offset_detector for statistics in (views.statistics, *others))
    known = PriorOptions(
        load_support(s.support), s.hardening, s.one_material, s.attenuation, s.binary_penalty, s.shell_thickness
    )
    prior = fit_prior(views.statistics, known, (views.preparation.reduced(statistics.data) for statistics in others))
    if known.wants_fitted_support:
        say(f"support: {prior.support or 'none'}")
    if prior.hardening is not None:
        say(f"hardening: {prior.hardening:g}")
    if prior.attenuation is not None and not s.fbp:
        pushed = "and the image is pushed to that or 0: the problem is not convex"
        say(
            f"attenuation: {prior.attenuation:g} per {s.unit}, "
            f"{pushed if prior.binary_penalty else 'which bounds the image'}"
        )
    if prior.shell_thickness and not s.fbp:
        say(f"rim: {prior.shell_thickness:g} {s.unit} within the outline are taken to be solid")
    if is_truncated and not s.repairs:
        warn(
            "truncation",
            f"{TRUNCATION_MESSAGE}. This is not corrected, because of --no-repair: expect values that are too high",
            corrected=False,
        )
    views.linearize(prior.hardening)
    return make_plan(views.statistics, reconstruction_options(s), prior, offset_detector)


def _batches(views: Views, plan: ReconstructionPlan, engine: str, say: Logger) -> list[range]:
    s = views.scan.settings
    rows = views.slices(plan)
    say(f"scan: {s.data}, {len(rows)} row(s), {plan.projector.geometry}")
    say("image: {} x {}, pixel size {:.7g} {}".format(*plan.projector.image_shape, plan.projector.pixel_size, s.unit))
    say(f"offset: {views.alignment.offset:g} unbinned bins")
    shares_work = engine == "native" and s.method == "auto" and not s.fbp and not s.one_material
    size = BATCH if shares_work else 1
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def _slabs(views: Views, plan: ReconstructionPlan, workers: Workers, say: Logger) -> list[range]:
    s = views.scan.settings
    slices = views.slices(plan)
    A = plan.projector
    count, memory = workers.capacity()
    say(f"scan: {s.data}, {A.geometry}")
    say("volume: {} x {} x {}, voxel size {:.7g} {}".format(len(slices), *A.image_shape[1:], A.pixel_size, s.unit))
    if s.vectors is None:
        say(f"offset: {views.alignment.offset:g} unbinned bins, tilt: {views.alignment.tilt:g} degrees")
    if views.alignment.shifts:
        say(f"shifts: {views.alignment.shifts}")
    slabs = split_evenly(slices, min(s.slabs or plan.fewest_slabs(slices, count, memory), len(slices)))
    how = "whole" if len(slabs) == 1 else f"in {len(slabs)} slabs"
    needed = max(map(plan.bytes_for, slabs))
    say(f"plan: {how}, which takes about {needed / 1e9:.2g} GB of the {memory / 1e9:.2g} GB that are free")
    return slabs


def calibrate(views: Views, output: Output, workers: Workers, checkpoint: Path | None, say: Logger) -> Recipe:
    plan = _make_plan(views, say)
    device = pick_device(workers.own_device)
    engine = plan.projector.engine_on(open_backend(device, np.float32))
    parts = _slabs(views, plan, workers, say) if plan.is_volume else _batches(views, plan, engine, say)
    recipe = Recipe(views.preparation, views.alignment, plan, engine, None, views.slices(plan), parts, views.shown_row)
    output.require_room(recipe.shape)
    if checkpoint and len(parts) > 1:
        raise ValueError(ONE_SOLVE)
    if plan.window:
        return recipe
    weight = views.scan.settings.weight
    if isinstance(weight, str):
        weight = plan.choose_weight(views.statistics, {"device": device, "checkpoint": checkpoint})
    say(f"weight: {weight:.6g}")
    say(f"engine: {engine}")
    return replace(recipe, weight=weight)
