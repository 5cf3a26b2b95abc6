"""From the lines of a text file to a rectangle of numbers, and the lines around and among them."""

import array
import collections
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxphase.files._dialect import Dialect, sniff
from jaxphase.files._lines import (
    NUMBER,
    SPREADSHEET_ERROR,
    Line,
    cells,
    pattern,
    pieces,
    read_lines,
)
from jaxphase.files._request import Entry, FileError, Request

_ABSENT = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_FLAWED = re.compile(
    rf"[<>~*?=]{{0,2}} ?[-+.]?\d[\d.,]*[^\s\d]{{0,2}}[\d.,]*|n/?a|{SPREADSHEET_ERROR}|#{{3,}}|",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[-+\d.eE,;\t ]*")
_REMEDY = "correct it, or start the line with # to skip it."
_KEPT_LINES = 4096


class Table(NamedTuple):
    """The numeric columns, their headers if any, and their numbers (from 1) in the file."""

    values: np.ndarray
    names: list[str] | None
    numbers: Sequence[int]


class Page(NamedTuple):
    """A table, and what else the file holds. Each of `among` has the count of rows before it."""

    table: Table
    dialect: Dialect
    first: Line
    above: list[Line]
    among: list[tuple[int, Line]]
    below: list[Line]


def read_page(request: Request) -> Page:
    """Parse the file. A line that is plainly a damaged row is refused."""
    dialect, values = sniff(request), array.array("d")
    width = dialect.columns.count(1)
    above: collections.deque[Line] = collections.deque(maxlen=_KEPT_LINES)
    among: list[tuple[int, Line]] = []
    since: list[Line] = []
    first, spaced = None, True
    for line in read_lines(request):
        rows = len(values) // width
        if line.kind == "text" and _append_row(values, line, dialect, request):
            request.check_size(Entry((len(values),), values.itemsize))
            first = first or line
            for other in since:
                if other.kind == "text":
                    raise _fault(other, dialect, request)
            # A blank line after every row is the mark of doubled line ends.
            spaced &= not rows or any(other.kind == "blank" for other in since)
            if len(among) < _KEPT_LINES or (since and since[-1].kind != "blank"):
                among += [(rows, other) for other in since]
            since.clear()
        elif first is None:
            above.append(line)
        elif len(since) < _KEPT_LINES:
            since.append(line)
    if first is None:
        raise request.error("holds no numbers; it is not a format that jaxphase reads.")
    if spaced:
        among = _beyond_spacing(among)

    table = np.frombuffer(values).reshape(-1, width)
    for line in above:
        if line.kind == "text" and _is_damaged_row(line, dialect, table.shape):
            raise _fault(line, dialect, request)
    trailer = next((line for line in since if line.kind == "text"), None)
    if trailer is not None and (
        _is_damaged_row(trailer, dialect, table.shape) or fills_a_column(trailer, dialect)
    ):
        raise _fault(trailer, dialect, request)
    numbers: Sequence[int] = range(1, width + 1)
    if width < len(dialect.columns):
        numbers = [i + 1 for i, used in enumerate(dialect.columns) if used]
    names = _names(above, first, dialect)
    return Page(Table(table, names, numbers), dialect, first, list(above), among, since)


def _beyond_spacing(among: list[tuple[int, Line]]) -> list[tuple[int, Line]]:
    blanks = collections.Counter(row for row, line in among if line.kind == "blank")
    usual = min(blanks.values(), default=0)
    return [(row, line) for row, line in among if line.kind != "blank" or blanks[row] > usual]


def _append_row(values: array.array, line: Line, dialect: Dialect, request: Request) -> bool:
    """Add the line's numbers, if it is a row of data."""
    delimiter, comma, columns = dialect
    before = len(values)
    if not comma and 0 not in columns and _PLAIN.fullmatch(line.text):
        try:
            for piece in pieces(line.text, delimiter):
                values.extend(map(float, piece.split(delimiter)))
            if len(values) - before == len(columns):
                return True
        except ValueError:
            pass
        del values[before:]
    text = line.text
    if columns[:1] == b"\1" and len(columns) > 1:
        text = re.sub(r'(?i)^\s*"?dc\b"?', "0", text)  # The zero frequency, by name.
    if pattern(text, delimiter) != columns and not _has_side_notes(text, dialect):
        return False
    used = itertools.compress(cells(text, delimiter), columns)
    values.extend(_number(cell, comma, request) for cell in used)
    return True


def _has_side_notes(text: str, dialect: Dialect) -> bool:
    """Whether this is a row with `name, value` settings beside it, set off by an empty cell."""
    row, columns = list(itertools.islice(cells(text, dialect.delimiter), 256)), dialect.columns
    numeric = {i for i, cell in enumerate(row) if NUMBER.fullmatch(cell)}
    wanted = {i for i, used in enumerate(columns[:257]) if used}
    if not wanted < numeric:
        return False
    named = all(i > 0 and row[i - 1] and i - 1 not in numeric for i in numeric - wanted)
    return named and (max(numeric - wanted) < min(wanted) or "" in row[len(columns) :])


def _number(cell: str, comma: bool, request: Request) -> float:
    mark, grouping = (",", ".") if comma else (".", ",")
    cell = re.sub("[ ']", "", cell).lower().replace("d", "e")
    if cell.count(mark) > 1 or (
        grouping in cell
        and not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?", cell)
    ):
        raise request.error(f"mixes decimal points and commas ({cell!r}); use one of them.")
    return float(cell.replace(grouping, "").replace(mark, "."))


def _names(above: Iterable[Line], first: Line, dialect: Dialect) -> list[str] | None:
    written = [line.text for line in above if line.kind in ("text", "comment")]
    if not written or written[-1].lstrip('"').lower().startswith("sep="):
        return None
    header = list(cells(written[-1].lstrip("#%/! "), dialect.delimiter))
    if len(header) + 1 == len(dialect.columns) and first.text[:1] == written[-1][:1] == '"':
        header.insert(0, "")  # R gives the column of row names no header.
    if len(header) < len(dialect.columns):
        return None
    if not dialect.delimiter and len(header) != sum(1 for _ in cells(first.text, None)):
        return None
    return list(itertools.compress(header, dialect.columns))


def fills_a_column(line: Line, dialect: Dialect) -> bool:
    """Whether the line has a number where the rows have one."""
    pairs = zip(pattern(line.text, dialect.delimiter), dialect.columns, strict=False)
    return any(filled and wanted for filled, wanted in pairs)


def _is_damaged_row(line: Line, dialect: Dialect, shape: tuple[int, ...]) -> bool:
    """Whether a line beside the data is a row with a flaw, rather than a header."""
    row = list(cells(line.text, dialect.delimiter))
    used = list(itertools.compress(row + [""] * len(dialect.columns), dialect.columns))
    if len(used) > 1 and not used[0] and used[1:] == [str(i) for i in range(len(used) - 1)]:
        return False  # The header that pandas gives unnamed columns.
    if len(used) == 1 and len(row) > len(dialect.columns):
        return False
    if sorted(filter(None, row)) in (sorted(map(str, shape)), [str(shape[0])]):
        return False  # The table's size.
    if len(used) > 1 and len(row) >= len(dialect.columns) and NUMBER.fullmatch(used[0]):
        return True
    return any(used) and all(_FLAWED.fullmatch(cell) for cell in used)


def _fault(line: Line, dialect: Dialect, request: Request) -> FileError:
    found, columns = pattern(line.text, dialect.delimiter), dialect.columns
    count = 0
    for count, cell in enumerate(cells(line.text, dialect.delimiter), 1):
        wanted = count <= len(columns) and columns[count - 1]
        if wanted and not NUMBER.fullmatch(cell) and cell.lower() not in _ABSENT:
            return request.error(
                f"line {line.number} has {cell[:30]!r} where a number belongs; {_REMEDY}"
            )
    extra = any(
        filled > wanted for filled, wanted in itertools.zip_longest(found, columns, fillvalue=0)
    )
    if extra or count < len(columns):
        return request.error(
            f"line {line.number} has {found.count(1)} numbers where most lines have "
            f"{columns.count(1)}; {_REMEDY}"
        )
    return request.error(
        f"line {line.number} lacks a value; write nan for an entry that was not measured."
    )
