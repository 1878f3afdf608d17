"""Parsing one cell of a table, which holds a number, a missing value, or text."""

import re
import unicodedata

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "."}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d?\d?([{other} ']\d\d\d)+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").rstrip("\u00b0")


def readings(cell: str) -> dict[str, float]:
    """Return the cell's value for each decimal mark with which it is a number."""
    cell = _plain(cell)
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(cell)
    }


def is_text(cell: str) -> bool:
    """Return whether the cell is neither a number nor a missing value."""
    return cell.lower() not in MISSING and not readings(cell)
