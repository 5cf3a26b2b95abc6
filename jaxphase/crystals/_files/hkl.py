"""SHELX's list of reflections: three indices, a value, its sigma and perhaps a batch."""

import functools
import itertools
import re
from collections.abc import Callable

import numpy as np

from jaxphase._util.messages import warn
from jaxphase.crystals._files.facts import Rows

Row = tuple[int, int, int, float, float, int]
_NUMBERS = re.compile(r"[-+.\deE ]*")
_POINT_ZERO = r"(?:\.0*(?:[eE][-+]?\d+)?)?"
BEGINS_LIKE_A_ROW = re.compile(r"\s*[-+]?\d+(?:\.\d*(?:[eE][-+]?\d+)?)?[-\s,;]+\d")
_TERMINATOR = re.compile(rf"\s*(?:0{_POINT_ZERO}(?:[\s,;]+|$)){{3}}")
# SHELX's own widths of the value and its sigma come first.
_WIDTHS = (8, 8), (9, 8), (9, 9), (10, 8), (10, 10), (12, 8), (12, 12)


def _in_columns(widths: tuple[int, int], line: str) -> Row:
    middle, end = 12 + widths[0], 12 + sum(widths)
    # Every field ends at its last column, or else these are not the file's columns.
    is_aligned = len(line) >= end and (line[3] + line[7] + line[11]).isdigit()
    batch = line[end : end + 4].rstrip()
    if not is_aligned or " " in (line[middle - 1], line[end - 1]):
        raise ValueError
    if not _NUMBERS.fullmatch(line, 0, end) or (0 < len(batch) < 4 and batch[0] != " "):
        raise ValueError
    values = float(line[12:middle]), float(line[middle:end])
    return int(line[:4]), int(line[4:8]), int(line[8:12]), *values, _whole(batch)


def _free(line: str) -> Row:
    words = re.split(r"[\s,;]+", line.strip())
    if len(words) < 5 or not _NUMBERS.fullmatch("".join(words[:5])):
        raise ValueError
    # With decimal commas, a row would split into more words than it has numbers.
    if "," in line and re.search(r"\d[\s;]+[-\d]", line):
        raise ValueError
    h, k, third = indices = [int(float(word)) for word in words[:3] if abs(float(word)) < 1e6]
    if indices != [float(word) for word in words[:3]]:
        raise ValueError
    return h, k, third, float(words[3]), float(words[4]), _whole("".join(words[5:6]))


def _whole(word: str) -> int:
    return int(word) if word.strip().lstrip("-").isdigit() else 0


def _parsed(lines: list[tuple[int, str]], row: Callable[[str], Row]) -> list[Row]:
    """The rows up to the first that this format cannot read."""
    rows = []
    try:
        for _, line in lines:
            rows.append(row(line))
    except ValueError:
        pass
    return rows


def read_rows(text: str) -> Rows:
    """The rows before the terminator, in the one format that reads them all."""
    lines = [
        numbered for numbered in enumerate(text.splitlines(), 1) if numbered[1].strip(" \t\x1a,;")
    ]
    lines = list(
        itertools.dropwhile(lambda numbered: not BEGINS_LIKE_A_ROW.match(numbered[1]), lines)
    )
    # A first row of zeros is the direct beam.
    end = next(
        (i for i, numbered in enumerate(lines) if i and _TERMINATOR.match(numbered[1])), None
    )
    lines, ignored = lines[:end], lines[end:][1:] if end else []
    while end is None and lines and not re.match(r"\s*(-|\d[-+.\d\s,;eE]*$)", lines[-1][1]):
        lines.pop()
    if not lines:
        raise ValueError("it holds no reflections: no line is like '   1   2   3   45.60    7.80'")
    formats: list[Callable[[str], Row]] = [
        functools.partial(_in_columns, widths) for widths in _WIDTHS
    ]
    rows: list[Row] = []
    for row in [*formats[:1], _free, *formats[1:]]:
        rows = max(rows, _parsed(lines, row), key=len)
        if len(rows) == len(lines) and not (end is None and _is_cut(lines, text)):
            _warn_of_gaps(lines, len(_parsed(ignored, row)))
            table = np.array(rows, float)
            return Rows(table[:, :3], table[:, 3], table[:, 4], table[:, 5])
    number, line = lines[min(len(rows), len(lines) - 1)]
    if end is None and number == lines[-1][0]:
        raise ValueError(f"it is truncated: its last line, {number}, is only {line!r}")
    raise ValueError(f"line {number} is not h, k, l, a value and its sigma: {line[:60]!r}")


def _warn_of_gaps(lines: list[tuple[int, str]], ignored: int) -> None:
    if ignored > 1:
        warn(
            f"{ignored} more reflections follow the row 0 0 0, which ends the list, and are left "
            "out. If files were joined, put them on one scale and remove that row."
        )
    gaps = np.flatnonzero(np.diff([number for number, _ in lines]) > 1)
    # A file with a blank line after every row has only lost its line ends in transit.
    if 0 < len(gaps) < len(lines) / 2:
        warn(
            f"the {len(lines) - 1 - gaps[0]} reflections after the blank line "
            f"{lines[gaps[0]][0] + 1} were read, though SHELX would stop there."
        )


def _is_cut(lines: list[tuple[int, str]], text: str) -> bool:
    """Whether the text stops within a row, in a file whose rows are all of one length."""
    lengths = {len(line.rstrip()) for _, line in lines[-50:-1]}
    is_short = len(lengths) == 1 and len(lines[-1][1].rstrip()) < min(lengths)
    ends_in_blanks = re.search(r"\n +\Z", text[-100:]) is not None
    return (is_short and text.endswith(lines[-1][1])) or (ends_in_blanks and len(lengths) == 1)
