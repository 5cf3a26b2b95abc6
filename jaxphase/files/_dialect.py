"""Infer from a sample of lines how a text file separates cells and marks decimals."""

import collections
import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxphase.files._lines import NUMBER, Line, cells, pattern, read_lines
from jaxphase.files._request import Request

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 512, 2**16


class Dialect(NamedTuple):
    """`columns` is the `pattern` of a row of data."""

    delimiter: str | None
    decimal_comma: bool
    columns: bytes


def sniff(request: Request) -> Dialect:
    """The dialect that most of the file is in."""
    lines, with_commas = _sample(read_lines(request))
    heads = [_head(line) for line in lines]
    delimiter = _delimiter(heads, request)
    found = [pattern(line, delimiter) for line in lines]
    patterns = collections.Counter(filter(None, found))
    if not patterns:
        raise request.error("holds no numbers; it is not a format that jaxphase reads.")
    columns = max(patterns, key=lambda pattern: (patterns[pattern], pattern.count(1)))
    if request.decimal is not None:
        return Dialect(delimiter, request.decimal == "comma", columns)
    rows = [line for line, pattern in zip(lines, found, strict=True) if pattern == columns]
    rows += [line for line in with_commas if pattern(line, delimiter) == columns]
    numbers = [
        re.sub("[ ']", "", cell)
        for row in rows
        for cell in itertools.islice(cells(row, delimiter), 2048)
        if NUMBER.fullmatch(cell)
    ]
    return Dialect(delimiter, _has_decimal_comma(numbers, request), columns)


def _sample(lines: Iterable[Line]) -> tuple[list[str], list[str]]:
    """Evenly spaced lines, and the first few with a comma, which may be rare among integers."""
    kept: list[str] = []
    with_commas: list[str] = []
    stride, size = 1, 0
    for index, text in enumerate(line.text for line in lines if line.kind == "text"):
        if len(with_commas) < 32 and "," in text and len(text) < 1024:
            with_commas.append(text)
        if index % stride == 0:
            kept.append(text)
            size += len(text)
            if len(kept) > _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(kept) > 16):
                kept, stride = kept[::2], 2 * stride
                size = sum(map(len, kept))
    return kept, with_commas


def _head(line: str) -> str:
    head = line[:4096]
    return head + '"' * (head.count('"') % 2 if len(line) > len(head) else 0)


def _delimiter(lines: list[str], request: Request) -> str | None:
    """The mark between cells, or None for white space."""
    numeric = [line for line in lines if re.search(r"\d", line)]
    # Titles and trailers have digits too, but also words.
    wordless = [line for line in numeric if not re.search(r"[^\W\d]{3}", line)]
    numeric = wordless if 2 * len(wordless) > len(numeric) else numeric
    numeric = numeric[len(numeric) // 2 :] or [""]
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in numeric]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in bare) > len(bare):
            return mark
    if not any("," in line for line in bare):
        quoted = (line for line in numeric if '"' in line)
        return "," if any(not re.search(r'" +[^ ]', line) for line in quoted) else None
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
    if above := [line.strip() for line in lines].index(numeric[0]):
        return "," not in lines[above - 1]
    raise request.error(
        f"{numeric[0]!r} may be one number or two; say {request.option('decimal', 'comma')} "
        f"or {request.option('decimal', 'point')}."
    )


def _has_decimal_comma(numbers: list[str], request: Request) -> bool:
    with_comma = [cell for cell in numbers if "," in cell]
    if not with_comma:
        return any(cell.count(".") > 1 for cell in numbers)
    if not all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for cell in with_comma):
        return True
    if any("." in cell or cell.count(",") > 1 for cell in numbers):
        return False
    raise request.error(
        f"the comma in {with_comma[0]!r} may mark decimals or thousands; say "
        f"{request.option('decimal', 'comma')} or {request.option('decimal', 'point')}."
    )
