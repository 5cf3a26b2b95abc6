"""Whole compiled programs, kept on disk, so that a later process need not even trace them.

JAX's own cache finds a program by its traced text, and tracing is half of a first answer. This one
finds it by the package's files, JAX's settings and the arguments' shapes. Like JAX's, it holds
machine code, so its folder must be the user's own.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxphase._core.atomic import atomic_path
from jaxphase._engine.parallel import signature

# A change to any other package's code would go unnoticed.
_WATCHED_PACKAGES = ("jaxphase", "jax", "jaxlib", "numpy", "builtins")
_DIGEST_BYTES = 32


class _OwnCodeOnly(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if callable(item) and item.__module__.partition(".")[0] not in _WATCHED_PACKAGES:
            raise pickle.PicklingError(f"{item} is not part of this package")
        return NotImplemented


@functools.cache
def _installation() -> str:
    package, device = Path(__file__).parents[1], jax.devices()[0]
    sources = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(package.rglob("*.py")))))
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    machine = device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    return f"{sources.hexdigest()} {versions} {machine}"


class Shelf:
    """The programs in a folder. Whatever cannot be read or written is compiled anew."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[Any, jax.stages.Compiled] = {}

    def program(self, jitted: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
        """`jitted`, compiled for arguments like these."""
        key = jitted, signature(args), jax.config.values["jax_enable_x64"]
        if key not in self._loaded:
            path = self._path(jitted.__name__, key[1])
            self._loaded[key] = _read(path) or _written(path, jitted.lower(*args).compile())
        return self._loaded[key]

    def _path(self, name: str, arguments: Any) -> Path | None:
        described = io.BytesIO()
        pickler = _OwnCodeOnly(described)
        pickler.fast = True  # Otherwise the bytes would depend on which equal values are shared.
        try:
            pickler.dump((_installation(), repr(sorted(jax.config.values.items())), arguments))
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
        return (
            self._folder / f"whole{name}-{hashlib.sha256(described.getvalue()).hexdigest()}-cache"
        )


def _read(path: Path | None) -> jax.stages.Compiled | None:
    if path is None:
        return None
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
        contents = path.read_bytes()
        digest, body = contents[:_DIGEST_BYTES], contents[_DIGEST_BYTES:]
        if hashlib.sha256(body).digest() == digest:
            code, arguments, outputs = pickle.loads(body)
            return serialize_executable.deserialize_and_load(
                code, arguments, outputs, execution_devices=jax.devices()[:1]
            )
    return None


def _written(path: Path | None, program: jax.stages.Compiled) -> jax.stages.Compiled:
    unwritable = OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError
    if path is not None:
        with contextlib.suppress(*unwritable), atomic_path(path) as temporary:
            body = pickle.dumps(serialize_executable.serialize(program))
            temporary.write_bytes(hashlib.sha256(body).digest() + body)
    return program
