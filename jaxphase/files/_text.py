"""Decide what a table of numbers is: a list of values, a list beside its axis, or an image."""

import numpy as np

from jaxphase._backend.machine import require_memory
from jaxphase.files._cells import Page, Table, read_page
from jaxphase.files._doubts import MOST_TABLE_COLUMNS, is_axis, settled
from jaxphase.files._request import Contents, Entry, Request, listing

# The most memory that reading takes, for each byte of the file.
_BYTES_PER_BYTE = 10


def page_of(request: Request) -> Page:
    """The file's table and the lines around it, if it is within the limits."""
    size = request.path.stat().st_size
    request.check_size(Entry((size,), 1))
    require_memory(_BYTES_PER_BYTE * size, f"reading {request.name}", "save it as .npy or HDF5")
    if request.decimal not in (None, "point", "comma"):
        raise request.error(f"decimal is {request.decimal!r}; choose 'point' or 'comma'.")
    return read_page(request)


def read_text(request: Request) -> Contents:
    page = page_of(request)
    table = settled(page, request)
    if table.values.ndim == 3:
        return Contents(table.values)
    if request.image:
        return Contents(_without_labels(table))
    rows, columns = table.values.shape
    if rows <= MOST_TABLE_COLUMNS < columns and (rows == 1 or table.names is None):
        table = Table(table.values.T, None, list(range(1, rows + 1)))
    elif rows == columns > MOST_TABLE_COLUMNS and all(line.kind != "text" for line in page.above):
        # A comment above a square is no header, unless a column is asked for.
        table = table._replace(names=None) if request.column is None else table
    axes = [i for i, column in enumerate(table.values.T) if is_axis(column)]
    others = [i for i in range(len(table.numbers)) if i not in axes]
    if request.column is not None:
        chosen = _find_column(table, request)
    elif not others and len(table.values) >= 8 and len(table.numbers) == 1:
        raise request.error(
            "holds only evenly spaced numbers, like an index with no values; if they are the "
            f"data, say {request.option('column', str(table.numbers[0]))}."
        )
    elif len(table.numbers) == 1:
        chosen = 0
    elif len(others) == 1 and len(table.numbers) <= MOST_TABLE_COLUMNS:
        chosen = others[0]
    elif len(table.numbers) > MOST_TABLE_COLUMNS and table.names is None and 0 not in axes:
        return Contents(table.values)
    else:
        raise request.error(
            f"has {columns} columns and {rows} rows; pick one of {_choices(table)} with "
            f"{request.option('column', 'NAME_OR_NUMBER')}, or read all as a 2-D array with "
            f"{request.option('image')}."
        )
    frequencies = [table.values[:, i] for i in axes if i != chosen]
    return Contents(table.values[:, chosen], centered=_says_centered(frequencies))


def _without_labels(table: Table) -> np.ndarray:
    """Drop the row numbers that a data frame writes under an empty header."""
    labelled = table.names is not None and not table.names[0] and is_axis(table.values[:, 0])
    return table.values[:, 1:] if labelled else table.values


def _says_centered(axes: list[np.ndarray]) -> bool | None:
    for axis in (axis for axis in axes if axis.min() < 0 < axis.max()):
        return {0: False, len(axis) // 2: True}.get(int(np.abs(axis).argmin()))
    return None


def _choices(table: Table) -> str:
    names = table.names or [""] * len(table.numbers)
    pairs = zip(table.numbers, names, strict=True)
    return listing([f"{number} ({name})" if name else str(number) for number, name in pairs])


def _find_column(table: Table, request: Request) -> int:
    wanted = str(request.column).strip().casefold()
    for labels in (table.names or [], table.numbers):
        matches = [i for i, label in enumerate(labels) if str(label).casefold() == wanted]
        if len(matches) == 1:
            return matches[0]
    raise request.error(f"has no single column {request.column!r}; it has {_choices(table)}.")
