"""The conventions of NeXus, and of the Eiger detectors' master files."""

import posixpath
import re
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxphase._util.arrays import Shape
from jaxphase.files._datasets import is_numeric, mask_fits, read_dataset, spread_mask, text_of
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


def corrected(file: Any, name: str, values: np.ndarray, request: Request) -> np.ndarray:
    """`(values + offset) * scaling_factor`, by the fields beside the dataset that state those.

    They carry the dataset's name, or else belong to the signal of their group.
    """
    folder, base = posixpath.split(name)
    group = file[folder or "/"]
    is_signal = text_of(group.attrs.get("signal", "")) == base or "signal" in file[name].attrs
    is_data = text_of(group.attrs.get("NX_class", "")) == "NXdata" or is_signal
    for field, apply in (("offset", np.add), ("scaling_factor", np.multiply)):
        names = [f"{base}_{field}"] * is_data + [field] * is_signal
        if found := [group[each] for each in names if is_numeric(group.get(each))]:
            numbers = np.squeeze(read_dataset(found[0], request)[0]).astype(float)
            if not mask_fits(numbers.shape, values.shape) or not np.isfinite(numbers).all():
                raise request.error(
                    f"{found[0].name} must be one finite number, or one for each value of {name}."
                )
            values = apply(values, spread_mask(numbers, values.shape, request))
    return values


def find_mask(
    items: dict[str, Any], name: str, data: ArrayLike, values: np.ndarray, request: Request
) -> np.ndarray | None:
    """The bad pixels of the detector that recorded `data`."""
    fields = _of_detector(items, name, data, values.shape, r"pixel_mask(_\d+)?", request)
    if not (masks := [field for field in fields if field.size > 1]):
        return None
    flags = (read_dataset(mask, request)[0].astype(np.int64) & _BAD_BITS != 0 for mask in masks)
    return np.logical_or.reduce([spread_mask(flagged, values.shape, request) for flagged in flags])


def find_saturated(
    items: dict[str, Any], name: str, data: ArrayLike, values: np.ndarray, request: Request
) -> np.ndarray | None:
    """The readings beyond the range that the detector states for itself."""
    beyond = np.zeros((), bool)
    for field, is_beyond in (("saturation_value", np.greater), ("underload_value", np.less)):
        for limit in _of_detector(items, name, data, values.shape, field, request):
            beyond = beyond | is_beyond(values, np.squeeze(read_dataset(limit, request)[0]))
    return beyond if beyond.any() else None


def _of_detector(
    items: dict[str, Any], name: str, data: ArrayLike, shape: Shape, pattern: str, request: Request
) -> list[Any]:
    if re.search(r"(mask(_\d+)?|flatfield)$", name):
        return []
    entry = name.partition("/")[0] + "/"
    fields = [
        field
        for path, field in items.items()
        if path.startswith(entry) and re.fullmatch(pattern, posixpath.basename(path))
        if is_numeric(field) and mask_fits(field.shape, shape)
    ]
    of_this_detector = [field for field in fields if data in _detector(field).values()]
    # A detector that holds other data of its own did not record these.
    fields = of_this_detector or [field for field in fields if "data" not in _detector(field)]
    if len({_detector(field) for field in fields}) > 1:
        kind = posixpath.basename(fields[0].name)
        request.warn(f"several detectors have a {kind} that fits, so all are applied.")
    return fields


def _detector(field: Any) -> Any:
    return field.parent.parent if field.parent.name.endswith("detectorSpecific") else field.parent
