"""NumPy, MATLAB up to version 7, TIFF and EDF."""

import math
import zipfile
from typing import IO

import numpy as np

from jaxphase._core.extras import require
from jaxphase.files._request import Contents, Entry, Request

_MATLAB_NUMBERS = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _npy_header(file: IO[bytes]) -> tuple[Entry, np.dtype]:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    return Entry(shape, dtype.itemsize), dtype


def _read_npy_from(file: IO[bytes], request: Request) -> Contents:
    entry, dtype = _npy_header(file)
    if dtype.hasobject:
        raise request.error("holds pickled objects, which are never loaded; save a numeric array.")
    request.check_size(entry)
    file.seek(0)
    return Contents(np.lib.format.read_array(file, allow_pickle=False))


def read_npy(request: Request) -> Contents:
    with open(request.path, "rb") as file:
        return _read_npy_from(file, request)


def read_npz(request: Request) -> Contents:
    with zipfile.ZipFile(request.path) as archive:
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise request.error("is a spreadsheet or document; export the data as CSV.")
        entries = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                entry, dtype = _npy_header(file)
            if dtype.kind in "biufcO":
                entries[member.removesuffix(".npy")] = entry
        with archive.open(f"{request.choose(entries)}.npy") as file:
            return _read_npy_from(file, request)


def read_mat(request: Request) -> Contents:
    matlab = require("scipy.io", "files")
    with open(request.path, "rb") as file:
        entries = {
            name: Entry(shape, _MATLAB_NUMBERS[kind])
            for name, shape, kind in matlab.whosmat(file)
            if kind in _MATLAB_NUMBERS
        }
        name = request.choose(entries)
        file.seek(0)
        values = matlab.loadmat(file, variable_names=[name])[name]
    return Contents(values.toarray() if hasattr(values, "toarray") else values)


def read_tiff(request: Request) -> Contents:
    with require("tifffile", "files").TiffFile(request.path) as tiff:
        every = tiff.series
        entries = {str(i): Entry(own.shape, own.dtype.itemsize) for i, own in enumerate(every)}
        series = every[int(request.choose(entries))]
        values = series.asarray()
        if series.axes.endswith("S"):
            colours = values[..., : 1 if values.shape[-1] == 2 else 3]
            if (colours != colours[..., :1]).any():
                raise request.error("is a colour image, not counts; save one grey channel.")
            values = values[..., 0]
    return Contents(values)


def read_edf(request: Request) -> Contents:
    with require("fabio.edfimage", "files").EdfImage() as image:
        # fabio reads the headers now, and a frame's data only when asked.
        image.read(str(request.path))
        frames = [image.get_frame(i) for i in range(image.nframes)]
        shape = (len(frames), *frames[0].shape)
        request.check_size(Entry(shape, frames[0].dtype.itemsize))
        if image.incomplete_file or any(frame.shape != shape[1:] for frame in frames):
            raise request.error("is truncated, or its frames differ in size.")
        stored = sum(int(frame.header.get("Size", 0)) or math.inf for frame in frames)
        packed = frames[0].header.get("Compression", "None").lower() not in (
            "none",
            "nocompression",
        )
        if not packed and stored < math.prod(shape) * frames[0].dtype.itemsize:
            raise request.error("holds fewer bytes than its dimensions need.")
        return Contents(np.stack([frame.data for frame in frames]))
