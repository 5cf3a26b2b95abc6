"""Keep compiled programs between commands, in the user's cache folder."""

import contextlib
import hashlib
import os
import platform
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxphase._cli.outputs import say

# JAX looks at every entry whenever it adds one, so a larger cache would be slow.
_MOST_BYTES = 2**26


def _folder() -> Path | None:
    chosen = os.environ.get("JAXPHASE_CACHE", "")
    if chosen.lower() in ("0", "off", "no", "false"):
        return None
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    usual = Path(home or os.path.expanduser("~/.cache"), "jaxphase")
    return Path(chosen or usual) / f"compiled-{_processor()}"


def _processor() -> str:
    """A cluster's nodes share their home folder, but not their instruction sets."""
    description = platform.machine() + platform.processor()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        description += next((line for line in file if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(description.encode()).hexdigest()[:8]


def _is_private(folder: Path) -> bool:
    """Whether nobody else can put machine code into this folder, or another folder in its place."""
    if not hasattr(os, "getuid"):
        return True  # Windows keeps a user's folders private by other means.
    folder = folder.resolve()
    for path in (folder, *folder.parents):
        status, is_parent = path.stat(), path != folder
        # In a sticky folder, such as /tmp, others can add entries but not replace ours.
        is_open = status.st_mode & 0o022 and not (is_parent and status.st_mode & stat.S_ISVTX)
        if is_open and is_parent and not status.st_mode & 0o002:
            is_open = status.st_gid != os.getuid()  # A group of the user alone.
        if is_open or status.st_uid not in (os.getuid(), *[0] * is_parent):
            say(f"warning: others can write to {path}, so no compiled programs are kept there.")
            return False
    return True


def is_about_the_cache(message: object) -> bool:
    """Whether this is JAX's warning of a damaged or unwritable entry, which it compiles anew."""
    if "persistent compilation cache" not in str(message):
        return False
    if "Error reading" in str(message) and (folder := _folder()) is not None:
        shutil.rmtree(folder, ignore_errors=True)  # JAX would never overwrite the entry.
    return True


@contextlib.contextmanager
def compiled_programs(enabled: bool) -> Iterator[None]:
    """Use the cache within this block, unless JAX has been given one already."""
    folder = _folder() if enabled and not jax.config.values["jax_compilation_cache_dir"] else None
    with contextlib.suppress(OSError):
        if folder is not None:
            folder.mkdir(0o700, parents=True, exist_ok=True)
    if folder is None or not os.path.isdir(folder) or not _is_private(folder):
        yield
        return
    settings: dict[str, object] = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": _MOST_BYTES,
        "jax_persistent_cache_min_compile_time_secs": 0.02,
    }
    before = {name: jax.config.values[name] for name in settings}
    try:
        _configure(settings)
        yield
    finally:
        _configure(before)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
