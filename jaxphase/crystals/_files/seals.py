"""Telling the library's own, untouched files from all others, which are never lost."""

import itertools
import re
import shutil
import zlib
from pathlib import Path

from jaxphase._saving.atomic import atomic_path, is_stream
from jaxphase._util.messages import warn

# A writer puts this in a comment, and a checksum then takes the place of the zeros. A title
# would not do, since refinement keeps it.
SEAL = "jaxphase-00000000"
_ANY_SEAL = re.compile(rb"jaxphase-[0-9a-f]{8}")


def _sealed(contents: bytes) -> bytes:
    blank = _ANY_SEAL.sub(SEAL.encode(), contents, count=1)
    return blank.replace(SEAL.encode(), b"jaxphase-%08x" % zlib.crc32(blank), 1)


def is_ours(path: Path) -> bool:
    """Whether this library wrote the file, and nothing has changed it since."""
    contents = path.read_bytes()
    return _ANY_SEAL.search(contents) is not None and contents == _sealed(contents)


def write_sealed(path: Path, contents: bytes) -> None:
    """Write atomically, after copying any other program's file of this name."""
    if not is_stream(path) and path.is_file() and path.stat().st_size and not is_ours(path):
        names = (f"{path.name}.bak{number if number > 1 else ''}" for number in itertools.count(1))
        copies = map(path.with_name, names)
        copy = next(it for it in copies if not it.exists() or it.read_bytes() == path.read_bytes())
        shutil.copy2(path, copy)
        warn(f"{path} was not as jaxphase left it, so it is kept as {copy.name}.")
    with atomic_path(path) as temporary:
        temporary.write_bytes(_sealed(contents))
