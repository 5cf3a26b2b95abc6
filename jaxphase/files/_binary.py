"""NumPy, and MATLAB up to version 7."""

import contextlib
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.io

from jaxphase.files._request import Contents, Entry, Request

_MATLAB_TYPES = {"double": "float64", "single": "float32", "logical": "uint8"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _npy_header(file: IO[bytes]) -> tuple[Entry, np.dtype]:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    return Entry(shape, dtype.itemsize), dtype


def _read_npy_from(file: IO[bytes], request: Request) -> Contents:
    entry, dtype = _npy_header(file)
    if dtype.hasobject:
        raise request.error("holds pickled objects, which are never loaded; save a numeric array.")
    request.check_size(entry)
    file.seek(0)
    return Contents(np.lib.format.read_array(file, allow_pickle=False))


def read_npy(request: Request) -> Contents:
    with open(request.path, "rb") as file:
        return _read_npy_from(file, request)


def read_npz(request: Request) -> Contents:
    with zipfile.ZipFile(request.path) as archive:
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise request.error("is a spreadsheet or document; export the data as CSV.")
        entries = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                entry, dtype = _npy_header(file)
            if dtype.kind in "biufcO":
                entries[member.removesuffix(".npy")] = entry
        with archive.open(f"{request.choose(entries)}.npy") as file:
            return _read_npy_from(file, request)


def read_mat(request: Request) -> Contents:
    with open(request.path, "rb") as file:
        entries: dict[str, Entry] = {}
        nested: dict[str, np.ndarray] = {}
        for name, shape, kind in scipy.io.whosmat(file):
            if kind in _MATLAB_TYPES:
                entries[name] = Entry(shape, np.dtype(_MATLAB_TYPES[kind]).itemsize)
            elif kind == "sparse":
                entries[name] = Entry(shape, 8)
            elif kind in ("struct", "cell") and request.dataset not in entries:
                # What these hold shows only once they are read.
                request.check_size(Entry((request.path.stat().st_size,), 1))
                nested |= dict(_arrays_within(name, _variable(file, name)))
        entries |= {name: Entry(array.shape, array.itemsize) for name, array in nested.items()}
        name = request.choose(entries)
        values = nested[name] if name in nested else _variable(file, name)
    return Contents(values.toarray() if hasattr(values, "toarray") else values)


def _variable(file: IO[bytes], name: str) -> Any:
    """MATLAB stores whole numbers in the smallest type that holds them, whatever their class."""
    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        with contextlib.suppress(np.exceptions.ComplexWarning):
            return scipy.io.loadmat(file, variable_names=[name], mat_dtype=True)[name]
    file.seek(0)
    return scipy.io.loadmat(file, variable_names=[name])[name]


def _arrays_within(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays in a struct or a cell, named as `scan/pattern` or `cells/2`."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    for index, item in enumerate(value.ravel("F") if value.dtype.kind in "OV" else (), 1):
        path = name if value.size == 1 and value.dtype.names else f"{name}/{index}"
        for field in value.dtype.names or [None]:
            yield from _arrays_within(
                *((f"{path}/{field}", item[field]) if field else (path, item))
            )
