"""Reading and writing delimited tables, such as CSV. What a file leaves ambiguous is refused, not guessed."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..diagnostics import warn
from ..files import atomic_path
from .cells import MISSING, is_text, readings
from .guards import InputError
from .text import read_text

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_NO_NUMBER = re.compile(r"#\S+[!?]|[+-]?inf(inity)?", re.IGNORECASE)  # what stands where a calculation failed
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
_COMMENT = re.compile(r"^#(?=[ #]|$).*", re.MULTILINE)


class AmbiguousDecimalMark(InputError):
    """A cell can be read with a decimal point or with a decimal comma. `finding` is the message without its advice."""

    def __init__(self, finding: str, advice: str) -> None:
        super().__init__(finding, advice)
        self.finding = finding
        self.advice = advice

    def __str__(self) -> str:
        return f"{self.finding}. {self.advice}"


class _Row(NamedTuple):
    line: int  # on which it ends
    cells: list[str]
    text: tuple[str, ...] = ()  # its lines, if a quoted cell runs over several


def _split(path: Path, text: str, delimiter: str) -> list[_Row]:
    """Return the rows that are neither empty nor comments. A line of just two quotation marks is one empty cell."""
    lines = text.split("\n")
    start = 0  # the index of the next row's first line

    def source() -> Iterator[str]:
        for index, line in enumerate(lines):
            if index == start and _COMMENT.match(line):  # but not inside a quoted cell
                line = ""
            if delimiter == " ":
                line = line.strip(" \t").replace("\t", " ")
            yield f"{line}\n"

    reader = csv.reader(source(), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows = []
    try:
        for raw_cells in reader:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in raw_cells]
            own_lines = tuple(lines[start : reader.line_num])
            if any(cells) or (cells == [""] and own_lines[0].strip() == '""'):
                rows.append(_Row(reader.line_num, cells, own_lines if len(own_lines) > 1 else ()))
            start = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{path}, line {start + 1}, cannot be read ({error}): check that its quotation marks are closed"
        ) from error
    return rows


def _looks_like_data(line: str, delimiter: str, width: int) -> bool:
    """Return whether a line, taken by itself, has the cells of a row, and a number among them."""
    separator = re.escape(delimiter) if delimiter else "[\t;|,]"
    cells = line.split() if delimiter == " " else re.split(separator, line)
    return len(cells) >= width and any(readings(cell.strip(' "')) for cell in cells)


def _require_closed_quotes(path: Path, rows: list[_Row], delimiter: str, width: int) -> None:
    """Refuse a quoted cell that has swallowed other rows, as after a stray quotation mark or a ditto mark.

    A row whose cell really has several lines has all of its cells on at most one of them.
    """
    for row in rows:
        data_lines = sum(_looks_like_data(line, delimiter, width) for line in row.text)
        is_never_closed = sum(line.count('"') for line in row.text) % 2 == 1
        if data_lines > 1 or (is_never_closed and any(line.strip() for line in row.text[1:])):
            raise InputError(
                f"{path}, line {row.line - len(row.text) + 1}, has a quotation mark that is not closed on that "
                "line, so "
                "it would hide the rows after it: close it or remove it"
            )


def _comments(text: str, rows: list[_Row]) -> dict[int, str]:
    """Return the lines that were skipped as comments, by their numbers."""
    in_cells = {row.line - k for row in rows for k in range(len(row.text))}
    lines = enumerate(text.split("\n"), 1)
    return {number: line for number, line in lines if _COMMENT.match(line) and number not in in_cells}


def _warn_of_commented_rows(path: Path, comments: dict[int, str], delimiter: str, width: int) -> None:
    """Name the comments that may be rows, because they have as many cells, and a number among them."""
    numbers = []
    for number, line in comments.items():
        cells = line.lstrip("# ").split() if delimiter == " " else line.lstrip("# ").split(delimiter or "\n")
        if len(cells) == width and any(readings(cell.strip()) for cell in cells):
            numbers.append(number)
    if numbers:
        warn(
            "lines_skipped",
            f"{path}: skipped line {listed(list(map(str, numbers)))} as comments, since they start with #. If that "
            "is part of a label, put the label in quotation marks",
            lines=numbers,
        )


def _rows(path: Path, text: str, decimal: str | None) -> tuple[list[_Row], str]:
    """Detect the delimiter. Return the rows and the delimiter."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return _split(path, "\n" + text[declared.end() :], declared[1]), declared[1]
    single = _split(path, text, "\x1f")
    content = _COMMENT.sub("", text)
    for delimiter in "\t;|, ":
        if delimiter not in content or (delimiter == "," and decimal == "," and '"' not in content):
            continue
        rows = _split(path, text, delimiter)
        numeric = [row for row in rows if any(map(readings, row.cells))]
        if delimiter == "," and decimal is None and _is_one_column_with_commas(path, single, rows):
            continue
        if sum(len(row.cells) > 1 for row in numeric) > len(numeric) / 2:
            return rows, delimiter
    return single, ""


