"""Stacks of frames, which stay on disk if they are large; and the numbers beside them."""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Collection
from typing import IO, Any

import numpy as np

from jaxphase import files
from jaxphase.files._datasets import read_parts, require_sources, text_of, unwritten
from jaxphase.files._request import Request, require_no_output
from jaxphase.ptycho import _frames
from jaxphase.ptycho._frames import FrameFile

Fields = dict[str, Any]
_PREFIXES = {"": 1.0, "c": 1e-2, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
METRES = {f"{prefix}m": size for prefix, size in _PREFIXES.items()}
METRES |= dict.fromkeys(("a", "å", "angstrom"), 1e-10) | {
    "micron": 1e-6,
    "meter": 1.0,
    "metre": 1.0,
}


def length_of(unit: str) -> float | None:
    """A unit of length in metres, or None if it is not one."""
    word = unit.strip("[] ").replace("_", "").lower()
    return METRES.get(word) or METRES.get(word.removesuffix("s"))


def from_stack(request: Request) -> Fields:
    return {"intensity": files.read(request.path, dataset=request.dataset)}


def from_stream(request: Request, stream: IO[bytes]) -> Fields:
    """Frames that stay in a large .npy file, which is open for as long as they live."""
    lock = threading.Lock()
    weakref.finalize(lock, stream.close)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    formats = np.lib.format
    header = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, is_transposed, dtype = header(stream)
    if is_transposed or len(shape) not in (3, 4) or dtype.hasobject:
        raise request.error(f"its array of shape {shape} is no stack of frames in C order.")
    first, size = stream.tell(), shape[-2] * shape[-1] * dtype.itemsize
    count = int(np.prod(shape[:-2]))
    if stream.seek(0, 2) < first + count * size:
        raise request.error("is cut short; copy it again.")

    def read_frame(number: int) -> np.ndarray:
        with lock:
            stream.seek(first + number * size)
            return np.frombuffer(stream.read(size), dtype).reshape(shape[-2:])

    return {"intensity": FrameFile((count, *shape[-2:]), dtype, read_frame), "raster": shape[:-2]}


def from_array(request: Request) -> Fields:
    if request.path.stat().st_size <= _frames.LARGEST_IN_MEMORY:
        return from_stack(request)
    return from_stream(request, request.path.open("rb"))


def from_archive(request: Request, stored: Collection[str]) -> Fields:
    with request.path.open("rb") as file, np.load(file) as archive:
        name = request.dataset or "intensity"
        # A pupil in a file may lie any way up, so it is used only if the user passes it.
        fields = {key: archive[key][()] for key in stored if key in archive}
        if name not in archive:
            return fields | from_stack(request)
        if archive.zip.getinfo(f"{name}.npy").file_size <= _frames.LARGEST_IN_MEMORY:
            return fields | {"intensity": archive[name]}
        unpacked = tempfile.TemporaryFile()  # noqa: SIM115  It lives as long as the scan.
        with archive.zip.open(f"{name}.npy") as packed:
            shutil.copyfileobj(packed, unpacked)
    unpacked.seek(0)
    return fields | from_stream(request, unpacked)


def stack_in(datasets: list[Any], request: Request) -> Fields:
    """The frames of some datasets, one after the other."""
    first = datasets[0]
    if first.ndim not in (3, 4) or any(part.shape[1:] != first.shape[1:] for part in datasets):
        raise request.error(
            f"its {first.name} has shape {first.shape}, which is no stack of frames."
        )
    fields = {"raster": first.shape[:-2]}
    if sum(part.nbytes for part in datasets) <= _frames.LARGEST_IN_MEMORY:
        values, mask = read_parts(datasets, request)
        return fields | {"intensity": values if mask is None else np.ma.array(values, mask=mask)}
    for part in datasets:
        require_sources(part, request)
    gaps = [unwritten(part) for part in datasets]
    places = [
        (n, index) for n, part in enumerate(datasets) for index in np.ndindex(part.shape[:-2])
    ]
    has_gaps = any(gaps[n](index) is not None for n, index in places)
    dtype = np.result_type(first.dtype, np.float32) if has_gaps else first.dtype

    def read_frame(number: int) -> np.ndarray:
        part, index = places[number]
        frame, absent = datasets[part][index].astype(dtype, copy=False), gaps[part](index)
        return frame if absent is None else np.where(absent, np.nan, frame)

    return fields | {"intensity": FrameFile((len(places), *first.shape[-2:]), dtype, read_frame)}


def numbers(group: Any, name: str) -> Any:
    """A numeric entry, as a number if it has one value; or None."""
    item: Any = None if group is None else group.get(name)
    if getattr(item, "dtype", np.dtype(object)).kind not in "biuf" or not 0 < item.size < 2**27:
        return None
    require_no_output(item.file.filename)
    values = np.asarray(item[()])
    return values.item() if values.size == 1 else values


def in_metres(group: Any, name: str, request: Request) -> Any:
    """`numbers`, by any unit that their attributes name."""
    if (values := numbers(group, name)) is None:
        return None
    if (size := length_of(unit := unit_of(group[name]) or "m")) is None:
        raise request.error(f"its {name} has the unit {unit!r}, which is no length.")
    return values * size


def unit_of(item: Any) -> str:
    """The unit that an HDF5 dataset states, or nothing."""
    return text_of(item.attrs.get("units", item.attrs.get("unit", "")))


def stated(**fields: Any) -> Fields:
    return {name: value for name, value in fields.items() if value is not None}
