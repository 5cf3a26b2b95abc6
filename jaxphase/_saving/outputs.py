"""Outputs are written whole or not at all, and replace only this library's untouched files."""

import contextlib
import contextvars
import filecmp
import itertools
import mmap
import os
import re
import secrets
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from jaxphase._util.messages import warn

PathLike = str | os.PathLike[str]
# A writer puts this in a comment, and a checksum then takes the place of the zeros. A title
# would not do, since refinement keeps it. In a PNG, whose parts have checksums, they stay.
SEAL = "jaxphase-00000000"
_ANY_SEAL = re.compile(rb"jaxphase-[0-9a-f]{8}")
# A seal lies within this many bytes of either end.
_NEAR_AN_END = 2**16
# The entry by which a saved archive is known.
HEADER = "jaxphase"

_reserved = contextvars.ContextVar[tuple[Path, ...]]("outputs", default=())


def is_stream(path: PathLike) -> bool:
    """Whether this is a device or a pipe, which is written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary path whose contents go to `path` if the block succeeds."""
    streamed, target = is_stream(path), Path(os.path.realpath(path))
    folder = Path(tempfile.gettempdir()) if streamed else target.parent
    if not folder.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist; create it first.")
    temporary = folder / f".{target.stem[:64]}.{secrets.token_hex(4)}.part{Path(path).suffix}"
    try:
        yield temporary
        if streamed:
            with open(temporary, "rb") as written, open(path, "wb") as stream:
                shutil.copyfileobj(written, stream)
            return
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _seal_in(contents: bytes | mmap.mmap) -> re.Match[bytes] | None:
    last = max(0, len(contents) - _NEAR_AN_END)
    return _ANY_SEAL.search(contents, 0, _NEAR_AN_END) or _ANY_SEAL.search(contents, last)


def _checksum(contents: bytes | mmap.mmap, seal: re.Match[bytes]) -> bytes:
    with memoryview(contents) as view:
        before = zlib.crc32(SEAL.encode(), zlib.crc32(view[: seal.start()]))
        return b"jaxphase-%08x" % zlib.crc32(view[seal.end() :], before)


def is_ours(path: Path) -> bool:
    """Whether this library wrote the file, and nothing has changed it since."""
    if not path.stat().st_size:
        return False
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as whole:
        if whole[:2] == b"PK":
            with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
                return f"{HEADER}.npy" in archive.namelist()
        seal = _seal_in(whole)
        return seal is not None and seal[0] in (SEAL.encode(), _checksum(whole, seal))


@contextlib.contextmanager
def output_path(path: PathLike) -> Iterator[Path]:
    """`atomic_path`, after which any other program's file of this name is NAME.bak."""
    with atomic_path(path) as temporary:
        yield temporary
        target = Path(os.path.realpath(path))
        if is_stream(path) or not target.is_file() or not target.stat().st_size:
            return
        if is_ours(target) or filecmp.cmp(target, temporary, shallow=False):
            return
        names = (f"{target.name}.bak{n if n > 1 else ''}" for n in itertools.count(1))
        copies = map(target.with_name, names)
        copy = next(it for it in copies if not it.exists() or filecmp.cmp(it, target, False))
        os.replace(target, copy)
    warn(f"{path} is not known to be as jaxphase left it, so it is kept as {copy.name}.")


def write_sealed(path: PathLike, contents: bytes) -> None:
    """Write an output, with a checksum in place of its seal if it has one."""
    if not contents.startswith(b"\x89PNG") and (seal := _seal_in(contents)):
        contents = contents[: seal.start()] + _checksum(contents, seal) + contents[seal.end() :]
    with output_path(path) as temporary:
        temporary.write_bytes(contents)


def ending_of(path: PathLike, allowed: Collection[str]) -> str:
    """The name's ending in lower case, which decides the format. A pipe takes the first."""
    if (ending := Path(path).suffix.lower()) in allowed:
        return ending
    if is_stream(path):
        return next(iter(allowed))
    raise ValueError(f"cannot write {path}; end the name in {', '.join(allowed)}.")


@contextlib.contextmanager
def reserved(outputs: Iterable[Path | None]) -> Iterator[None]:
    """Within this block, a reader that comes to one of these files refuses it."""
    token = _reserved.set(tuple(path for path in outputs if path and path.is_file()))
    try:
        yield
    finally:
        _reserved.reset(token)


def output_at(path: PathLike) -> Path | None:
    """The reserved output that is this file under any name, or None."""
    found = (output for output in _reserved.get() if os.path.exists(path) and output.samefile(path))
    return next(found, None)
