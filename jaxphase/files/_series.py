"""Several files, one a frame: a folder, a pattern or a list."""

import collections
import dataclasses
import glob
import itertools
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from jaxphase.files._request import Contents, Entry, Request, listing


def natural_order(path: Path) -> list[tuple[int, str]]:
    """A sort key that puts frame_2 before frame_10."""
    parts = re.split(r"(\d+)", str(path).casefold())
    return [(int(part), "") if i % 2 else (0, part) for i, part in enumerate(parts)]


def names_series(path: Path) -> bool:
    """Whether this is a folder or a pattern, and not one file."""
    return path.is_dir() or (not path.exists() and bool(re.search(r"[*?[]", str(path))))


def members(path: Path) -> list[Path]:
    """The visible files of a folder or a pattern, in natural order."""
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))
    visible = (own for own in found if own.is_file() and not own.name.startswith("."))
    return sorted(visible, key=natural_order)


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
    stems = collections.Counter(re.sub(r"\d+", "0", path.name) for path in paths)
    usual, count = stems.most_common(1)[0]
    if 1 < count < len(paths):
        strays = [path.name for path in paths if re.sub(r"\d+", "0", path.name) != usual]
        request.warn(f"{listing(strays)}: named unlike the other frames, but read with them.")
    elif count > 2 and "0" in usual:
        table = np.array([[float(n) for n in re.findall(r"\d+", path.name)] for path in paths])
        changing = [column for column in table.T if np.ptp(column)]
        steps = np.diff(changing[0]) if len(changing) == 1 else np.ones(1)
        for (before, after), step in zip(itertools.pairwise(paths), steps, strict=False):
            if step > steps.min() > 0:
                request.warn(f"a frame seems to be absent between {before.name} and {after.name}.")
                return
