"""The formats of detectors, microscopes and telescopes, through fabio, mrcfile and astropy."""

import math
import warnings
from typing import Any

import numpy as np

from jaxphase._util.messages import require
from jaxphase.files._request import Contents, Entry, Request

_IMOD_STAMP = 1146047817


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
        packing = frames[0].header.get("Compression", "None").lower()
        needed = math.prod(shape) * frames[0].dtype.itemsize
        if packing in ("none", "nocompression") and stored < needed:
            raise request.error("holds fewer bytes than its dimensions need.")
        missing = np.stack([_dummies(frame) for frame in frames])
        values = np.stack([frame.data for frame in frames])
    return Contents(values, missing if missing.any() else None)


def _dummies(frame: Any) -> np.ndarray:
    """The pixels that hold the header's mark for "no data". A mark of 0 means that none do."""
    try:
        mark, width = (float(frame.header.get(name, 0)) for name in ("Dummy", "DDummy"))
    except ValueError:
        mark = width = 0
    if abs(mark) <= width:
        return np.zeros(frame.shape, bool)
    return np.abs(frame.data.astype(float) - mark) <= max(width, 1e-6 * abs(mark))


def read_mrc(request: Request) -> Contents:
    mrcfile = require("mrcfile", "files")
    # Its warnings are of stamps that old files lack, and of a cut file, which then has no data.
    with warnings.catch_warnings(action="ignore"), mrcfile.mmap(request.path, "r", True) as file:
        if file.data is None:
            raise request.error("is truncated, or holds no MRC data; copy or export it again.")
        request.check_size(Entry(file.data.shape, file.data.itemsize))
        values = np.array(file.data)
        is_unsigned = values.dtype == np.int8 and _has_unsigned_bytes(file.header)
    return Contents(values.view(np.uint8) if is_unsigned else values)


def _has_unsigned_bytes(header: Any) -> bool:
    """The standard says signed. IMOD has a flag for it, and older files show it in their range."""
    stamp, flags = np.frombuffer(header.tobytes(), header.nx.dtype, 2, 152)
    return not flags & 1 if stamp == _IMOD_STAMP else header.dmax > 127


def read_detector(request: Request) -> Contents:
    with require("fabio", "files").open(str(request.path)) as image:
        request.check_size(Entry((image.nframes, *image.shape), image.dtype.itemsize))
        if image.incomplete_file:
            raise request.error("is truncated; copy or export it again.")
        if image.nframes == 1:
            return Contents(np.array(image.data))
        return Contents(np.stack([np.array(frame.data) for frame in image.frames()]))


def read_fits(request: Request) -> Contents:
    fits = require("astropy.io.fits", "files")
    # Its warnings are of cards that break the standard, and of a cut file, which then fails.
    with (
        warnings.catch_warnings(action="ignore"),
        open(request.path, "rb") as file,
        fits.open(file, memmap=False) as units,
    ):
        images: dict[str, Any] = {}
        for number, unit in enumerate(units):
            name = unit.header.get("EXTNAME", str(number))
            if unit.is_image and unit.shape:
                images[f"{name}/{len(images)}" if name in images else name] = unit
        sizes = {k: Entry(it.shape, abs(it.header["BITPIX"]) // 8) for k, it in images.items()}
        image = images[request.choose(sizes)]
        has_blanks, values = "BLANK" in image.header, np.asarray(image.data)
    # astropy gives NaN for a blank.
    return Contents(values, np.isnan(values) if has_blanks else None)
