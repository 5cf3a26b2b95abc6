"""Recognise a file's format by its first bytes, and read one array from it."""

import bz2
import dataclasses
import gzip
import lzma
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxphase._saving.outputs import PathLike
from jaxphase.files import _binary, _detectors, _hdf5, _pictures, _series, _text
from jaxphase.files._request import (
    DEFAULT_MAX_BYTES,
    Contents,
    Entry,
    FileError,
    Request,
    require_no_output,
)

Reader = Callable[[Request], Contents]

_MAGIC: tuple[tuple[tuple[bytes, ...], Reader], ...] = (
    ((b"\x93NUMPY",), _binary.read_npy),
    ((b"PK\x03\x04", b"PK\x05\x06"), _binary.read_npz),
    ((b"MATLAB 7.3",), _hdf5.read_mat73),
    ((b"MATLAB 5.0",), _binary.read_mat),
    ((b"\x89HDF",), _hdf5.read_hdf5),
    ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), _pictures.read_tiff),
    ((b"SIMPLE  =",), _detectors.read_fits),
    ((b"\x89PNG",), _pictures.read_png),
    ((b"\xff\xd8\xff",), _pictures.read_jpeg),
    ((b"###CBF", b"{\nHEADER_BYTES", b"FORMAT :"), _detectors.read_detector),
)
_DETECTORS = ".cbf .img .sfrm .gfrm .mccd .mar2300 .mar3450 .dm3 .spe .pgm .msk .f2d .esperanto"
_SUFFIXES: dict[str, Reader] = {
    ".npy": _binary.read_npy,
    ".npz": _binary.read_npz,
    ".mat": _binary.read_mat,
    ".edf": _detectors.read_edf,
    ".png": _pictures.read_png,
    ".bmp": _pictures.read_bmp,
    **dict.fromkeys((".fits", ".fit", ".fts"), _detectors.read_fits),
    **dict.fromkeys((".h5", ".hdf5", ".nxs", ".cxi"), _hdf5.read_hdf5),
    **dict.fromkeys((".tif", ".tiff"), _pictures.read_tiff),
    **dict.fromkeys((".mrc", ".mrcs"), _detectors.read_mrc),
    **dict.fromkeys(_DETECTORS.split(), _detectors.read_detector),
}
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}


def read(
    path: PathLike | Sequence[PathLike],
    *,
    dataset: str | None = None,
    column: str | int | None = None,
    image: bool = False,
    decimal: Literal["point", "comma"] | None = None,
    max_bytes: float = DEFAULT_MAX_BYTES,
    mask_means: Literal["missing", "valid"] | None = None,
) -> np.ndarray:
    """One array from a NumPy, MATLAB, HDF5, CXI, NeXus, FITS, picture, detector or text file.

    Axes of length 1 are dropped. A file that marks bad pixels gives a masked array, which `problem`
    understands. A file that can be read in several ways raises a ValueError that lists them.

    Args:
        path: the file, a folder or pattern of frames, or a list of frames in their order. A
            file's first bytes decide its format, or else its extension.
        dataset: which array, in a file that holds several.
        column: which column of a text table, by header or by number from 1.
        image: read a text table as a 2-D array.
        decimal: the decimal mark of a text file, where it is ambiguous.
        max_bytes: refuse, unread, an array that is declared larger.
        mask_means: what nonzero means in the file's own mask, if that marks over half the data.
    """
    if mask_means not in (None, "missing", "valid"):
        raise ValueError(f"mask_means is {mask_means!r}; choose 'missing' or 'valid'.")
    options = dataset, column, image, decimal, max_bytes
    frames = [] if isinstance(path, str | os.PathLike) else [Path(frame) for frame in path]
    first = Path(path) if isinstance(path, str | os.PathLike) else next(iter(frames), None)
    if first is None:
        raise ValueError("the list of frames is empty.")
    return array_from(Request(first, *options, mask_means=mask_means), frames)


def array_from(request: Request, frames: Sequence[Path] = ()) -> np.ndarray:
    """`read` for a request."""
    contents = read_contents(request, frames)
    if contents.missing is None:
        return contents.values
    return np.ma.masked_array(contents.values, contents.missing)


