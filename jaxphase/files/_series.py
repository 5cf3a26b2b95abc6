"""Several files, one a frame: a folder, a pattern or a list."""

import collections
import dataclasses
import glob
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxphase.files._request import Contents, Entry, Request, listing

_SIGN = r"(?:(?<!\d)[-+])?"


def in_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted so that frame_2 is before frame_10, and angle_-0.25 before angle_-0.1."""
    paths = list(paths)
    return [path for _, path in sorted(zip(_split_names(paths), paths, strict=True))]


def _split_names(paths: Sequence[Path]) -> list[list[Any]]:
    """Each path's words and numbers in turn."""
    names = [str(path).casefold() for path in paths]
    # A dash after a letter is a sign only if some names have it and others do not.
    stems = [{re.sub(rf"{sign}\d+(\.\d+)?", "0", name) for name in names} for sign in ("", _SIGN)]
    sign = _SIGN if len(stems[1]) < len(stems[0]) else r"(?:(?<![a-z0-9])[-+])?"
    split = [re.split(rf"({sign}\d+(?:\.\d+)?)", name) for name in names]
    return [[float(part) if i % 2 else part for i, part in enumerate(parts)] for parts in split]


def names_series(path: Path) -> bool:
    """Whether this is a folder or a pattern, and not one file."""
    return path.is_dir() or (not path.exists() and bool(re.search(r"[*?[]", str(path))))


def members(path: Path) -> list[Path]:
    """The visible files of a folder or a pattern, in natural order."""
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))
    visible = (entry for entry in found if entry.is_file() and not entry.name.startswith("."))
    return in_order(visible)


def frames_of(request: Request, suffixes: Collection[str]) -> list[Path]:
    """The frames in a folder or a pattern. Logs and notes beside detector files are not frames."""
    paths = members(request.path)
    if not paths:
        raise request.error("holds no files." if request.path.is_dir() else "matches no file.")
    kinds = collections.Counter(_kind(path) for path in paths)
    known = [kind for kind in kinds if kind in suffixes] or list(kinds)
    commonest = max(known, key=kinds.__getitem__)
    others = [path.name for path in paths if _kind(path) in known and _kind(path) != commonest]
    if others and kinds[commonest] <= len(others):
        raise request.error(
            f"holds files of several kinds ({listing(known)}); give a pattern such as "
            f"'*{commonest}'."
        )
    if others:
        request.warn(f"only its {commonest} files are read, and not {listing(others)}.")
    return [path for path in paths if _kind(path) == commonest]


def _kind(path: Path) -> str:
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())
    return re.sub(r"^\.\d+$", ".0", Path(name).suffix).replace(".tiff", ".tif")


def read_series(
    request: Request, paths: Sequence[Path], read_one: Callable[[Request], Contents]
) -> Contents:
    """The frames along a first axis."""
    _warn_of_strays(request, paths)
    frames: list[Contents] = []
    size = 0
    for path in paths:
        frames.append(read_one(dataclasses.replace(request, path=path)))
        shape, first = frames[-1].values.shape, frames[0].values.shape
        if shape[-2:] != first[-2:]:
            raise request.error(
                f"{path.name} has shape {shape} but {paths[0].name} has {first}; give a pattern "
                "that matches the frames alone."
            )
        size += frames[-1].values.nbytes
        request.check_size(Entry((size,), 1))

    def joined(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([array.reshape(-1, *array.shape[-2:]) for array in arrays])

    missing = None
    if any(frame.missing is not None for frame in frames):
        masks = (False if frame.missing is None else frame.missing for frame in frames)
        pairs = zip(masks, frames, strict=True)
        missing = joined([np.broadcast_to(mask, frame.values.shape) for mask, frame in pairs])
    return frames[0]._replace(values=joined([frame.values for frame in frames]), missing=missing)


def _warn_of_strays(request: Request, paths: Sequence[Path]) -> None:
    split = _split_names([Path(path.name) for path in paths])
    usual, count = collections.Counter(tuple(parts[::2]) for parts in split).most_common(1)[0]
    if 1 < count < len(paths):
        pairs = zip(paths, split, strict=True)
        strays = [path.name for path, parts in pairs if tuple(parts[::2]) != usual]
        request.warn(f"{listing(strays)}: named unlike the other frames, but read with them.")
    elif count > 2 and len(usual) > 1:
        changing = [
            column for column in np.array([parts[1::2] for parts in split]).T if np.ptp(column)
        ]
        steps = np.diff(changing[0]) if len(changing) == 1 else np.ones(1)
        for (before, after), step in zip(itertools.pairwise(paths), steps, strict=False):
            if step > 1.6 * steps.min() > 0:
                request.warn(
                    f"a frame seems to be absent between {before.name} and {after.name}, or else "
                    "the names' numbers do not give the order."
                )
                return
