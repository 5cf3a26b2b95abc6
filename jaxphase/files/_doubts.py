"""Settle the lines of a text file that may or may not be data.

One sample too many or too few changes every frequency, so no such line passes without a word.
Where a spectrum's symmetry, or its length, shows that a value is lost, the file is refused.
"""

import math
import re

import numpy as np

from jaxphase.files._cells import Page, Table, fills_a_column
from jaxphase.files._lines import Line, cells
from jaxphase.files._request import Request

# Without a header, more columns than this are an image.
MOST_TABLE_COLUMNS = 4
_OUT_OF_RANGE = re.compile(
    r"\W*(o(ver)?(load|flow|range)?|ovld?|ovf|ol|under\w*|sat(urated)?|err|invalid|none|null)\W*"
    r"|\*+|-{1,2}|\?+",
    re.IGNORECASE,
)
_CLOSING = re.compile(r"\W*(end|eof|stop)\b.*|\W+", re.IGNORECASE)
_INSPECTED = 4096


def settled(page: Page, request: Request) -> Table:
    """The table without a numeric header, and as a stack if it is written in slices."""
    table = _without_numeric_header(page, request)
    indexed = table.values.shape[1] > 1 and _counts_rows(table.values[:, 0])
    _check_ends(page, table.values, request)
    if (slices := _slices(page, table, request)) is not None:
        return Table(slices, None, table.numbers)
    if not indexed:
        _check_gaps(page, table.values, request)
    return table


def is_axis(column: np.ndarray) -> bool:
    """Whether the values are evenly spaced, in order or in `fftfreq`'s order."""
    size = len(column)
    if size < 3 or not np.isfinite(column).all():
        return False
    for origin in (0, int(column.argmin())):
        step = (column[origin - 1] - column[origin]) / (size - 1)
        parts = (np.arange(i, min(i + _INSPECTED, size)) for i in range(0, size, _INSPECTED))
        errors = (column[(origin + at) % size] - column[origin] - step * at for at in parts)
        if all(np.abs(error).max() < 0.25 * abs(step) for error in errors):
            return True
    return False


def _counts_rows(column: np.ndarray) -> bool:
    """Whether this is an axis, which a lost row would have broken."""
    return is_axis(column) and len(column) > 3


