"""A scan's result as .npz, CXI or TIFF; and back from the first two."""

import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxphase._saving import archive
from jaxphase._saving.atomic import PathLike, atomic_path
from jaxphase._util.messages import require
from jaxphase._util.status import Status
from jaxphase._version import __version__

SUFFIXES = ".npz .cxi .tif .tiff"
# The whole result, as the bytes of its .npz, beside the entries that other programs read.
_WHOLE = "entry_1/image_1/process_1/jaxphase_result"


def write(result: Any, path: PathLike) -> None:
    """Write by the name's ending, atomically."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES.split():
        raise ValueError(f"cannot write {path}; end the name in {', '.join(SUFFIXES.split())}.")
    if suffix == ".npz":
        return archive.save(path, result)
    contents = _as_cxi(result) if suffix == ".cxi" else _as_tiff(result)
    with atomic_path(path) as temporary:
        temporary.write_bytes(contents)


def _as_tiff(result: Any) -> bytes:
    buffer, scale = io.BytesIO(), {}
    labels = {"axes": "CYX", "Labels": ["phase", "modulus"]}
    if result.pixel is not None:
        unit, metres = ("nm", 1e-9) if result.pixel.max() < 1e-7 else ("um", 1e-6)
        scale, labels = {"resolution": tuple(metres / result.pixel[::-1])}, labels | {"unit": unit}
    pages = np.stack([np.angle(result.object), abs(result.object)]).astype(np.float32)
    require("tifffile", "files").imwrite(buffer, pages, imagej=True, metadata=labels, **scale)
    return buffer.getvalue()


def _as_cxi(result: Any) -> bytes:
    buffer = io.BytesIO()
    with require("h5py", "files").File(buffer, "w") as file:
        file["cxi_version"], file["number_of_entries"] = 160, 1
        for number, title in enumerate(("object", "probe"), 1):
            image, values = file.create_group(f"entry_1/image_{number}"), getattr(result, title)
            is_pupil = title == "probe" and result.kind == "fourier"
            image["data"], image["title"], image["is_fft_shifted"] = values, title, 0
            image["data_space"] = "diffraction" if is_pupil else "real"
            image["data_type"] = "amplitude"
            if result.pixel is not None and not is_pupil:
                image["image_size"] = result.pixel * values.shape[-2:]
        file["entry_1/data_1/data"] = require("h5py", "files").SoftLink("/entry_1/image_1/data")
        process = file.create_group("entry_1/image_1/process_1")
        process["program"], process["version"] = "jaxphase", __version__
        process["status"], process["note"] = Status(int(result.status)).name, result.message
        process["positions"], process["history"] = result.positions, result.history
        with tempfile.TemporaryDirectory() as folder:
            archive.save(Path(folder) / "result.npz", result)
            file[_WHOLE] = np.fromfile(Path(folder) / "result.npz", np.uint8)
    return buffer.getvalue()


def read_back(path: PathLike) -> Any:
    """What `write` put in an .npz or CXI file."""
    with open(path, "rb") as file:
        if file.read(4) != b"\x89HDF":
            return archive.load(path)
    try:
        with require("h5py", "files").File(path, "r") as file:
            contents = file[_WHOLE][()].tobytes()
    except (KeyError, OSError, RuntimeError):
        raise ValueError(f"{path} is damaged, or is no result that jaxphase wrote.") from None
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / Path(path).name).write_bytes(contents)
        return archive.load(copy)
