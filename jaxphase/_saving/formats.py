"""An answer's files for other programs: .npy, TIFF and CXI. The last also holds it whole."""

import io
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxphase._saving import archive
from jaxphase._saving.outputs import SEAL, PathLike, ending_of, write_sealed
from jaxphase._util.messages import require
from jaxphase._version import __version__

_PACKAGES = {".cxi": "h5py", ".tif": "tifffile", ".tiff": "tifffile"}
# The bit of a CXI mask that marks the support.
INSIDE_SUPPORT = 0x10000


class Image(NamedTuple):
    """An array of an answer. `pixel` is the size of its rows and columns, in metres if so said."""

    title: str
    values: np.ndarray
    pixel: np.ndarray | None = None
    in_metres: bool = True
    space: str = "real"
    is_shifted: bool = False
    support: np.ndarray | None = None
    # Those whose product it is, which follow it in a TIFF.
    slices: np.ndarray | None = None
    # If it is known beyond one turn.
    phase: np.ndarray | None = None


class Writable:
    """An answer that writes the file that a name's ending asks for."""

    ENDINGS: ClassVar[tuple[str, ...]] = ".npz", ".npy", ".tif", ".tiff", ".cxi"

    def images(self) -> list[Image]:
        """What other programs get of it. The first is the answer itself."""
        raise NotImplementedError

    def add_to_cxi(self, file: Any) -> None:
        """Add what other programs look for in its CXI file."""

    def write(self, path: PathLike) -> None:
        """Write .npz or .cxi, which `jaxphase.load` opens; or the answer alone as .npy or .tif.

        A complex answer's TIFF has the pages "modulus" and "phase". A file of this name that
        jaxphase did not write is kept as NAME.bak.
        """
        ending = checked_ending(path, self.ENDINGS)
        if ending == ".npz":
            archive.save(path, self)
        elif ending == ".cxi":
            write_sealed(path, as_cxi(self, self.images()))
        elif ending == ".npy":
            np.save(buffer := io.BytesIO(), self.images()[0].values)
            write_sealed(path, buffer.getvalue())
        else:
            write_sealed(path, _as_tiff(self.images()[0]))


def checked_ending(path: PathLike, allowed: tuple[str, ...]) -> str:
    """The name's ending, if it is one of these and the library that writes it is installed."""
    if (ending := ending_of(path, allowed)) in _PACKAGES:
        require(_PACKAGES[ending], "files")
    return ending


def _as_tiff(image: Image) -> bytes:
    values, scale, layers = image.values, {}, [""]
    if image.slices is not None:
        values = np.concatenate([values[None], image.slices])
        layers += [f" of slice {number}" for number in range(1, len(values))]
    if values.ndim < 2:
        raise ValueError("a TIFF holds images, and not a 1-D signal; write .npz or .npy.")
    names = ["modulus", "phase"] if np.iscomplexobj(values) else [image.title]
    phase = np.angle(values) if image.phase is None else image.phase
    pages = np.stack([abs(values), phase] if len(names) > 1 else [values], -3)
    pages = pages.reshape(-1, *pages.shape[-3:])
    if abs(pages).max() > np.finfo(np.float32).max:
        raise ValueError("the answer is beyond a TIFF's single precision; write .npz or .npy.")
    labels: dict[str, Any] = {
        "axes": "ZCYX",
        "Labels": [name + layer for layer in layers for name in names]
        * (len(pages) // len(layers)),
    }
    if image.pixel is not None:
        unit, length = ("nm", 1e-9) if image.pixel.max() < 1e-7 else ("um", 1e-6)
        labels["unit"], length = (unit, length) if image.in_metres else ("unit", 1.0)
        scale = {"resolution": tuple(length / image.pixel[::-1])}
    require("tifffile", "files").imwrite(
        buffer := io.BytesIO(),
        pages.astype(np.float32),
        imagej=True,
        metadata=labels,
        software=SEAL,
        **scale,
    )
    return buffer.getvalue()


def as_cxi(
    answer: Any, images: list[Image], note: str = "", add_data: Callable[[Any], str] | None = None
) -> bytes:
    """The file of an answer, or of None. `add_data` writes a measurement, and returns its name."""
    h5py = require("h5py", "files")
    # HDF5 does not survive a failed write, so it only ever writes to memory.
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.attrs["creator"] = np.bytes_(SEAL)
        file["cxi_version"], file["number_of_entries"] = 160, 1
        for number, image in enumerate(images, 1):
            _add_image(file.create_group(f"entry_1/image_{number}"), image)
        data = "/entry_1/image_1/data" if add_data is None else add_data(file)
        file["entry_1/data_1/data"] = h5py.SoftLink(data)
        if answer is not None:
            process = file.create_group("entry_1/image_1/process_1")
            process["program"], process["version"] = "jaxphase", __version__
            process["note"] = note or answer.message
            for name in ("status", "solved", "residual", "iterations", "positions", "history"):
                if (value := getattr(answer, name, None)) is not None:
                    process[name] = np.asarray(value)
            answer.add_to_cxi(file)
            archive.write_into(whole := io.BytesIO(), answer, {})
            file[archive.WITHIN_CXI] = np.frombuffer(whole.getbuffer(), np.uint8)
    return buffer.getvalue()


def _add_image(group: Any, image: Image) -> None:
    group["data"], group["title"] = image.values, image.title
    group["data_space"], group["is_fft_shifted"] = image.space, int(image.is_shifted)
    group["data_type"] = "amplitude" if np.iscomplexobj(image.values) else "electron density"
    if image.pixel is not None and image.in_metres:
        # The format asks for the width, and then the height.
        group["image_size"] = (image.pixel * image.values.shape[-2:])[::-1]
    if image.support is not None:
        group["mask"] = image.support.astype(np.uint32) * INSIDE_SUPPORT
