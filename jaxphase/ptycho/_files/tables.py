"""A table of positions."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxphase import files
from jaxphase._util.messages import warn
from jaxphase.files._cells import Page
from jaxphase.files._doubts import settled
from jaxphase.files._lines import cells
from jaxphase.files._request import Request
from jaxphase.files._text import page_of
from jaxphase.ptycho._files.stacks import METRES

_METRES = METRES | dict.fromkeys(("px", "pixel", "pixels"), 1.0)
_AXES = {"y": 0, "row": 0, "rows": 0, "x": 1, "column": 1, "columns": 1, "col": 1}
_NAME = re.compile(
    rf"(?:pos(?:ition)?_?)?({'|'.join(_AXES)})(?:_?pos(?:ition)?)?(?:_(?:in_)?(\w+))?"
)


class _Column(NamedTuple):
    axis: int
    number: int
    unit: str


def read_positions(path: Path, decimal: str | None = None) -> np.ndarray:
    """(row, column) pairs. A text table's header may name them, as `x` and `y` or as `x_um`."""
    request = Request(path, decimal=decimal)
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
        table = np.asarray(files.read(path))
        return table.T if table.ndim == 2 and len(table) == 2 else table
    page = page_of(request)
    values = settled(page, request).values.reshape(-1, len(page.table.numbers))
    if not (columns := _named_columns(_headers(page), list(page.table.numbers))):
        if len(values) == 2 < values.shape[1]:
            return values.T
        if values.shape[1] != 2:
            raise request.error(
                f"has {values.shape[1]} columns; keep two, or name two of them x and y."
            )
        if any(line.kind == "text" for line in page.above):
            warn(f"{path} names no x and y, so its columns are read as (row, column), unscaled.")
        columns = [_Column(0, 0, "m"), _Column(1, 1, "m")]
    if unknown := [column.unit for column in columns if column.unit not in _METRES]:
        raise request.error(f"has the unit {unknown[0]!r}; use one of {', '.join(_METRES)}.")
    return np.stack([values[:, it.number] * _METRES[it.unit] for it in columns], 1)


def _headers(page: Page) -> list[list[str]]:
    """The lines above the table that have a word for each of its columns."""
    # A unit in brackets belongs to the name before it.
    lines = (re.sub(r"(?<=\w) +(?=\()", "", it.text.lstrip("#%/! ")) for it in page.above)
    mark = page.dialect.delimiter
    rows = (cells(line, mark if mark and mark in line else None) for line in lines)
    headers = ([re.sub(r"\W+", "_", cell.lower()).strip("_") for cell in row] for row in rows)
    return [
        header for header in headers if any(header) and len(header) >= len(page.dialect.columns)
    ]


def _named_columns(headers: list[list[str]], numbers: list[int]) -> list[_Column]:
    """Those of the two axes, from the line that names them and any line of units below it."""
    for names, below in zip(headers, [*headers[1:], []], strict=False):
        columns = []
        for place, number in enumerate(numbers):
            if match := _NAME.fullmatch(names[number - 1]):
                unit = match[2] or (below and below[number - 1]) or "m"
                columns.append(_Column(_AXES[match[1]], place, unit))
        if sorted(column.axis for column in columns) == [0, 1]:
            return sorted(columns)
    return []