def _is_one_column_with_commas(path: Path, single: list[_Row], split: list[_Row]) -> bool:
    """Return whether a line like "1,5" is one number, not two. Rows of both widths, or the header's width, decide."""
    first = next((i for i, row in enumerate(single) if readings(row.cells[0])), None)
    if first is None or len(single) != len(split) or sum(is_text(row.cells[0]) for row in single[first:]) > 1:
        return False
    if first and len(split[first - 1].cells) > 1:
        return False
    if first or any(len(row.cells) == 1 for row in split):
        return True
    raise AmbiguousDecimalMark(
        f"{path}, line {single[0].line}: {single[0].cells[0]!r} may be one number or two",
        "Add a header row, or give --decimal , or --decimal .",
    )


@dataclass
class Table:
    """The cells of a table as text, under the names of their columns."""

    path: Path
    names: list[str]
    rows: list[_Row]
    decimal: str | None
    delimiter: str

    def index(self, name: str) -> int:
        """Return the index of the column with that name."""
        found = [i for i, have in enumerate(self.names) if have == name]
        found = found or [i for i, have in enumerate(self.names) if have.casefold() == name.casefold()]
        if len(found) != 1:
            raise InputError(
                f"{self.path} has {len(found) or 'no'} columns called {name!r}: it has {listed(self.names)}"
            )
        return found[0]

    def text(self, column: int) -> list[str]:
        """Return a column's cells."""
        return [row.cells[column] for row in self.rows]

    def numeric_columns(self) -> list[int]:
        """Return the indices of the columns that hold numbers."""
        return _numeric_columns(self.rows, len(self.names))

    def _mark(self) -> str:
        """Return the decimal mark, from the cells that can be read in only one way."""
        if self.decimal is None:
            cells = [(row.line, row.cells[i]) for i in self.numeric_columns() for row in self.rows]
            marked = [(line, cell, readings(cell)) for line, cell in cells if "," in cell or "." in cell]
            votes = Counter(next(iter(found)) for _, _, found in marked if len(found) == 1)
            for line, cell, found in [] if votes else marked:
                if found and ("," in cell or self.delimiter == ";"):
                    raise AmbiguousDecimalMark(
                        f"{self.path}, line {line}: {cell!r} may be {found['.']:g} or {found[',']:g}",
                        "Give --decimal . or --decimal ,",
                    )
            self.decimal = max(votes, key=votes.__getitem__, default=".")
        return self.decimal

    def numbers(self, column: int) -> np.ndarray:
        """Return a column as numbers. Missing values are NaN."""
        mark = self._mark()
        values = []
        for line, cells, _ in self.rows:
            value = math.nan if cells[column].lower() in MISSING else readings(cells[column]).get(mark)
            if value is None or math.isinf(value):
                raise InputError(
                    f"{self.path}, line {line}, column {self.names[column]!r}: {cells[column]!r} is not a finite "
                    f"number with the decimal mark {mark!r}"
                )
            values.append(value)
        return np.array(values)

    def cells(self) -> list[list[str]]:
        """Return the rows as they were written, but with decimal points."""
        numeric = self.numeric_columns() if self._mark() == "," else []

        def pointed(cell: str) -> str:
            return cell.replace(".", "").replace(",", ".") if "," in readings(cell) else cell

        return [[pointed(cell) if i in numeric else cell for i, cell in enumerate(row.cells)] for row in self.rows]


