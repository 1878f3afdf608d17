"""Steps that were written for one sinogram, taken for each row of a detector."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from ...backend import Array, backend_for
from ...backend.arrays import namespace
from ...errors import findings, warn
from ...threads import map_in_threads
from ..sinogram import Sinogram, mean_over, stacked

T = TypeVar("T")


def each_row(
    rows: Iterable[int], read: Callable[[int], T], step: Callable[[T], Sinogram], in_threads: bool = False
) -> Iterator[Sinogram | None]:
    """None stands for a row that cannot be used, as behind a collimator. Each kind of warning is given once."""

    def attempt(numbered: tuple[int, T]) -> tuple[int, Sinogram | ValueError, list[str]]:
        row, raw = numbered
        with findings() as messages:
            try:
                return row, step(raw), messages
            except ValueError as error:
                return row, error, messages

    raws = ((row, read(row)) for row in rows)
    said: dict[str, list[str]] = {}
    failures, total = [], 0
    for row, data, messages in map_in_threads(attempt, raws) if in_threads else map(attempt, raws):
        total += 1
        for message in messages:
            said.setdefault(re.sub(r"[\d.,]+( to \d+)? ?", "", message), []).append(f"row {row}: {message}")
        if isinstance(data, ValueError):
            failures.append((row, data))
            yield None
        else:
            yield data
    if len(failures) == total:
        raise failures[total // 2][1]
    if failures:
        warn("{} of {} rows are masked, such as row {}: {}".format(len(failures), total, *failures[0]))
    for messages in said.values():
        warn(f"in {len(messages)} of {total} rows, such as {messages[0]}")


def gathered(rows: Iterable[Sinogram | None], zeros: Callable[[], Array], binning: int | None = None) -> Sinogram:
    """The rows, or the means of groups of them, in arrays that `zeros` makes. None is a masked row."""
    values, weights, group = zeros(), None, []
    masked = Sinogram(*[namespace(values).zeros_like(values[:, 0])] * 2)
    for k, data in enumerate(rows):
        group.append(data or masked)
        if len(group) < (binning or 1):
            continue
        row = mean_over(stacked(group), 0) if binning else group[0]
        place = k // len(group)
        group.clear()
        values[:, place] = row.values
        if row.weights is not None:
            if weights is None:
                weights = zeros()
                weights.fill(1)
            weights[:, place] = row.weights
    return Sinogram(values, weights)


def by_rows(like: Array, step: Callable[[int], Sinogram]) -> Sinogram:
    """All the rows as one array, with the shape and device of `like`."""
    with backend_for(like) as be:
        return gathered(each_row(range(like.shape[1]), int, step), lambda: be.zeros(like.shape))
