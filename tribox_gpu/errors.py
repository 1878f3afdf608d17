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
    """A solve ended before it met its stopping rule. The result holds the last iterate.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=tb.ConvergenceWarning):
    ...     result = tb.denoise_tv(tb.shepp_logan(32), weight=0.1, max_iter=2)
    >>> result.reason
    'max_iter'
    """


class DivergenceError(RuntimeError):
    """The iterates grew without bound, or became NaN. The message names the likely cause.

    Examples
    --------
    >>> import warnings
    >>> problem = tb.Problem(f=tb.LeastSquares(None, np.ones(4)))
    >>> try:
    ...     with warnings.catch_warnings(action="ignore"):
    ...         tb.solve(problem, tb.DualForwardBackward(gamma=9.0))
    ... except tb.DivergenceError as error:
    ...     print(str(error).partition("cause: ")[2])
    gamma < 2/L is needed, but gamma*L is 9
    """


class DeviceError(RuntimeError):
    """The device that was asked for cannot be used. The message says how to fix that.

    Examples
    --------
    >>> try:
    ...     result = tb.denoise_tv(tb.shepp_logan(32), device="cuda:99")
    ... except tb.DeviceError:
    ...     print("no such GPU")
    no such GPU
    """


def how_to_install(extra: str) -> str:
    """Return the advice on how to install an optional extra."""
    return f'run pip install ".[{extra}]" in the tribox_gpu checkout'


def import_extra(name: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(f"this needs {name}: {how_to_install(extra)}") from error
