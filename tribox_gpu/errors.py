"""The package's own warnings and errors. Bad input raises ValueError or TypeError."""

import importlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType

Say = Callable[[str], None]  # tells the user a line


class TriboxWarning(UserWarning):
    """Something ran, but perhaps not as intended."""


class ConvergenceWarning(TriboxWarning):
    """A solve ended before it met its stopping rule."""


class DivergenceError(RuntimeError):
    """The iterates grew without bound or stopped being numbers."""


class DeviceError(RuntimeError):
    """The device that was asked for cannot be used."""


_listeners: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("listeners", default=())


@contextmanager
def findings(aloud: bool = False) -> Iterator[list[str]]:
    """What this thread warns of meanwhile, as values. Unless `aloud`, they go no further."""
    found: list[str] = []
    token = _listeners.set(((found, aloud), *_listeners.get()))
    try:
        yield found
    finally:
        _listeners.reset(token)


def warn(message: str, category: type[Warning] = TriboxWarning) -> None:
    """Warn at the first line outside this package."""
    for found, aloud in _listeners.get():
        found.append(message)
        if not aloud:
            return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def how_to_install(extra: str) -> str:
    return f'run pip install ".[{extra}]" in the tribox_gpu checkout'


def import_extra(name: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(f"this needs {name}: {how_to_install(extra)}") from error
