"""From the bytes of a text file to a rectangle of numbers and its header."""

import codecs
import collections
import csv
import re
from typing import NamedTuple

import numpy as np

from jaxphase.files._request import Request

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPELLINGS = str.maketrans(
    {"\ufeff": None, "\x1a": None, "\u200b": None, "\u2212": "-", "\xa0": " ", "\u202f": " "}
    | dict.fromkeys("[]", None)
)
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:[.,]\d+|[ ']\d{3}(?!\d))*[.,]?|[.,]\d+)(?:[ed][+-]?\d+)?|inf|infinity|nan)",
    re.IGNORECASE,
)
_SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|%|//|!|```)")
_ABSENT = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_TRUTH = {"true": "1", "false": "0"}


class Table(NamedTuple):
    """The numeric columns, their headers if any, and their numbers (from 1) in the file."""

    values: np.ndarray
    names: list[str] | None
    numbers: list[int]


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(request: Request) -> Table:
    """Parse the file, skipping titles, comments and blank lines."""
    lines = [
        (number, line.rstrip())
        for number, line in enumerate(_decode(request).translate(_SPELLINGS).splitlines(), 1)
        if line.strip(' \t,;"') and not line.lower().lstrip('"').startswith("sep=")
    ]
    comments = {n for n, line in lines if _COMMENT.match(line)}
    body = [(n, line.partition(" #")[0]) for n, line in lines if n not in comments]
    delimiter = _delimiter([line for _, line in body], request)
    rows = [_Row(n, _split(line, delimiter)) for n, line in body]
    patterns = collections.Counter(filter(None, map(_numeric_columns, rows)))
    if not patterns:
        raise request.error("holds no numbers; it is not a format that jaxphase reads.")
    columns = max(patterns, key=lambda pattern: (patterns[pattern], len(pattern)))
    first = next(i for i, row in enumerate(rows) if _numeric_columns(row) == columns)
    for row in rows[first:]:
        _check_row(row, columns, request)
    for row in rows[:first]:
        if _is_damaged_data(row, columns):
            _check_row(row, columns, request)

    above = [line for n, line in lines if n < rows[first].line]
    header = _split(above[-1].lstrip("#%/! "), delimiter) if above else []
    labelled = len(header) > columns[-1] and (delimiter or len(header) == len(rows[first].cells))
    cells = [[row.cells[i] for i in columns] for row in rows[first:]]
    names = [header[i] for i in columns] if labelled else None
    return Table(_to_numbers(cells, request), names, [i + 1 for i in columns])


def _decode(request: Request) -> str:
    data = request.path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # Only titles can depend on the code page.
    if "\0" in text.rstrip("\0"):
        raise request.error(
            "is not a format that jaxphase reads (.npy, .npz, .mat, HDF5, CXI, TIFF, EDF or text)."
        )
    return text.rstrip("\0")


def _delimiter(lines: list[str], request: Request) -> str | None:
    """The mark between cells, or None for white space."""
    numeric = [line for line in lines if re.search(r"\d", line)]
    numeric = numeric[len(numeric) // 2 :] or [""]
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in numeric]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in bare) > len(bare):
            return mark
    if not any("," in line for line in bare):
        return "," if any('"' in line and '" "' not in line for line in numeric) else None
    if request.decimal == "comma" or all(re.search(r"\d +[-\d]", line) for line in bare):
        return None
    if request.decimal is None and _is_comma_column(lines, request):
        return None
    return ","


