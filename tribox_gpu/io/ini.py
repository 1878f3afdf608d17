"""Reading INI-like files as scanners write them. Python's own parser refuses their repeated keys and stray lines."""

import math
import re
from pathlib import Path

from .guards import InputError
from .text import read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MAX_COUNT = 10**10  # of images or pixels


def _folded(name: str) -> str:
    return " ".join(name.lower().split())


def parse_ini(text: str) -> dict[str, dict[str, list[str]]]:
    """Return every value of each key in each section. Names are in lower case, and values may hold anything."""
    sections: dict[str, dict[str, list[str]]] = {"": {}}
    section = sections[""]
    for line in map(str.strip, text.split("\n")):
        if heading := re.fullmatch(r"\[([^=]*)\]", line):
            section = sections.setdefault(_folded(heading[1]), {})
        elif "=" in line and not line.startswith((";", "#")):
            key, _, value = line.partition("=")
            section.setdefault(_folded(key), []).append(value.strip())
    return sections


class Section:
    """One section of a file. If `kind` names the file's format, the section must be there."""

    def __init__(self, path: Path, name: str, kind: str | None) -> None:
        # Scanners write in their Windows code page. Only a sample's name can suffer, and files are matched loosely.
        sections = parse_ini(read_text(path, only_numbers=True))
        if kind and _folded(name) not in sections:
            found = ", ".join(f"[{other}]" for other in list(sections)[1:6]) or "no sections"
            raise InputError(f"{path} is not {kind}: it has no section [{name}], but {found}")
        self.path = path
        self.name = name
        self._values = sections.get(_folded(name), {})
        self._all_keys = [key for values in sections.values() for key in values]

    def file_has_key(self, start: str) -> bool:
        """Return whether any section has a key that starts so."""
        return any(key.startswith(_folded(start)) for key in self._all_keys)

    def text(self, key: str, default: str | None = None) -> str:
        """Return a key's value. Without a default it must be there."""
        values = list(dict.fromkeys(self._values.get(_folded(key), [])))
        if len(values) > 1:
            raise InputError(f"{self.path} gives {key} twice, as {values[0]!r} and {values[1]!r}")
        if values:
            return values[0]
        if default is None:
            raise InputError(f"{self.path} has no {key} in [{self.name}]")
        return default

    def number(self, key: str, default: float | None = None) -> float:
        """Return a key's value as a number, with a decimal point or comma."""
        text = self.text(key, None if default is None else "")
        if not text and default is not None:
            return default
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
            raise InputError(f"{self.path} gives {key} as {text!r}, which is not a number")
        return value

    def positive(self, key: str) -> float:
        """Return a key's value as a positive number."""
        if (value := self.number(key)) <= 0:
            raise InputError(f"{self.path} gives {key} as {value:g}, but it must be positive")
        return value

    def count(self, key: str) -> int:
        """Return a key's value as a positive whole number."""
        if not self.text(key).isdecimal():  # nor "2,000", which would read as two
            raise InputError(f"{self.path} gives {key} as {self.text(key)!r}, which is not a whole number")
        if (value := self.positive(key)) > _MAX_COUNT:
            raise InputError(f"{self.path} gives {key} as {value:g}, which is too large for any scan")
        return int(value)