def listed(names: Sequence[str]) -> str:
    """Join the first few names, for a message."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _numeric_columns(rows: list[_Row], width: int) -> list[int]:
    sample = [row.cells for row in rows[len(rows) // 2 :: len(rows) // 400 + 1] if len(row.cells) >= width]
    everywhere = [row.cells for row in rows if len(row.cells) >= width]

    def is_numeric(i: int) -> bool:
        given = [cells[i] for cells in sample if cells[i].lower() not in MISSING]
        given = given or [cells[i] for cells in everywhere if cells[i].lower() not in MISSING]
        return 2 * sum(map(is_text, given)) <= len(given) > 0 and not all(map(is_text, given))

    return [i for i in range(width) if is_numeric(i)]


def _find_header(rows: list[_Row], width: int) -> tuple[_Row | None, int]:
    """Return the header, and the index of the first row of data.

    Titles may come before it, and a row of units after.
    """
    numeric = _numeric_columns(rows, width)

    def holds(test: Callable[[str], object], row: _Row) -> bool:
        return len(row.cells) >= width and any(test(row.cells[i]) for i in numeric)

    def filled(row: _Row) -> int:
        return sum(map(bool, row.cells))

    start = next((i for i, row in enumerate(rows) if holds(readings, row) and not holds(is_text, row)), len(rows))
    heads = [i for i in range(start) if any(map(is_text, rows[i].cells))]
    if width == 1:  # the last line of text, unless it is rather a damaged first value
        for i in heads:
            if _NO_NUMBER.fullmatch(cell := rows[i].cells[0]) or (i > heads[0] and re.search(r"(^|\s)[-+(]?\d", cell)):
                heads = heads[: heads.index(i)]
                start = i
                break
        return (rows[heads[-1]], heads[-1] + 1) if heads else (None, start)
    heads = [i for i in heads if len(rows[i].cells) >= max(width - 1, 2) and 2 * filled(rows[i]) >= width]
    if not heads:
        return None, start
    at = max(heads, key=lambda i: (not holds(readings, rows[i]), filled(rows[i])))
    below = rows[min(at + 1, len(rows) - 1)]
    units = (holds(is_text, below) or set(below.cells) - {""} == {"-"}) and not holds(readings, below)
    return rows[at], at + 1 + (units and not holds(_NO_NUMBER.fullmatch, below))


def read_table(
    path: Path, encoding: str | None = None, decimal: str | None = None, *, only_numbers: bool = False
) -> Table:
    """Read a table. With `only_numbers`, letters that cannot be decoded do not matter."""
    text = read_text(path, encoding, only_numbers=only_numbers)
    rows, delimiter = _rows(path, text, decimal)
    comments = _comments(text, rows)
    widths = Counter(len(row.cells) for row in rows if any(map(readings, row.cells)))
    width = widths.most_common(1)[0][0] if widths else 1
    _require_closed_quotes(path, rows, delimiter, width)
    if not widths:
        skipped_lines = f", outside line {listed(list(map(str, comments)))}, which start with # as comments do"
        raise InputError(f"{path} holds no numbers{skipped_lines if comments else ''}")
    _warn_of_commented_rows(path, comments, delimiter, width)
    header, start = _find_header(rows, width)
    if skipped := [str(row.line) for row in rows[:start] if row is not header]:
        warn(
            "lines_skipped",
            f"{path}: skipped line {listed(skipped)} as a title or units",
            lines=list(map(int, skipped)),
        )
    rows = rows[start:]
    names = header.cells if header else []
    if not rows:
        raise InputError(f"{path} holds no row of numbers")
    for line, cells, _ in rows:
        if len(cells) < width or any(cells[width:]):
            raise InputError(f"{path}, line {line}, has {len(cells)} fields, but the other rows have {width}")
    if _TOTALS.fullmatch(label := next((cell for cell in rows[-1].cells if cell), "")):
        raise InputError(f"{path}, line {rows[-1].line}, is a summary ({label!r}), not data: delete it")
    if header and len(names) < width and any(row.cells[-1] for row in rows):
        names = ["", *names]  # R leaves out the header of its row names
    if any(names[width:]):
        raise InputError(f"{path}: the header has {len(names)} fields, but the rows have {width}")
    names = [*names, *[""] * width]
    used = [i for i in range(width) if names[i] or any(row.cells[i] for row in rows)]
    kept = [_Row(line, [cells[i] for i in used]) for line, cells, _ in rows]
    return Table(path, [names[i] or str(k + 1) for k, i in enumerate(used)], kept, decimal, delimiter)


def _escaped(cell: str | float) -> str:
    """Return a cell as text. A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    if not isinstance(cell, str):
        return repr(float(cell))
    return "'" + cell if cell.lstrip()[:1] in tuple("=+-@") and "." not in readings(cell) else cell


def write_table(path: Path, names: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Write a CSV or TSV file atomically."""
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
        writer.writerows(map(_escaped, row) for row in (names, *rows))
