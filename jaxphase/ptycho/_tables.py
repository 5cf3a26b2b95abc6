"""A table of positions."""

import re
from pathlib import Path

import numpy as np

from jaxphase import files
from jaxphase.files._request import Request

_METRES = {"m": 1.0, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "nm": 1e-9, "px": 1.0}
_AXES = {"y": 0, "row": 0, "rows": 0, "x": 1, "column": 1, "columns": 1, "col": 1}
_NAME = re.compile(
    rf"(?:pos(?:ition)?_?)?({'|'.join(_AXES)})(?:_?pos(?:ition)?)?(?:[_/(\[](\w+)[)\]]?)?"
)


def read_positions(path: Path) -> np.ndarray:
    """(row, column) pairs. A text table's header may name them, as `x` and `y` or as `x_um`."""
    request = Request(path)
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
        table = np.asarray(files.read(path))
        return table.T if table.ndim == 2 and len(table) == 2 else table
    try:
        lines = [line for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
    except UnicodeError:
        raise request.error("is no text in UTF-8; save the positions as CSV or .npy.") from None
    header: list[str] = []
    rows: list[list[str]] = []
    for line in lines:
        line = re.sub(r"\s+(?=[(\[])", "", line.strip())
        cells = re.split(r"\s*;\s*" if ";" in line else r"\s*,\s*|\s+", line.lstrip("#% "))
        cells = [cell.strip("\"'").replace(",", ".") for cell in cells]
        if not line.startswith(("#", "%")) and (rows or any(map(_is_number, cells))):
            rows.append(cells)
        elif not rows:
            header = cells
    if not rows or any(len(row) != len(rows[0]) for row in rows):
        raise request.error("has no rows of numbers, or rows of different lengths.")
    named = [(_NAME.fullmatch(name.lower()), column) for column, name in enumerate(header)]
    found = sorted((_AXES[m[1]], column, m[2] or "m") for m, column in named if m)
    if [axis for axis, _, _ in found] != [0, 1] or len(header) != len(rows[0]):
        if len(rows[0]) != 2:
            raise request.error(
                f"has {len(rows[0])} columns; keep two, or name two of them x and y."
            )
        found = [(0, 0, "m"), (1, 1, "m")]
    if unknown := [unit for _, _, unit in found if unit not in _METRES]:
        raise request.error(f"has the unit {unknown[0]!r}; use one of {', '.join(_METRES)}.")
    for number, row in enumerate(rows, 1):
        if not all(_is_number(row[column]) for _, column, _ in found):
            raise request.error(f"its row {number} holds no position: {' '.join(row)[:60]!r}.")
    return np.array(
        [[float(row[column]) * _METRES[unit] for _, column, unit in found] for row in rows]
    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
