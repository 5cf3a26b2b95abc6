"""HDF5, and the formats inside it: CXI, NeXus and MATLAB 7.3."""

import functools
from typing import Any

import numpy as np

from jaxphase._util.messages import require
from jaxphase.files import _cxi, _nexus
from jaxphase.files._datasets import broken_link, is_numeric, read_dataset, read_parts, walk
from jaxphase.files._request import Contents, Entry, Request

_MEANINGS = "valid", "missing"
_PACKING = {"scale_factor": 1, "add_offset": 0, "scaling_factor": 1, "offset": 0}


def _entries(items: dict[str, Any]) -> dict[str, Entry]:
    return {
        name: Entry(item.shape, item.dtype.itemsize)
        for name, item in items.items()
        if is_numeric(item) and not name.startswith("#")
        if item.attrs.get("MATLAB_class") != b"char" and not item.attrs.get("MATLAB_empty")
    }


def _chosen(file: Any, items: dict[str, Any], request: Request) -> list[str]:
    """The dataset that is meant, or the parts that it was written in."""
    if request.dataset is not None:
        name = request.dataset.lstrip("/")
        if name and file.get(name, getlink=True) is not None:  # It may be a link.
            if file.get(name) is None:
                raise broken_link(file, name, request)
            items = items | {name: file[name]}
        return [request.choose(_entries(items))]
    parts = _nexus.numbered_parts(items)
    main = parts or _cxi.main_datasets(file) or _nexus.signals(file, items)
    candidates = {name: file.get(name) for name in main} or items
    for name, item in candidates.items():
        if item is None and (main or hasattr(file.get(name, getlink=True), "filename")):
            raise broken_link(file, name, request)
    return parts or [request.choose(_entries(candidates))]


def read_hdf5(request: Request) -> Contents:
    with require("h5py", "files").File(request.path, "r") as file:
        items = dict(walk(file))
        names = _chosen(file, items, request)
        first = file[names[0]]
        request.check_size(Entry((sum(file[name].size for name in names),), first.dtype.itemsize))
        values, unmapped = read_parts([file[name] for name in names], request)
        if unmapped is not None and unmapped.all():
            raise request.error(f"its {names[0]} was never written; check that the scan ran.")
        said = _cxi.describe(file, names[0], request)
        flagged = _either(said.missing, _nexus.find_mask(items, names[0], first, values, request))
        flagged = flagged if said.is_ours else _believed(flagged, request)
        beyond = _nexus.find_saturated(items, names[0], first, values, request)
        missing = _either(unmapped, flagged, beyond, _filled(first, values))
        if {"scale_factor", "add_offset", "scaling_factor"} & set(first.attrs):
            values = _unpacked(first, values)
        else:
            values = _nexus.corrected(file, names[0], values, request)
        return Contents(values, missing, said.centered, said.quantity)


def _either(*masks: np.ndarray | None) -> np.ndarray | None:
    found = [mask for mask in masks if mask is not None]
    return functools.reduce(np.logical_or, found) if found else None


def _believed(flagged: np.ndarray | None, request: Request) -> np.ndarray | None:
    """Some programs write 1 for a good pixel, against the conventions."""
    if flagged is None or request.mask_means == "missing":
        return flagged
    if request.mask_means is None and flagged.mean() > 0.5:
        spelled = "{}" if request.flag_prefix else "'{}'"
        valid, missing = (
            request.option("mask_means", spelled.format(meaning)) for meaning in _MEANINGS
        )
        raise request.error(
            f"its mask marks {flagged.mean():.0%} of the data, so nonzero may mean valid; "
            f"say {valid}, or {missing}."
        )
    return ~flagged if request.mask_means == "valid" else flagged


def _filled(dataset: Any, values: np.ndarray) -> np.ndarray | None:
    """The entries that netCDF's attributes say hold no data."""
    marks = [np.ravel(dataset.attrs.get(name, [])) for name in ("_FillValue", "missing_value")]
    found = _either(*(np.isin(values, mark) for mark in marks if mark.size))
    return found if found is not None and found.any() else None


def _unpacked(dataset: Any, values: np.ndarray) -> np.ndarray:
    """The true values of integers that are stored with a scale in their attributes."""
    factor, offset, scaling, shift = (
        float(np.ravel(dataset.attrs.get(name, default))[0]) for name, default in _PACKING.items()
    )
    return (values.astype(float) * factor + offset + shift) * scaling


def read_mat73(request: Request) -> Contents:
    with require("h5py", "files").File(request.path, "r") as file:
        items = dict(walk(file))
        empty = [k for k, v in items.items() if v is not None and v.attrs.get("MATLAB_empty")]
        entries = _entries(items)
        if request.dataset in empty or (empty and not entries):
            raise request.error(f"its variable {request.dataset or empty[0]} is empty.")
        # MATLAB stores column-major, so HDF5 sees every array transposed.
        name = request.choose({k: e._replace(shape=e.shape[::-1]) for k, e in entries.items()})
        values = read_dataset(file[name], request)[0].T
    return Contents(values["real"] + 1j * values["imag"] if values.dtype.names else values)
