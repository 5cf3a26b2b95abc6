"""What a reader was asked for, and the refusals that all readers share."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxphase._backend.machine import require_memory
from jaxphase._saving.outputs import output_at
from jaxphase._util.arrays import Shape
from jaxphase._util.messages import warn

DEFAULT_MAX_BYTES = 2_000_000_000
_LISTED = 12


class FileError(ValueError):
    """A file that is unreadable or ambiguous. The message names the file and the remedy."""


class Entry(NamedTuple):
    """An array's declared shape and bytes an element, known before it is read."""

    shape: Shape
    itemsize: int


class Contents(NamedTuple):
    """What a reader found. The last two are set if the file itself says so."""

    values: np.ndarray
    missing: np.ndarray | None = None
    centered: bool | None = None
    quantity: str | None = None


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `read`. With a `flag_prefix`, messages name command-line flags."""

    path: Path
    dataset: str | None = None
    column: str | int | None = None
    image: bool = False
    decimal: str | None = None
    max_bytes: float = DEFAULT_MAX_BYTES
    flag_prefix: str | None = None
    # What the user calls the file, if `path` is an unpacked copy.
    origin: Path | None = None
    # What nonzero means in the file's own mask: "missing", "valid", or None if it is not known.
    mask_means: str | None = None
    # Whether colours and JPEG will do, because only the brightness matters, and not counts.
    takes_any_picture: bool = False
    # The most pixels of one image that the caller can use.
    max_pixels: float = math.inf

    @property
    def name(self) -> Path:
        """The file, for messages."""
        return self.origin or self.path

    def option(self, name: str, value: str | None = None) -> str:
        """How the user would spell this option."""
        if self.flag_prefix is None:
            return f"{name}={'True' if value is None else value}"
        prefix = self.flag_prefix if name in ("dataset", "column") else "--"
        return f"{prefix}{name.replace('_', '-')} {value or ''}".strip()

    def error(self, message: str) -> FileError:
        """An error about this file."""
        return FileError(f"{self.name}: {message}")

    def warn(self, message: str) -> None:
        """Warn about this file."""
        warn(f"{self.name}: {message}")

    def check_size(self, entry: Entry) -> None:
        """Refuse an array that is declared larger than the limit."""
        size = math.prod(entry.shape) * max(entry.itemsize, 1)
        if size > self.max_bytes:
            raise self.error(
                f"declares {size:,} bytes of data, over the limit of {int(self.max_bytes):,}; "
                f"raise the limit with {self.option('max_bytes', 'N')}."
            )
        if math.prod(sides := sorted(entry.shape)[-2:]) > self.max_pixels and len(sides) > 1:
            raise self.error(
                f"has images of {sides[0]:,} by {sides[1]:,} pixels, over the limit of "
                f"{self.max_pixels:,} in all; crop or bin them."
            )
        require_memory(size, f"reading {self.name}", "save a part of it")

    def choose(self, entries: Mapping[str, Entry]) -> str:
        """The one array that is meant, with its size checked."""
        arrays = {name: entry for name, entry in entries.items() if math.prod(entry.shape) > 1}
        choices = listing([f"{name} {entry.shape}" for name, entry in arrays.items()])
        if self.dataset is not None and self.dataset.lstrip("/") not in entries:
            raise self.error(f"has no numeric array {self.dataset!r}; it has {choices or 'none'}.")
        if self.dataset is None and not arrays:
            raise self.error("holds no numeric array; save the data as a plain array.")
        if self.dataset is None and len(arrays) > 1:
            raise self.error(
                f"holds several arrays: {choices}; pick one with {self.option('dataset', 'NAME')}."
            )
        name = next(iter(arrays)) if self.dataset is None else self.dataset.lstrip("/")
        self.check_size(entries[name])
        return name


def require_no_output(path: Path | str) -> None:
    """Refuse a file that is about to be read, if the command would write over it."""
    if (output := output_at(path)) is not None:
        raise FileError(f"{output} would overwrite the input {path}; choose another output name.")


def listing(items: list[str]) -> str:
    """The items on one line, cut short if there are many."""
    rest = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + rest
