"""The layout of the Coherent X-ray Imaging format."""

import posixpath
import re
from typing import Any, NamedTuple

import numpy as np

from jaxphase._problem.data import has_support
from jaxphase._problem.problem import Problem
from jaxphase._run.result import Result
from jaxphase._saving.formats import INSIDE_SUPPORT, Image, as_cxi
from jaxphase._saving.outputs import PathLike, write_sealed
from jaxphase.files._datasets import mask_fits, read_dataset, spread_mask, text_of
from jaxphase.files._request import Request

_INVALID, _HAS_SIGNAL = 0x1, 0x1000
_DETECTOR = "instrument_1/detector_1"
_QUANTITIES = {
    "intensity": "intensity",
    "unphased amplitude": "amplitude",
    "amplitude": "amplitude",
}


class Description(NamedTuple):
    """What a CXI file says of one dataset."""

    missing: np.ndarray | None = None
    centered: bool | None = None
    quantity: str | None = None
    # Whether this library wrote it, so that the mask surely follows the convention.
    is_ours: bool = False


def main_datasets(file: Any) -> list[str]:
    """The measurement of each entry of a CXI file; empty for other HDF5 files."""
    found = []
    for entry in (name for name in file if re.fullmatch(r"entry_\d+", name)):
        places = (f"{entry}/{group}/data" for group in ("data_1", _DETECTOR, "image_1"))
        found += [place for place in places if place in file][:1]
    return found


def describe(file: Any, name: str, request: Request) -> Description:
    """The mask, centring and quantity of the dataset `name`."""
    if not name.startswith("entry_") or posixpath.basename(name) != "data":
        return Description()
    groups = [file[posixpath.dirname(name)], *_owners(file, name)]
    mask, shifted, kind = (
        next((group[field] for group in groups if field in group), None)
        for field in ("mask", "is_fft_shifted", "data_type")
    )
    missing = None
    if mask is not None:
        flags = read_dataset(mask, request)[0].astype(np.int64)
        bad = flags & ~(_HAS_SIGNAL | INSIDE_SUPPORT) != 0
        missing = spread_mask(bad, file[name].shape, request)
    return Description(
        missing,
        None if shifted is None else not np.any(shifted[()]),
        None if kind is None else _QUANTITIES.get(text_of(kind).lower(), text_of(kind)),
        text_of(file.get("entry_1/image_1/process_1/program", "")) == "jaxphase"
        or (mask is not None and "nonzero_means" in mask.attrs),
    )


def _owners(file: Any, name: str) -> list[Any]:
    """The detector or image whose data these are: `data_N/data` is usually a link to it."""
    entry, data = file[name.partition("/")[0]], file[name]
    instruments = [entry[key] for key in entry if key.startswith("instrument_")]
    detectors = [tool[key] for tool in instruments for key in tool if key.startswith("detector_")]
    images = [entry[key] for key in entry if key.startswith("image_")]
    owners = [group for group in detectors + images if group.get("data") == data]
    if owners or not (numbered := re.search(r"/data_(\d+)/data$", name)):
        return owners
    # A copy, or the only place of the data: it goes with the group of the same number.
    return [
        group
        for group in detectors + images
        if group.name.endswith(f"_{numbered[1]}")
        if all(mask_fits(group[key].shape, data.shape) for key in ("mask", "data") if key in group)
    ][:1]


def write_cxi(
    path: PathLike, problem: Problem, result: Result | None = None, note: str = ""
) -> None:
    """Write the intensities and their mask, and any reconstruction, as CXI, atomically.

    The pattern goes to `entry_1/instrument_1/detector_1` and the reconstruction to
    `entry_1/image_1`, both in the problem's own layout. The image's mask marks the support that
    was given, or else the one that was found. `note` is kept with the reconstruction.
    """

    def add_pattern(file: Any) -> str:
        detector = file.create_group(f"entry_1/{_DETECTOR}")
        detector["data"] = np.asarray(problem.amplitude, float) ** 2
        if problem.missing is not None:
            detector["mask"] = np.asarray(problem.missing).astype(np.uint32) * _INVALID
        else:
            detector["mask"] = np.zeros(problem.amplitude.shape[len(problem.batch) :], np.uint32)
        detector["mask"].attrs["nonzero_means"] = "missing"
        detector["data_space"], detector["data_type"] = "diffraction", "intensity"
        detector["is_fft_shifted"] = int(not problem.centered)
        return detector["data"].name

    images = []
    if result is not None:
        x = np.asarray(result.x)
        support = np.asarray(problem.support) if has_support(problem) else x != 0
        images = [Image("x", x, is_shifted=not problem.centered, support=support)]
    write_sealed(path, as_cxi(result, images, note, add_pattern))
