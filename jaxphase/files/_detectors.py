"""The formats of detectors and microscopes, through fabio."""

import math
import struct
from typing import Any

import numpy as np

from jaxphase._util.messages import require
from jaxphase.files._request import Contents, Entry, Request

_MRC_HEADER, _IMOD_STAMP = 1024, 1146047817
_MRC_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}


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
    with open(request.path, "rb") as file:
        head = file.read(_MRC_HEADER)
    *shape, mode = struct.unpack("<4i", head[:16])
    if mode not in _MRC_TYPES or min(shape) < 1:
        raise request.error(f"is not a little-endian MRC file of real numbers (mode {mode}).")
    entry = Entry(tuple(shape[::-1]), np.dtype(_MRC_TYPES[mode]).itemsize)
    request.check_size(entry)
    start = _MRC_HEADER + struct.unpack("<i", head[92:96])[0]
    if request.path.stat().st_size < start + math.prod(shape) * entry.itemsize:
        raise request.error("is truncated; copy or export it again.")
    # The data are one plain block. fabio reads it frame by frame, and swaps unequal sides.
    dtype = "u1" if mode == 0 and _has_unsigned_bytes(head) else f"<{_MRC_TYPES[mode]}"
    values = np.fromfile(request.path, dtype, math.prod(shape), offset=start)
    return Contents(values.reshape(entry.shape))


def _has_unsigned_bytes(head: bytes) -> bool:
    """The standard says signed. IMOD has a flag for it, and older files show it in their range."""
    stamp, flags = struct.unpack("<2i", head[152:160])
    return not flags & 1 if stamp == _IMOD_STAMP else struct.unpack("<f", head[80:84])[0] > 127


def read_detector(request: Request) -> Contents:
    with require("fabio", "files").open(str(request.path)) as image:
        request.check_size(Entry((image.nframes, *image.shape), image.dtype.itemsize))
        if image.incomplete_file:
            raise request.error("is truncated; copy or export it again.")
        if image.nframes == 1:
            return Contents(np.array(image.data))
        return Contents(np.stack([np.array(frame.data) for frame in image.frames()]))
