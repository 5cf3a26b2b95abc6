"""The layout of the Coherent X-ray Imaging format."""

import posixpath
from typing import Any

import numpy as np

from jaxphase._core.atomic import PathLike, atomic_path
from jaxphase._core.extras import require
from jaxphase._engine.result import Result
from jaxphase._problems.problem import Problem
from jaxphase._version import __version__
from jaxphase.files._request import Entry, Request

_INVALID, _HAS_SIGNAL, _INSIDE_SUPPORT = 0x1, 0x1000, 0x10000
_DETECTOR = "instrument_1/detector_1"


def main_datasets(file: Any) -> list[str]:
    """The measurement of each entry of a CXI file; empty for other HDF5 files."""
    found = []
    for entry in (name for name in file if name.startswith("entry_")):
        places = (f"{entry}/{group}/data" for group in ("data_1", _DETECTOR, "image_1"))
        found += [place for place in places if place in file][:1]
    return found


def find_mask(file: Any, name: str, request: Request) -> np.ndarray | None:
    """The pixels of the dataset `name` that its CXI mask marks as bad."""
    entry, data = name.partition("/")[0], file[name]
    if not entry.startswith("entry_") or posixpath.basename(name) != "data":
        return None
    groups = [posixpath.dirname(name)]
    for group in (f"{entry}/{_DETECTOR}", f"{entry}/image_1"):
        # `data_1/data` usually links to the group that has the mask.
        if file.get(f"{group}/data") == data or (groups[0].endswith("data_1") and group in file):
            groups.append(group)
    mask = next((file[f"{group}/mask"] for group in groups if f"{group}/mask" in file), None)
    if mask is None:
        return None
    request.check_size(Entry(mask.shape, mask.dtype.itemsize))
    bad = np.squeeze(mask[()].astype(np.int64) & ~(_HAS_SIGNAL | _INSIDE_SUPPORT) != 0)
    shape = tuple(size for size in data.shape if size != 1)
    if shape[len(shape) - bad.ndim :] != bad.shape:
        raise request.error(f"its mask has shape {mask.shape} but its data {data.shape}.")
    return np.broadcast_to(bad, shape)


def write_cxi(
    path: PathLike, problem: Problem, result: Result | None = None, note: str = ""
) -> None:
    """Write the intensities and their mask, and any reconstruction, as CXI, atomically.

    The pattern goes to `entry_1/instrument_1/detector_1` and the reconstruction to
    `entry_1/image_1`, both in the problem's own layout. `note` is kept with the reconstruction.
    """
    h5py = require("h5py", "files")
    with atomic_path(path) as temporary, h5py.File(temporary, "w") as file:
        file["cxi_version"] = 150
        detector = file.create_group(f"entry_1/{_DETECTOR}")
        detector["data"] = np.asarray(problem.amplitude, float) ** 2
        if problem.missing is not None:
            detector["mask"] = np.asarray(problem.missing).astype(np.uint32) * _INVALID
        else:
            detector["mask"] = np.zeros(problem.grid, np.uint32)
        file["entry_1/data_1/data"] = h5py.SoftLink(detector["data"].name)
        if result is None:
            return
        image = file.create_group("entry_1/image_1")
        image["data"] = np.asarray(result.x)
        image["mask"] = np.asarray(problem.support).astype(np.uint32) * _INSIDE_SUPPORT
        image["data_space"], image["data_type"] = "real", "electron density"
        process = image.create_group("process_1")
        process["program"], process["version"], process["note"] = "jaxphase", __version__, note
        for name in ("residual", "solved", "status", "iterations"):
            process[name] = np.asarray(getattr(result, name))
