"""Several files, one a frame: a folder, a pattern or a list."""

import collections
import dataclasses
import glob
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from natsort import natsort_keygen, ns

from jaxphase.files._request import Contents, Entry, Request, listing

# A name's numbers may be decimals, signed decimals, or counters with a dot between them.
_READINGS = ns.FLOAT | ns.NOEXP, ns.REAL | ns.NOEXP, ns.INT
# Numbers are a counter if this share of their steps is the same.
_REGULAR = 0.65


def in_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted so that frame_2 is before frame_10, and angle_-0.25 before angle_-0.1."""
    paths = list(paths)
    return [path for _, path in sorted(zip(_split_names(paths), paths, strict=True))]


def _split_names(paths: Sequence[Path]) -> list[tuple[Any, ...]]:
    """Each name's words and numbers in turn, as they make the plainest series."""
    names = [str(path.with_name(path.name.removesuffix(_ending(path)) or "_")) for path in paths]
    has_signs = any(re.search(r"(^|[_ =/])-\d", name) for name in names)
    readings = _READINGS[1::-1] + _READINGS[2:] if has_signs else _READINGS

    def disorder(split: list[tuple[Any, ...]]) -> tuple[int, int, bool]:
        steps = _steps(sorted(split))
        return len({parts[::2] for parts in split}), -len(set(split)), len(set(steps)) != 1

    keys = (natsort_keygen(alg=reading | ns.IGNORECASE) for reading in readings)
    return min(([key(name) for name in names] for key in keys), key=disorder)


def _steps(split: list[tuple[Any, ...]]) -> np.ndarray:
    """Those of the one number that changes from name to name; none if there is no such number."""
    if len({len(parts) for parts in split}) != 1:
        return np.zeros(0)
    numbers = np.array([parts[1::2] for parts in split], float).T
    changing = [column for column in numbers if np.ptp(column)]
    return np.diff(changing[0]).round(9) if len(changing) == 1 else np.zeros(0)


def _ending(path: Path) -> str:
    return re.search(r"(\.[a-zA-Z]\w*){0,2}$", path.name)[0]  # type: ignore[index]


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
    frames = without_strays(request, in_order(it for it in paths if _kind(it) == commonest))
    _require_one_series(request, frames)
    return frames


def _kind(path: Path) -> str:
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())
    return re.sub(r"^\.\d+$", ".0", Path(name).suffix).replace(".tiff", ".tif")


def read_series(
    request: Request, paths: Sequence[Path], read_one: Callable[[Request], Contents]
) -> Contents:
    """The frames along a first axis."""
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


def without_strays(request: Request, paths: list[Path]) -> list[Path]:
    """Without such files as dark.tif, which have no number and another name than the series."""
    words = [parts[::2] for parts in _split_names([Path(path.name) for path in paths])]
    usual, count = collections.Counter(words).most_common(1)[0]
    stem = usual[0].strip("_-. (")
    strays = [
        path
        for path, own in zip(paths, words, strict=True)
        if count > max(1, len(paths) / 2)
        if own[0] != stem
        and not re.search(
            r"\d", path.name.removesuffix(_ending(path)).casefold().removeprefix(stem)
        )
    ]
    if strays:
        request.warn(
            f"{listing([it.name for it in strays])}: named unlike the frames, and left out."
        )
    return in_order(path for path in paths if path not in strays)


def _require_one_series(request: Request, paths: list[Path]) -> None:
    split = _split_names([Path(path.name) for path in paths])
    usual, count = collections.Counter(parts[::2] for parts in split).most_common(1)[0]
    remedy = "if that is meant, list the files one by one"
    if 1 < count < len(paths):
        others = [it.name for it, parts in zip(paths, split, strict=True) if parts[::2] != usual]
        raise request.error(
            f"{listing(others)}: named unlike the other frames. Give a pattern that matches the "
            f"frames alone, or {remedy}."
        )
    steps = _steps(split)
    is_counter = len(steps) > 2 and np.mean(steps == steps.min()) >= _REGULAR
    if is_counter and (holes := np.flatnonzero(steps > 1.6 * steps.min())).size:
        before, after = paths[holes[0] : holes[0] + 2]
        raise request.error(f"a frame is absent between {before.name} and {after.name}; {remedy}.")
