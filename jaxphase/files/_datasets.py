"""Find and read HDF5 datasets, without the silent zeros that HDF5 gives for absent parts."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxphase._util.messages import require
from jaxphase.files._request import Entry, FileError, Request, require_no_output

_MOST_NESTING = 16


def walk(group: Any, prefix: str = "", seen: set[Any] | None = None) -> Iterator[tuple[str, Any]]:
    """Every object once, by path, through links too. A broken link comes with None."""
    seen = set() if seen is None else seen
    for name in group:
        item = group.get(name)
        is_alias = type(group.get(name, getlink=True)).__name__ == "SoftLink"
        if item is not None and (is_alias or item in seen):
            continue
        yield prefix + name, item
        if item is not None:
            seen.add(item)
        if hasattr(item, "keys"):
            yield from walk(item, f"{prefix}{name}/", seen)


def is_numeric(item: Any) -> bool:
    """Whether this is a dataset of numbers."""
    if getattr(item, "shape", None) is None:
        return False
    return item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")


def text_of(value: Any) -> str:
    """A string attribute or dataset, however it is stored."""
    value = np.asarray(value[()] if hasattr(value, "id") else value).ravel()[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def broken_link(file: Any, name: str, request: Request) -> FileError:
    """The error for a link that leads nowhere."""
    link = file.get(name, getlink=True)
    target = getattr(link, "filename", None) or getattr(link, "path", "something")
    return request.error(
        f"{name} links to {target}, which is absent; put it beside this file, or pick other "
        f"data with {request.option('dataset', 'NAME')}."
    )


def read_dataset(dataset: Any, request: Request) -> tuple[np.ndarray, np.ndarray | None]:
    """The values, and where they were never written or have no source."""
    request.check_size(Entry(dataset.shape, dataset.dtype.itemsize))
    require_sources(dataset, request)
    absent = _unmapped(dataset) if dataset.is_virtual else unwritten(dataset)(())
    return np.asarray(dataset[()]), absent


def unwritten(dataset: Any) -> Callable[[tuple[int, ...]], np.ndarray | None]:
    """A function that tells which entries of `dataset[index]` were never written, if any are."""
    if dataset.is_virtual or not dataset.size or dataset.external:
        return lambda index: None
    chunk = dataset.chunks or dataset.shape
    is_absent = np.ones([-(-n // c) for n, c in zip(dataset.shape, chunk, strict=True)], bool)
    if dataset.chunks is None:
        is_absent[...] = not dataset.id.get_storage_size()
    else:

        def strike(stored: Any) -> None:
            is_absent[tuple(np.floor_divide(stored.chunk_offset, chunk))] = False

        dataset.id.chunk_iter(strike)

    def within(index: tuple[int, ...]) -> np.ndarray | None:
        cells = [np.arange(n) // c for n, c in zip(dataset.shape, chunk, strict=True)]
        part = is_absent[tuple(cell[at] for cell, at in zip(cells, index, strict=False))]
        return part[np.ix_(*cells[len(index) :])] if part.any() else None

    return within if is_absent.any() else lambda index: None


def require_sources(dataset: Any, request: Request, depth: int = _MOST_NESTING) -> None:
    """Raise unless every filter and every file that the dataset needs is at hand."""
    h5py, settings = require("h5py", "files"), dataset.id.get_create_plist()
    for name in dataset.file.filename, *(part[0] for part in dataset.external or ()):
        require_no_output(name)
    for index in range(settings.get_nfilters()):
        if not h5py.h5z.filter_avail(code := settings.get_filter(index)[0]):
            require("hdf5plugin", "files")
            if not h5py.h5z.filter_avail(code):
                raise request.error(
                    f"is compressed with HDF5 filter {code}, which is unknown here."
                )
    for source in dataset.virtual_sources() if dataset.is_virtual and depth else ():
        if "%b" in source.file_name + source.dset_name:
            continue  # Such a dataset ends at its first absent source.
        home = Path(dataset.file.filename)
        places = [home] if source.file_name == "." else _places(home, source.file_name)
        path = next((place for place in places if place.is_file()), None)
        if path is None:
            raise request.error(
                f"{dataset.name} takes data from {source.file_name}, which is absent; put that "
                "file beside this one."
            )
        with h5py.File(path, "r") as file:
            if (inner := file.get(source.dset_name)) is None or _is_short(inner, source):
                raise request.error(
                    f"{dataset.name} takes data from {source.dset_name} in {source.file_name}, "
                    "where they are absent or incomplete; copy that file again."
                )
            require_sources(inner, request, depth - 1)


def read_parts(datasets: list[Any], request: Request) -> tuple[np.ndarray, np.ndarray | None]:
    """`read_dataset` for a stack of frames that was written in one or more parts."""
    parts = [read_dataset(dataset, request) for dataset in datasets]
    if len(parts) == 1:
        return parts[0]

    def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate([array.reshape(-1, *array.shape[-2:]) for array in arrays])

    masks = (np.zeros(it.shape, bool) if mask is None else mask for it, mask in parts)
    has_gaps = any(mask is not None for _, mask in parts)
    return joined(values for values, _ in parts), joined(masks) if has_gaps else None


def _places(home: Path, name: str) -> list[Path]:
    """Where HDF5 looks for a source."""
    prefix = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home.parent))
    folders = [*map(Path, filter(None, prefix.split(os.pathsep))), home.parent, Path()]
    relative = Path(name).name if Path(name).is_absolute() else name
    return [Path(name), *(folder / relative for folder in folders)][not Path(name).is_absolute() :]


def _is_short(inner: Any, source: Any) -> bool:
    if unwritten(inner)(()) is not None:
        return True
    try:
        return bool(inner.size < source.vspace.get_select_npoints())
    except (RuntimeError, ValueError, OSError):  # An unlimited selection has no size.
        return False


def _unmapped(dataset: Any) -> np.ndarray | None:
    h5s, missing = require("h5py", "files").h5s, np.ones(dataset.shape, bool)
    for space in (source.vspace for source in dataset.virtual_sources()):
        if space.get_select_type() != h5s.SEL_HYPERSLABS:
            return None
        if space.is_regular_hyperslab():
            indices = []
            for n, start, stride, count, block in zip(
                dataset.shape, *space.get_regular_hyperslab(), strict=True
            ):
                at = np.add.outer(stride * np.arange(min(count, n)), np.arange(min(block, n)))
                indices.append(start + at[start + at < n])
            missing[np.ix_(*indices)] = False
        else:
            for low, high in space.get_select_hyper_blocklist():
                missing[tuple(map(slice, low, high + 1))] = False
    return missing if missing.any() else None


def spread_mask(bad: np.ndarray, shape: tuple[int, ...], request: Request) -> np.ndarray:
    """A detector's mask, repeated over the frames of data of this shape."""
    if not mask_fits(bad.shape, shape):
        raise request.error(f"its mask has shape {bad.shape} but its data {shape}.")
    return np.broadcast_to(np.squeeze(bad), [size for size in shape if size != 1]).reshape(shape)


def mask_fits(mask: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether a mask of the first shape suits data of the second."""
    mask_sizes, data = ([size for size in sizes if size != 1] for sizes in (mask, shape))
    return data[len(data) - len(mask_sizes) :] == mask_sizes
