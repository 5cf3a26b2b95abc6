"""A table of positions."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxphase import files
from jaxphase._util.messages import warn
from jaxphase.files._request import Request

_METRES = {"m": 1.0, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "nm": 1e-9}
_METRES |= {"px": 1.0, "pixel": 1.0, "pixels": 1.0}
_AXES = {"y": 0, "row": 0, "rows": 0, "x": 1, "column": 1, "columns": 1, "col": 1}
_NAME = re.compile(
    rf"(?:pos(?:ition)?_?)?({'|'.join(_AXES)})(?:_?pos(?:ition)?)?(?:_(?:in_)?(\w+))?"
)


class _Column(NamedTuple):
    axis: int
    number: int
    unit: str


def read_positions(path: Path) -> np.ndarray:
    """(row, column) pairs. A text table's header may name them, as `x` and `y` or as `x_um`."""
    request = Request(path)
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
        table = np.asarray(files.read(path))
        return table.T if table.ndim == 2 and len(table) == 2 else table
    try:
        lines = [line.strip() for line in path.read_text("utf-8-sig").splitlines()]
    except UnicodeError:
        raise request.error("is no text in UTF-8; save the positions as CSV or .npy.") from None
    headers: list[list[str]] = []
    rows: list[list[str]] = []
    for line in lines:
        if not any(cells := _cells(line.lstrip("#% "))):
            continue
        if not line.startswith(("#", "%")) and (rows or any(map(_is_number, cells))):
            rows.append(cells)
        elif not rows:
            headers.append([re.sub(r"\W+", "_", cell.lower()).strip("_") for cell in cells])
    if not rows or any(len(row) != len(rows[0]) for row in rows):
        raise request.error("has no rows of numbers, or rows of different lengths.")
    headers = [header for header in headers if len(header) == len(rows[0])]
    if not (columns := _named_columns(headers)):
        if len(rows[0]) != 2:
            raise request.error(
                f"has {len(rows[0])} columns; keep two, or name two of them x and y."
            )
        if headers:
            warn(f"{path} names no x and y, so its columns are read as (row, column), unscaled.")
        columns = [_Column(0, 0, "m"), _Column(1, 1, "m")]
    if unknown := [column.unit for column in columns if column.unit not in _METRES]:
        raise request.error(f"has the unit {unknown[0]!r}; use one of {', '.join(_METRES)}.")
    for number, row in enumerate(rows, 1):
        if not all(_is_number(row[column.number]) for column in columns):
            raise request.error(f"its row {number} holds no position: {' '.join(row)[:60]!r}.")
    return np.array([[float(row[it.number]) * _METRES[it.unit] for it in columns] for row in rows])


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in ";\t," if mark in line), None)
    # A unit in brackets belongs to the name before it.
    cells = re.sub(r" +(?=[(\[])(?<=\w )", "", line).split(separator)
    return [cell.strip("\"' ").replace(",", ".") for cell in cells]


def _named_columns(headers: list[list[str]]) -> list[_Column]:
    """Those of the two axes, from the line that names them and any line of units below it."""
    for names, below in zip(headers, [*headers[1:], []], strict=False):
        columns = []
        for number, name in enumerate(names):
            if match := _NAME.fullmatch(name):
                unit = match[2] or (below and below[number]) or "m"
                columns.append(_Column(_AXES[match[1]], number, unit))
        if sorted(column.axis for column in columns) == [0, 1]:
            return sorted(columns)
    return []


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