def read_mask(
    path: PathLike,
    *,
    dataset: str | None = None,
    column: str | int | None = None,
    max_bytes: float = DEFAULT_MAX_BYTES,
) -> np.ndarray:
    """A boolean array, True where the file is nonzero. Invert it if 1 means valid to you."""
    return mask_from(Request(Path(path), dataset, column, max_bytes=max_bytes))


def mask_from(request: Request) -> np.ndarray:
    """`read_mask` for a request."""
    values = read_contents(request).values
    levels = np.unique(values)
    flags = values.dtype.kind in "biu" or np.array_equal(levels, np.rint(levels.real))
    if not np.isfinite(levels).all() or (len(levels) > 2 and not flags) or len(levels) > 64:
        raise request.error("is no mask: it holds more than 0 and 1 (or flag bits); threshold it.")
    return values != 0


def read_contents(request: Request, frames: Sequence[Path] = ()) -> Contents:
    """`read` for a request, with everything that the file says. `frames` replace its path."""
    if not frames and _series.names_series(request.path):
        frames = _series.frames_of(request, _SUFFIXES)
    return (
        _tidied(_series.read_series(request, frames, _read_file)) if frames else _read_file(request)
    )


def _read_file(request: Request) -> Contents:
    require_no_output(request.path)
    with open(request.path, "rb") as file:
        head = file.read(512)
    if not head:
        raise request.error("is empty.")
    reader = _reader_for(head, request)
    if reader not in (_text.read_text, _read_packed) and request.column is not None:
        raise request.error(f"is not text, so {request.option('column', '...')} does not apply.")
    try:
        contents = reader(request)
    except (FileError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:  # Each library has its own ways to report a damaged file.
        kind = reader.__name__.rpartition("read_")[2]
        raise request.error(f"is truncated, damaged or is not {kind} data ({error}).") from error
    values = contents.values
    if values.dtype.kind not in "biufc" or values.size == 0:
        raise request.error(f"holds no numbers (dtype {values.dtype}, shape {values.shape}).")
    return _tidied(contents)


def _reader_for(head: bytes, request: Request) -> Reader:
    if head.startswith(tuple(_PACKINGS)) and request.origin is None:
        return _read_packed
    if head.lstrip().startswith(b"{") and b"Dim_1" in head:
        return _detectors.read_edf
    if head[208:212] == b"MAP " and b"\0" in head[:16]:
        return _detectors.read_mrc
    if head.startswith(b"BM") and head[6:10] == bytes(4):
        return _pictures.read_bmp
    reader = next((reader for magic, reader in _MAGIC if head.startswith(magic)), None)
    if reader is None and _has_user_block(request.path):
        return _hdf5.read_hdf5
    reader = reader or _SUFFIXES.get(request.path.suffix.lower(), _text.read_text)
    # These extensions are also given to plain tables.
    shared = request.path.suffix.lower() in (".img", ".spe", ".msk", ".mat")
    return _text.read_text if shared and head[:1] != b"{" and b"\0" not in head else reader


def _has_user_block(path: Path) -> bool:
    """Whether HDF5's signature follows other bytes, whose count is then a power of two."""
    with open(path, "rb") as file:
        for power in range(9, path.stat().st_size.bit_length()):
            file.seek(2**power)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def _read_packed(request: Request) -> Contents:
    with open(request.path, "rb") as file:
        head = file.read(8)
    packing = next(module for magic, module in _PACKINGS.items() if head.startswith(magic))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, request.path.stem)
        with packing.open(request.path) as source, open(copy, "wb") as target:
            while block := source.read(2**18):
                request.check_size(Entry((target.tell() + len(block),), 1))
                target.write(block)
        return _read_file(dataclasses.replace(request, path=copy, origin=request.path))


def _tidied(contents: Contents) -> Contents:
    values, missing = np.squeeze(contents.values), contents.missing
    return contents._replace(
        values=values.astype(values.dtype.newbyteorder("="), copy=False),
        missing=None if missing is None else missing.reshape(values.shape),
    )
