"""How well a run's images fit its scan, in a line and in pictures."""

import numpy as np

from ..io.preview import Panel as Picture
from ..tomography.alignment import check_image
from .report import Tally, middle_lines
from .writers.base import Output


def _images(tally: Tally, output: Output, title: str) -> dict[str, np.ndarray]:
    """The sound slice nearest to the middle, and of a volume two more planes."""
    names = tally.recipe.slices
    sound = [name for name in names if name not in tally.report.failed]
    middle = output.read(min(sound, key=lambda name: abs(name - names[len(names) // 2])))
    if not tally.recipe.plan.is_volume:
        return {title: middle}
    rows, columns = middle.shape
    along_row = np.full((len(names), columns), np.nan)
    along_column = np.full((len(names), rows), np.nan)
    for name in sound:
        place = names.index(name)
        along_row[place], along_column[place] = tally.lines.get(name) or middle_lines(output.read(name))
    return {
        f"{title}: the middle slice": middle,
        "The middle row: slices down": along_row,
        "The middle column: slices down": along_column,
    }


def _projections(tally: Tally, output: Output) -> np.ndarray | None:
    """On the shown row. A slice that an earlier run made is projected now, unless it has lost a margin."""
    recipe = tally.recipe
    plan = tally.recipe.plan
    is_readable = recipe.shown_row in tally.finished and recipe.weight is not None and not plan.is_volume
    if tally.projections is None and is_readable and not plan.model.has_margins:
        return plan.projector(output.read(recipe.shown_row))
    return tally.projections


def judge(tally: Tally, output: Output, title: str) -> tuple[str, list[Picture]]:
    row = tally.views.statistics.row
    scan = tally.consistency
    report = tally.report
    line = f"the smallest misfit that any image could have is {scan.relative_misfit:.1%}"
    projections = _projections(tally, output)
    if projections is None:
        residual = scan.residual
        whose = "a coarse trial image"
        if residual.ndim == 3:
            residual = residual[:, residual.shape[1] // 2]
    else:
        residual = projections - row.data.values
        whose = "the image"
        if row.data.weights is not None:
            residual *= row.data.weights > 0
        line = f"{check_image(row, residual, scan, not report.unconverged)}; {line}"

    images = _images(tally, output, title)
    low, high = np.nanpercentile(np.concatenate([image.ravel() for image in images.values()]), [0.5, 99.8])
    meaning = f"attenuation per {tally.settings.unit}"
    pictures = [Picture(name, image, low, high, meaning) for name, image in images.items()]
    reach = float(np.percentile(np.abs(residual), 99.5))
    caption = f"Residual of {whose}: views down, bins across"
    return line, [*pictures, Picture(caption, residual, -reach, reach, "projection less data", stretch=True)]
