"""The conventions of NeXus, and of the Eiger detectors' master files."""

import posixpath
import re
from typing import Any

import numpy as np

from jaxphase.files._datasets import mask_fits, read_dataset, spread_mask, text_of
from jaxphase.files._request import Request

# NeXus leaves a pixel out if any of these bits is set; the higher ones are remarks.
_BAD_BITS = 0xFFFF


def signals(file: Any, items: dict[str, Any]) -> list[str]:
    """The datasets that the file names as its data: its default one, or else all."""
    group, path = file, ""
    while "default" in group.attrs and (name := text_of(group.attrs["default"])) in group:
        group, path = group[name], posixpath.join(path, name)
        if path.count("/") > 8:
            break
    groups = {path: group} if "signal" in group.attrs else items
    found = []
    for path, item in groups.items():
        if item is not None and "signal" in item.attrs:
            signal = text_of(item.attrs["signal"])
            if hasattr(item, "keys") and item.get(signal, getlink=True) is not None:
                found.append(posixpath.join(path, signal))
            elif not hasattr(item, "keys") and signal == "1":
                found.append(path)
    return found


def numbered_parts(items: dict[str, Any]) -> list[str]:
    """The links of a master file to its data files, in order."""
    parts = sorted(name for name in items if re.fullmatch(r"entry/(data/)?data_\d{6}", name))
    return [] if "entry/data/data" in items else parts


def find_mask(
    items: dict[str, Any], name: str, data: Any, shape: tuple[int, ...], request: Request
) -> np.ndarray | None:
    """The bad pixels of the detector that recorded `data`."""
    if name.endswith(("mask", "flatfield")):
        return None
    entry = name.partition("/")[0] + "/"
    masks = [
        mask
        for path, mask in items.items()
        if path.startswith(entry) and posixpath.basename(path) == "pixel_mask"
        if mask is not None and mask_fits(mask.shape, shape) and mask.size > 1
    ]
    own = [mask for mask in masks if data in _detector(mask).values()]
    # A detector that holds other data of its own did not record these.
    masks = own or [mask for mask in masks if "data" not in _detector(mask)]
    if len({_detector(mask) for mask in masks}) > 1:
        request.warn("several detectors have a pixel_mask that fits, so none is applied.")
        return None
    if not masks:
        return None
    flags = read_dataset(masks[0], request)[0]
    return spread_mask(flags.astype(np.int64) & _BAD_BITS != 0, shape, request)


def _detector(mask: Any) -> Any:
    return mask.parent.parent if mask.parent.name.endswith("detectorSpecific") else mask.parent
