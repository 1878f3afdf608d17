"""The checks that every reader makes.

They refuse what is missing or too large, and turn a library's failure into one line.
"""

import logging
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ..preflight import OverlapError, note_input

DEFAULT_LIMIT_GB = 4.0  # of data that is read whole, so that a damaged header cannot exhaust the memory


class InputError(ValueError):
    """A file is damaged, or does not say enough. The message is ready to show."""


def require_content(path: Path) -> None:
    """Declare an input. Raise an error if it is missing, is an empty file, or is one of the run's outputs."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    note_input(path)
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty")


def require_within_limit(shape: Sequence[int], itemsize: int, path: object) -> None:
    """Raise an InputError if data that are about to be read whole are too large.

    Small integers count as the float32 that they become.
    """
    try:
        limit = float(os.environ.get("TRIBOX_READ_LIMIT_GB", DEFAULT_LIMIT_GB))
    except ValueError as error:
        raise InputError(f"TRIBOX_READ_LIMIT_GB must be a number ({error})") from error
    size = math.prod(map(int, shape)) * (max(itemsize, 4) if len(shape) > 1 else itemsize) / 1e9
    if size > limit:
        raise InputError(
            f"{path} declares {size:.3g} GB of data, over the limit of {limit:g} GB: if that is right, "
            "raise TRIBOX_READ_LIMIT_GB"
        )


_damage: ContextVar[list[str] | None] = ContextVar("damage", default=None)  # that this thread's reader has logged


def _note_damage(record: logging.LogRecord) -> bool:
    logged = _damage.get()
    if logged is not None and record.levelno >= logging.ERROR:
        logged.append(record.getMessage())
    return logged is None


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Turn any failure of a parser in this block into an InputError.

    Parsers fail on damaged files with exceptions of every class, and tifffile at times only logs the damage.
    """
    logging.getLogger("tifffile").addFilter(_note_damage)  # once, however often it is added
    logged: list[str] = []
    token = _damage.set(logged)
    try:
        yield
        if logged:
            raise ValueError(logged[0])
    except (InputError, OverlapError, ImportError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"cannot read {path} as {kind}; it is truncated, damaged or of another kind ({cause})"
        ) from error
    finally:
        _damage.reset(token)


def suffix(path: Path) -> str:
    """Return the file's extension in lower case, where ".nii.gz" is one extension."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def files_in(folder: Path) -> list[Path]:
    """Return a folder's visible files in natural order, in which 2 comes before 10."""

    def key(path: Path) -> list[int | str]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path.name.lower()))]

    return sorted((path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")), key=key)
