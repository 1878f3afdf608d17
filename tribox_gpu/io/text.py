"""Reading text as editors and spreadsheets save it, in UTF-8, UTF-16 or UTF-32."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from .guards import InputError, require_content, require_within_limit

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_MIN_UTF16_ZEROS = 0.7  # of every other byte, in UTF-16 text that is mostly ASCII


def _encoding(data: bytes) -> str | None:
    """Detect the encoding from a byte order mark, or from the zeros of UTF-16."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:400]
    for half, name in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if half.count(0) > _MIN_UTF16_ZEROS * len(half):
            return name
    return None


def read_text(path: Path, encoding: str | None = None, *, only_numbers: bool = False) -> str:
    """Return the text with plain line ends.

    A legacy code page is not guessed; with `only_numbers` its letters do not matter.
    """
    require_content(path)
    require_within_limit([path.stat().st_size], 1, path)
    data = path.read_bytes()
    name = _encoding(data) or encoding or "utf-8"
    if name == "utf-8" and b"\0" in data[:4096]:
        raise InputError(f"{path} is not a text file")
    try:
        text = data.decode(name, "replace" if only_numbers else "strict")
    except LookupError as error:
        raise InputError(f"there is no encoding called {encoding!r}") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}, is not {name}: save it as UTF-8, or name its encoding, as in --encoding cp1252"
        ) from error
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file."""
    text = read_text(path, only_numbers=True)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML ({error}): each line is key = value, with a decimal point in numbers, "
            "straight quotes around text, and # before a title"
        ) from error
