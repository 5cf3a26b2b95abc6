"""HDF5, and the formats built on it: CXI and MATLAB 7.3."""

from typing import Any

import numpy as np

from jaxphase._core.extras import require
from jaxphase.files._cxi import find_mask, main_datasets
from jaxphase.files._request import Contents, Entry, Request


def _entries(file: Any, request: Request) -> dict[str, Entry]:
    entries = {}

    def note(name: str, item: Any) -> None:
        numeric = getattr(item, "shape", None) is not None and (
            item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
        )
        if numeric and not name.startswith("#") and item.attrs.get("MATLAB_class") != b"char":
            entries[name] = Entry(item.shape, item.dtype.itemsize)

    file.visititems(note)
    if request.dataset is not None and request.dataset in file:
        note(request.dataset.lstrip("/"), file[request.dataset])  # It may be a link.
    return entries


def read_hdf5(request: Request) -> Contents:
    with require("h5py", "files").File(request.path, "r") as file:
        main = main_datasets(file) if request.dataset is None else []
        entries = {name: Entry(file[name].shape, file[name].dtype.itemsize) for name in main}
        name = request.choose(entries or _entries(file, request))
        return Contents(file[name][()], find_mask(file, name, request))


def read_mat73(request: Request) -> Contents:
    with require("h5py", "files").File(request.path, "r") as file:
        # MATLAB stores column-major, so HDF5 sees every array transposed.
        entries = _entries(file, request)
        name = request.choose({k: e._replace(shape=e.shape[::-1]) for k, e in entries.items()})
        values = np.asarray(file[name][()]).T
    return Contents(values["real"] + 1j * values["imag"] if values.dtype.names else values)
