"""4D-STEM: EMD in Berkeley's and py4DSTEM's layouts, and detectors' files through RosettaSciIO."""

import re
import tempfile
from typing import Any

import numpy as np

from jaxphase._util.messages import require
from jaxphase.files._datasets import is_numeric, text_of, walk
from jaxphase.files._request import Entry, Request, require_no_output
from jaxphase.ptycho import _frames
from jaxphase.ptycho._files.stacks import (
    Fields,
    from_stream,
    length_of,
    numbers,
    stack_in,
    stated,
    unit_of,
)

READERS = {".mib": "quantumdetector", ".xml": "empad", ".blo": "blockfile", ".hspy": "hspy"}
READERS |= {".dm3": "digitalmicrograph", ".dm4": "digitalmicrograph"}
_RADIANS = {"rad": 1.0, "mrad": 1e-3}

# The spacing along one axis, and its unit.
Axis = tuple[float, str]


def _calibration(scanned: list[Axis], detector: list[Axis]) -> Fields:
    """What the axes say of the step and of a frame's pixels. Units such as pixels say nothing."""
    fields: Fields = {}
    sizes, units = np.abs([size for size, _ in detector]), {unit for _, unit in detector}
    inverse = re.fullmatch(r"\[?(?:1 ?/ ?(\w+)|(\w+?)\^?\(?(?:-1|⁻¹)\)?)\]?", unit := units.pop())
    if not units and inverse and (length := length_of(inverse[1] or inverse[2])):
        fields["sampling"] = sizes / length
    elif not units and (angle := _RADIANS.get(unit.strip("[]").replace("_", ""))):
        fields["angle"] = sizes * angle
    lengths = [length_of(unit) for _, unit in scanned]
    if len(scanned) == 2 and all(lengths):
        fields["step"] = [size * (it or 1) for (size, _), it in zip(scanned, lengths, strict=True)]
    return fields


def is_emd(file: Any) -> bool:
    """Whether this HDF5 file says that it is one."""
    return (
        "version_major" in file.attrs
        or "emd_group_type" in file.attrs
        or "4DSTEM_experiment" in file
    )


def from_emd(file: Any, request: Request) -> Fields:
    items = dict(walk(file))
    stacks = {
        name: Entry(item.shape[-2:], 1)
        for name, item in items.items()
        if is_numeric(item) and item.ndim in (3, 4) and "emd_group_type" in item.parent.attrs
    }
    cubes = {name: entry for name, entry in stacks.items() if items[name].ndim == 4}
    data = items[request.choose(stacks if request.dataset else cubes or stacks)]
    # The axes are counted from 0 in version 1, and from 1 before it.
    first = int("dim0" not in data.parent)
    axes = [_axis(data.parent.get(f"dim{first + axis}")) for axis in range(data.ndim)]
    root = data.name.split("/")[1]
    known = file.get(f"{root}/metadatabundle/calibration")
    said = [_listed_axis(known, space) for space in "RQ"]
    fields = _calibration(axes[:-2], axes[-2:]) | _calibration(said[:1] * 2, said[1:] * 2)
    microscope = getattr(file.get("microscope"), "attrs", {})
    volts = next((microscope[it] for it in ("voltage", "high_tension") if it in microscope), None)
    return stack_in([data], request) | fields | stated(voltage=_in_volts(volts))


def _axis(places: Any) -> Axis:
    if not is_numeric(places) or places.size < 2:
        return 1.0, ""
    return float(np.diff(np.ravel(places[()])[:2].astype(float))[0]), unit_of(places)


def _listed_axis(known: Any, space: str) -> Axis:
    size = numbers(known, f"{space}_pixel_size")
    return (1.0, "") if size is None else (size, text_of(known.get(f"{space}_pixel_units", "")))


def _in_volts(voltage: Any) -> float | None:
    """No microscope runs under a kilovolt, so a smaller number counts those."""
    if np.asarray(voltage).dtype.kind not in "iuf" or not (value := float(np.ravel(voltage)[0])):
        return None
    return value * (1000 if value <= 1000 else 1)


def from_detector_file(request: Request) -> Fields:
    require_no_output(request.path)
    reader = require(f"rsciio.{READERS[request.path.suffix.lower()]}", "electrons")
    signals = dict(enumerate(reader.file_reader(str(request.path), lazy=True)))
    stacks = {
        str(n): Entry(it["data"].shape[-2:], 1)
        for n, it in signals.items()
        if it["data"].ndim in (3, 4)
    }
    signal = signals[int(request.choose(stacks))]
    data = signal["data"]
    axes = [(float(axis.get("scale", 1)), str(axis.get("units") or "")) for axis in signal["axes"]]
    microscope = signal["metadata"].get("Acquisition_instrument", {}).get("TEM", {})
    fields = _calibration(axes[:-2], axes[-2:]) | stated(
        voltage=_in_volts(microscope.get("beam_energy"))
    )
    if data.nbytes <= _frames.LARGEST_IN_MEMORY:
        return fields | {"intensity": np.asarray(data)}
    # The library is slow to give single frames, so they are copied once to a plain file.
    copy = tempfile.TemporaryFile()  # noqa: SIM115  It lives as long as the scan.
    header = {"descr": data.dtype.str, "fortran_order": False, "shape": data.shape}
    np.lib.format.write_array_header_1_0(copy, header)
    rows = max(1, _frames.LARGEST_IN_MEMORY // 4 * len(data) // data.nbytes)
    for start in range(0, len(data), rows):
        copy.write(np.asarray(data[start : start + rows]).tobytes())
    copy.seek(0)
    return fields | from_stream(request, copy)