def _is_comma_column(lines: list[str], request: Request) -> bool:
    """Whether lines such as `12,5` are one column with decimal commas, or two of integers."""
    numeric = [line.strip() for line in lines if re.fullmatch(r"[-+\d.,eE\s]+", line)]
    pairs = [re.fullmatch(r"([+-]?\d+)(?:,(\d+))?([eE][+-]?\d+)?", line) for line in numeric]
    if not pairs or not all(pairs):
        return False
    whole, fraction, exponent = zip(*(pair.groups("") for pair in pairs if pair), strict=True)
    if any(exponent) or not all(fraction) or any(re.match(r"0\d", part) for part in fraction):
        return True
    if len(set(np.diff(np.array(whole, float)))) == 1 and whole[0] != whole[-1]:
        return False
    # Decimals printed in full are long, or at least never end in 0, as one integer in ten does.
    trimmed = len(fraction) >= 48 and not any(part[1:].endswith("0") for part in fraction)
    if trimmed or np.median([len(part) for part in fraction]) >= 10:
        return True
    if len(numeric) < len(lines):
        return "," not in lines[len(lines) - len(numeric) - 1]
    raise request.error(
        f"{numeric[0]!r} may be one number or two; say {request.option('decimal', 'comma')} "
        f"or {request.option('decimal', 'point')}."
    )


def _split(line: str, delimiter: str | None) -> list[str]:
    text = line if delimiter else " ".join(line.split())
    cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True), [])
    return [_TRUTH.get(cell.lower(), cell) for cell in (cell.strip().strip("'") for cell in cells)]


def _numeric_columns(row: _Row) -> tuple[int, ...]:
    return tuple(i for i, cell in enumerate(row.cells) if _NUMBER.fullmatch(cell))


def _is_damaged_data(row: _Row, columns: tuple[int, ...]) -> bool:
    """Whether a line above the data is a row with a flaw, rather than a header."""
    cells = [row.cells[i] if i < len(row.cells) else "" for i in columns]
    if len(cells) > 1 and not cells[0] and cells[1:] == [str(i) for i in range(len(cells) - 1)]:
        return False  # The header that pandas gives unnamed columns.
    if len(columns) == 1 and len(row.cells) > columns[0] + 1:
        return False
    if len(cells) > 1 and len(row.cells) > columns[-1] and _NUMBER.fullmatch(cells[0]):
        return True
    flawed = rf"[-+.]?\d[\d.,]*[^\s\d]{{0,2}}[\d.,]*|n/?a|{_SPREADSHEET_ERROR}|"
    return any(cells) and all(re.fullmatch(flawed, cell, re.IGNORECASE) for cell in cells)


def _check_row(row: _Row, columns: tuple[int, ...], request: Request) -> None:
    found = _numeric_columns(row)
    for i in sorted(set(columns) - set(found)):
        if i < len(row.cells) and row.cells[i].lower() not in _ABSENT:
            raise request.error(
                f"line {row.line} has {row.cells[i][:30]!r} where a number belongs; "
                "correct it, or start the line with # to skip it."
            )
    if set(found) - set(columns) or len(row.cells) <= columns[-1]:
        raise request.error(
            f"line {row.line} has {len(found)} numbers where most lines have {len(columns)}; "
            "correct it, or start the line with # to skip it."
        )
    if found != columns:
        raise request.error(
            f"line {row.line} lacks a value; write nan for an entry that was not measured."
        )


def _to_numbers(cells: list[list[str]], request: Request) -> np.ndarray:
    flat = [re.sub("[ ']", "", cell).lower().replace("d", "e") for row in cells for cell in row]
    comma = request.decimal == "comma" if request.decimal else _has_decimal_comma(flat, request)
    mark, grouping = (",", ".") if comma else (".", ",")
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?")
    for cell in flat:
        if cell.count(mark) > 1 or (grouping in cell and not grouped.fullmatch(cell)):
            raise request.error(f"mixes decimal points and commas ({cell!r}); use one of them.")
    numbers = [float(cell.replace(grouping, "").replace(mark, ".")) for cell in flat]
    return np.array(numbers).reshape(len(cells), -1)


def _has_decimal_comma(cells: list[str], request: Request) -> bool:
    with_comma = [cell for cell in cells if "," in cell]
    if not with_comma:
        return any(cell.count(".") > 1 for cell in cells)
    if not all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for cell in with_comma):
        return True
    if any("." in cell or cell.count(",") > 1 for cell in cells):
        return False
    raise request.error(
        f"the comma in {with_comma[0]!r} may mark decimals or thousands; say "
        f"{request.option('decimal', 'comma')} or {request.option('decimal', 'point')}."
    )
