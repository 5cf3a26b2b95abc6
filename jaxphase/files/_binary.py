"""NumPy, and MATLAB up to version 7."""

import zipfile
from typing import IO

import numpy as np

from jaxphase._core.extras import require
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
    matlab = require("scipy.io", "files")
    with open(request.path, "rb") as file:
        found = {name: own for name, *own in matlab.whosmat(file) if own[1] in _MATLAB_TYPES}
        dtypes = {name: np.dtype(_MATLAB_TYPES[kind]) for name, (_, kind) in found.items()}
        name = request.choose({k: Entry(found[k][0], dtypes[k].itemsize) for k in found})
        file.seek(0)
        values = matlab.loadmat(file, variable_names=[name])[name]
    values = values.toarray() if hasattr(values, "toarray") else values
    # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
    return Contents(values if values.dtype.kind == "c" else values.astype(dtypes[name], copy=False))
