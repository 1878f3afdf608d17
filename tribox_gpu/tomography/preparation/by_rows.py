"""Steps that were written for one sinogram, taken for each row of a detector."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from ...backend import Array, backend_for
from ...errors import findings, warn
from ..sinogram import Sinogram

T = TypeVar("T")


def each_row(rows: Iterable[int], read: Callable[[int], T], step: Callable[[T], Sinogram]) -> Iterator[Sinogram | None]:
    """None stands for a row that cannot be used, as behind a collimator. Each kind of warning is given once."""
    said: dict[str, list[str]] = {}
    failures, total = [], 0
    for total, row in enumerate(rows, 1):  # noqa: B007
        raw, data = read(row), None
        with findings() as messages:
            try:
                data = step(raw)
            except ValueError as error:
                failures.append((row, error))
        for message in messages:
            said.setdefault(re.sub(r"[\d.,]+( to \d+)? ?", "", message), []).append(f"row {row}: {message}")
        yield data
    if len(failures) == total:
        raise failures[total // 2][1]
    if failures:
        warn("{} of {} rows are masked, such as row {}: {}".format(len(failures), total, *failures[0]))
    for messages in said.values():
        warn(f"in {len(messages)} of {total} rows, such as {messages[0]}")


def by_rows(like: Array, step: Callable[[int], Sinogram]) -> Sinogram:
    """All the rows as one array, with the shape and device of `like`."""
    with backend_for(like) as be:
        values, weights = be.zeros(like.shape), None
        for row, data in enumerate(each_row(range(like.shape[1]), int, step)):
            if data is not None:
                values[:, row] = data.values
            row_weights = 0 if data is None else data.weights
            if row_weights is not None:
                weights = be.zeros(like.shape) + 1 if weights is None else weights
                weights[:, row] = row_weights
        return Sinogram(values, weights)
