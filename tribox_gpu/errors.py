"""The package's warning and exception classes. Bad input raises ValueError or TypeError."""

import importlib
from types import ModuleType
from typing import Any


class TriboxWarning(UserWarning):
    """Something ran, but perhaps not as intended.

    Attributes
    ----------
    diagnostic : Diagnostic
        The finding as a value, with `code`, `message` and `fields`. A result lists these in `result.diagnostics`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     geometry = tb.ParallelBeam(np.arange(180), bins=64)  # degrees, by mistake
    >>> caught[0].message.diagnostic.code
    'angles_may_be_degrees'
    """

    diagnostic: Any = None


class ConvergenceWarning(TriboxWarning):
    """A solve ended before it met its stopping rule."""


class DivergenceError(RuntimeError):
    """The iterates grew without bound or stopped being numbers."""


class DeviceError(RuntimeError):
    """The device that was asked for cannot be used."""


def how_to_install(extra: str) -> str:
    return f'run pip install ".[{extra}]" in the tribox_gpu checkout'


def import_extra(name: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(f"this needs {name}: {how_to_install(extra)}") from error
