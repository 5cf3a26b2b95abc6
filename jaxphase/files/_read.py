"""Recognise a file's format by its first bytes, and read one array from it."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np

from jaxphase._core.atomic import PathLike
from jaxphase.files import _binary, _hdf5, _text
from jaxphase.files._request import DEFAULT_MAX_BYTES, Contents, FileError, Request

Reader = Callable[[Request], Contents]

_MAGIC: tuple[tuple[tuple[bytes, ...], Reader], ...] = (
    ((b"\x93NUMPY",), _binary.read_npy),
    ((b"PK\x03\x04", b"PK\x05\x06"), _binary.read_npz),
    ((b"MATLAB 7.3",), _hdf5.read_mat73),
    ((b"MATLAB 5.0",), _binary.read_mat),
    ((b"\x89HDF",), _hdf5.read_hdf5),
    ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), _binary.read_tiff),
)
_SUFFIXES: dict[str, Reader] = {
    ".npy": _binary.read_npy,
    ".npz": _binary.read_npz,
    ".mat": _binary.read_mat,
    ".edf": _binary.read_edf,
    **dict.fromkeys((".h5", ".hdf5", ".nxs", ".cxi"), _hdf5.read_hdf5),
    **dict.fromkeys((".tif", ".tiff"), _binary.read_tiff),
}


def read(
    path: PathLike,
    *,
    dataset: str | None = None,
    column: str | int | None = None,
    image: bool = False,
    decimal: Literal["point", "comma"] | None = None,
    max_bytes: float = DEFAULT_MAX_BYTES,
) -> np.ndarray:
    """One array from a .npy, .npz, MATLAB, HDF5, CXI, TIFF, EDF or text file.

    Axes of length 1 are dropped. A CXI file with a mask gives a masked array, which `problem`
    understands. A file that can be read in several ways raises a ValueError that lists them.

    Args:
        path: the file. Its first bytes decide the format, or else its extension.
        dataset: which array, in a file that holds several.
        column: which column of a text table, by header or by number from 1.
        image: read a text table as a 2-D array.
        decimal: the decimal mark of a text file, where it is ambiguous.
        max_bytes: refuse, unread, an array that is declared larger.
    """
    contents = read_contents(Request(Path(path), dataset, column, image, decimal, max_bytes))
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


def read_contents(request: Request) -> Contents:
    """`read` for a request, with everything that the file says."""
    with open(request.path, "rb") as file:
        head = file.read(512)
    if not head:
        raise request.error("is empty.")
    reader = next((reader for magic, reader in _MAGIC if head.startswith(magic)), None)
    if head.lstrip().startswith(b"{") and b"Dim_1" in head:
        reader = _binary.read_edf
    reader = reader or _SUFFIXES.get(request.path.suffix.lower(), _text.read_text)
    if reader is not _text.read_text and request.column is not None:
        raise request.error(f"is not text, so {request.option('column', '...')} does not apply.")
    try:
        values, missing, centered = reader(request)
    except (FileError, ImportError, MemoryError):
        raise
    except Exception as error:  # Each library has its own ways to report a damaged file.
        kind = reader.__name__.removeprefix("read_")
        raise request.error(f"is damaged or is not {kind} data ({error}).") from error
    if values.dtype.kind not in "biufc" or values.size == 0:
        raise request.error(f"holds no numbers (dtype {values.dtype}, shape {values.shape}).")
    values = np.squeeze(values).astype(values.dtype.newbyteorder("="), copy=False)
    return Contents(values, None if missing is None else missing.reshape(values.shape), centered)