def _asymmetry(values: np.ndarray) -> float:
    """0 if `values[j] == values[-j]`, with zero first or central, and about 1 by chance."""
    size = len(values)
    at = np.arange(1, size, max(1, size // _INSPECTED))
    least = 1.0
    for partner in (size - at, size - 1 - at) if size % 2 else (size - at,):
        pairs = np.stack([values[at], values[partner]])[:, at != partner]
        pairs = pairs[:, np.isfinite(pairs).all(0)]
        if pairs.shape[1] >= 6 and (spread := np.abs(np.diff(pairs[0])).mean()) > 0:
            least = min(least, np.abs(pairs[0] - pairs[1]).mean() / spread)
    return least


def _likelier(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether `one` is plainly the better reading of a spectrum."""
    ours, theirs = _asymmetry(one), _asymmetry(other)
    if min(ours, theirs) < 0.4 and max(ours, theirs) > 2 * min(ours, theirs):
        return ours < theirs
    return len(one) >= 16 and len(one).bit_count() == 1 and len(other).bit_count() > 1


def _without_numeric_header(page: Page, request: Request) -> Table:
    table, line = page.table, page.first
    values, (rows, columns) = table.values, table.values.shape
    headed = table.names is not None and any(line.kind == "text" for line in page.above)
    if rows < 3 or re.search("[.eE]", line.text):
        return table
    if columns == 1:
        counted = values[0, 0] == rows - 1
        if not counted and (headed or values[0, 0] != 0 or values.max() <= 1):
            return table
        if _likelier(values[:, 0], values[1:, 0]):
            return table
        if not counted and not _likelier(values[1:, 0], values[:, 0]):
            request.warn(
                f"line {line.number}, '0', is read as data; if it is the header that pandas "
                "writes, start it with #, or save with header=False."
            )
            return table
    else:
        start = values[0, 0]
        numbered = start in (0, 1) and (np.diff(values[0]) == 1).all()
        if columns <= MOST_TABLE_COLUMNS:
            numbered &= start == 0 and not any(is_axis(column) for column in values.T)
        sized = columns == 2 and sorted(values[0]) == sorted((rows - 1, 2))
        if headed or not (numbered or sized):
            return table
        if rows <= MOST_TABLE_COLUMNS < columns and not request.image:
            return table  # A table on its side, with its axis in the first row.
    request.warn(
        f"line {line.number}, {line.text[:30]!r}, is taken for a header and left out; if it is "
        "data, write its numbers with a decimal point."
    )
    return table._replace(values=values[1:])


def _check_ends(page: Page, values: np.ndarray, request: Request) -> None:
    """Look at the lines next to the first and the last row."""
    above = [line for line in page.above if line.kind in ("text", "empty")]
    below = [line for line in page.below if line.kind in ("text", "empty")]
    for lines, at in ((above[::-1], 0), (below, len(values))):
        if not lines or not _may_be_a_row(line := lines[0], page, at > 0, len(lines) > 1):
            continue
        if values.shape[1] == 1:
            restored = np.insert(values[:, 0], at, np.nan)
            lost = line.kind == "empty" or _OUT_OF_RANGE.fullmatch(line.text)
            if _asymmetry(values[:, 0]) < 0.4 and len(values) % 2 == 0:
                continue
            # Without its first value, a symmetric spectrum of even length is still symmetric.
            lacks_first = at == 0 and _asymmetry(restored) < 0.4 and len(restored) % 2 == 0
            if lost and (lacks_first or _likelier(restored, values[:, 0])):
                raise request.error(
                    f"line {line.number} has {line.text[:30]!r} where a number seems to belong; "
                    "write nan for an entry that was not measured, or start the line with #."
                )
        request.warn(
            f"line {line.number}, {line.text[:30]!r}, is left out; if it stands for a value, "
            "write the number, or nan if it was not measured."
        )


def _may_be_a_row(line: Line, page: Page, is_below: bool, has_neighbour: bool) -> bool:
    single = page.table.values.shape[1] == 1
    if line.kind == "empty":
        return single and bool(re.fullmatch(r'""|#{3,20}', line.text.strip()))
    if is_below:
        return bool(_OUT_OF_RANGE.fullmatch(line.text)) or not _CLOSING.fullmatch(line.text)
    row = list(cells(line.text, page.dialect.delimiter))
    if not single:
        as_wide = len(row) == sum(1 for _ in cells(page.first.text, page.dialect.delimiter))
        return as_wide and bool(row[0]) and fills_a_column(line, page.dialect)
    if page.first.number - line.number > 2 or len(page.dialect.columns) > 1:
        return False
    numbered = len(row) <= 2 and re.search(r"(?<![\w.])\d", line.text)
    return bool(_OUT_OF_RANGE.fullmatch(line.text) or numbered or (has_neighbour and len(row) == 1))


def _slices(page: Page, table: Table, request: Request) -> np.ndarray | None:
    """The images of a stack, if comments or blank lines cut the rows into equal blocks."""
    rows, columns = table.values.shape
    dropped = len(page.table.values) - rows
    cuts = sorted({row - dropped for row, line in page.among if line.kind != "empty"} - {0})
    if not cuts or cuts[0] < 2 or cuts != list(range(cuts[0], rows, cuts[0])) or rows % cuts[0]:
        return None
    commented = any(line.kind == "comment" for _, line in page.among)
    headed = table.names is not None and any(line.kind == "text" for line in page.above)
    is_image = request.image or (columns > MOST_TABLE_COLUMNS and not headed)
    if not is_image or request.column is not None or rows == columns:
        if commented:
            request.warn(f"its {len(cuts) + 1} equal blocks of {cuts[0]} lines are read as one.")
        return None
    if not commented:
        request.warn(f"blank lines cut it into {len(cuts) + 1} blocks, which are read as a stack.")
    return table.values.reshape(-1, cuts[0], columns)


def _check_gaps(page: Page, values: np.ndarray, request: Request) -> None:
    """Look at the lines with no values between rows."""
    rows, columns = values.shape
    dropped = len(page.table.values) - rows
    # Only in a single column is an empty cell written as a blank line.
    kinds = ("empty", "blank") if len(page.dialect.columns) == 1 else ("empty",)
    gaps = [(row - dropped, line) for row, line in page.among if line.kind in kinds]
    if not gaps:
        return
    explicit = [line for _, line in gaps if line.kind == "empty"]
    line = (explicit or [gaps[0][1]])[0]
    if columns > MOST_TABLE_COLUMNS:
        lost = not math.isclose(rows, columns)
    else:
        restored = np.insert(values[:, -1], [row for row, _ in gaps], np.nan)
        lost = _likelier(restored, values[:, -1])
        lost |= bool(explicit) and not _likelier(values[:, -1], restored)
    if lost:
        raise request.error(
            f"line {line.number} lacks a value; write nan for an entry that was not measured, "
            "or delete the line."
        )
    request.warn(
        f"line {line.number} is empty and is skipped; if it stands for an entry that was not "
        "measured, write nan there."
    )
