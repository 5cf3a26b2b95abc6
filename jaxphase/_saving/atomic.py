"""Write a file completely or not at all."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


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
