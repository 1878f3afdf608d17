"""Diagnostics: what a run found in the data, and what it did about that.

Each is a Python warning, and also a value with a code and fields, so that no program needs to parse a message.
docs/diagnostics.md lists the codes.
"""

import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FrameType
from typing import NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np

from .errors import TriboxWarning

Logger = Callable[[str], None]  # shows the user one line of progress
P = ParamSpec("P")

_MAX_LISTED_RANGES = 8  # in one message


@dataclass(frozen=True)
class Diagnostic:
    """One finding of a run.

    Attributes
    ----------
    code : str
        The kind of finding, such as "zingers". It stays the same in later releases.
    message : str
        What was found, what was done, and which flag changes it. Its wording may change.
    fields : dict
        The numbers and names behind the message, such as ``{"count": 12}``.
    """

    code: str
    message: str
    fields: dict[str, object] = field(default_factory=dict, hash=False)


class _Collector(NamedTuple):
    diagnostics: list[Diagnostic]
    propagates: bool


class _HasDiagnostics(Protocol):
    diagnostics: list[Diagnostic]


R = TypeVar("R", bound=_HasDiagnostics)
_collectors: ContextVar[tuple[_Collector, ...]] = ContextVar("collectors", default=())  # the innermost comes first


@contextmanager
def collect_diagnostics(propagate: bool = False) -> Iterator[list[Diagnostic]]:
    """Collect the diagnostics that this thread emits inside the block.

    They reach outer collectors, and become warnings, only with `propagate`.
    """
    collector = _Collector([], propagate)
    token = _collectors.set((collector, *_collectors.get()))
    try:
        yield collector.diagnostics
    finally:
        _collectors.reset(token)


def records_diagnostics(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a public function, so that its result lists each distinct diagnostic of the call."""

    @functools.wraps(function)
    def recording(*arguments: P.args, **options: P.kwargs) -> R:
        with collect_diagnostics(propagate=True) as diagnostics:
            result = function(*arguments, **options)
        result.diagnostics = list(dict.fromkeys(diagnostics))
        return result

    return recording


def warn(code: str, message: str, category: type[TriboxWarning] = TriboxWarning, /, **fields: object) -> None:
    """Emit a new diagnostic."""
    emit(Diagnostic(code, message, fields), category)


def emit(diagnostic: Diagnostic, category: type[TriboxWarning] = TriboxWarning) -> None:
    """Hand a diagnostic to the collectors, and then warn at the first line outside this package."""
    for collector in _collectors.get():
        collector.diagnostics.append(diagnostic)
        if not collector.propagates:
            return
    warning = category(diagnostic.message)
    warning.diagnostic = diagnostic
    package_folder = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(package_folder):
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)


def format_indices(indices: np.ndarray) -> str:
    """Format increasing indices for a message, as in "3, 50 to 52"."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if run.size > 1 else str(run[0]) for run in runs]
    if len(words) > _MAX_LISTED_RANGES:
        words[_MAX_LISTED_RANGES:] = ["..."]
    return ", ".join(words)
