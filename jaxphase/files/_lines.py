"""The lines and cells of a text file, read as a stream so that memory stays small."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxphase._util.text import encoding_of
from jaxphase.files._request import Request

_SPELLINGS = str.maketrans(
    {"\ufeff": None, "\x1a": None, "\u200b": None, "\u2212": "-", "\xa0": " ", "\u202f": " "}
    | dict.fromkeys("[]", None)
)
# Square brackets are those of a list, unless they hold a unit.
_UNIT = re.compile(r"\[(?!nan|inf|true|false)([^\W\d]+)\]", re.IGNORECASE)
NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:[.,]\d+|[ ']\d{3}(?!\d))*[.,]?|[.,]\d+)(?:[ed][+-]?\d+)?|inf|infinity|nan)",
    re.IGNORECASE,
)
SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
# A spreadsheet shows hashes for a number that is too wide for its column.
_NO_VALUES = re.compile(r'[\s,;"]*(?:#{3,}[\s,;"]*)?')
_COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR}|#{{3,}}[,;\t]\s*[-+.\d])(#|%|//|!|```)")
_TIME = re.compile(r"(?:\b\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T]+)?\b\d\d?:\d\d(?::\d\d(?:\.\d+)?)?")
_WORDS = {"true": "1", "false": "0"}
# A long line is split this many characters at a time.
_PIECE = 2**14
# The encoding is that of this many first bytes.
_INSPECTED = 2**20


class Line(NamedTuple):
    """`kind` is "blank", "empty" (cells with no values), "comment" or "text"."""

    number: int
    kind: str
    text: str


def read_lines(request: Request) -> Iterator[Line]:
    """Every line, with spellings made plain."""
    with open(request.path, "rb") as start:
        number, encoding = 0, encoding_of(start.read(_INSPECTED))
    with open(request.path, encoding=encoding, errors="replace") as file:
        for raw in file:
            if not raw.isascii() or "[" in raw or "]" in raw or "\x1a" in raw:
                raw = _UNIT.sub(r"(\1)", raw).translate(_SPELLINGS)
                if not raw.strip():
                    number += 1  # The bracket that opens or closes a list is no empty cell.
                    continue
            for text in raw.splitlines():
                number += 1
                if "\0" in text:
                    if text.startswith("\0" * 64) and text.strip("\0"):
                        yield Line(number, "blank", "")  # Lines may have been lost here.
                    text = _without_padding(text, request)
                yield _classified(number, text)


def _without_padding(text: str, request: Request) -> str:
    text = text.strip("\0")
    if re.search(r"[^\0\s,;]\0+[^\0\s,;]|[\x01-\x08]", text):
        raise request.error(
            "is not a format that jaxphase reads (NumPy, MATLAB, HDF5, TIFF, PNG, a detector's "
            "format or text)."
        )
    return text.replace("\0", "")


def _classified(number: int, text: str) -> Line:
    if not text[:1].isdigit():
        if not text.strip(" "):
            return Line(number, "blank", "")
        if _NO_VALUES.fullmatch(text):
            return Line(number, "empty", text)
        if _COMMENT.match(text) or text.lstrip('"')[:4].lower() == "sep=":
            return Line(number, "comment", text.rstrip())
    text = text.rstrip().partition(" #")[0]
    return Line(number, "text", _TIME.sub("time", text) if ":" in text else text)


def pieces(text: str, delimiter: str | None) -> Iterator[str]:
    """A line in parts of moderate length, cut between cells."""
    start, mark = 0, re.compile(re.escape(delimiter) if delimiter else r"\s")
    while len(text) - start > _PIECE:
        cuts = mark.finditer(text, start + _PIECE)
        cut = next((at for at in cuts if text.count('"', start, at.start()) % 2 == 0), None)
        if cut is None:
            break
        yield text[start : cut.start()]
        start = cut.end()
    yield text[start:]


def cells(text: str, delimiter: str | None) -> Iterator[str]:
    """The cells of a line. A `delimiter` of None is white space."""
    for piece in pieces(text, delimiter):
        piece = piece if delimiter else " ".join(piece.split())
        for cell in next(csv.reader([piece], delimiter=delimiter or " ", skipinitialspace=True)):
            cell = cell.strip().strip("'")
            if cell[:1] == "(" and cell[-1:] == ")" and NUMBER.fullmatch(cell[1:-1]):
                cell = f"-{cell[1:-1]}"  # As accountants write a negative number.
            yield _WORDS.get(cell.lower(), cell)


def pattern(text: str, delimiter: str | None) -> bytes:
    """For each cell up to the last number, 1 if it is a number and 0 if not."""
    return bytes(bool(NUMBER.fullmatch(cell)) for cell in cells(text, delimiter)).rstrip(b"\0")
