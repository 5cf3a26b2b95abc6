"""The flags that prepare a raw pattern: dark and flat fields, binning, centring and cropping."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxphase import imaging
from jaxphase._cli.outputs import say
from jaxphase._problem.patterns import region_of
from jaxphase._util.arrays import as_count
from jaxphase.files._read import read_contents
from jaxphase.files._request import Request

# The centre of a complex object's pattern is that of the pixels this bright, beside the peak.
_BRIGHT = 0.1
# Pixels that interpolation needs beyond a window.
_MARGIN = 4
# In a scan of more samples, the centre is sought within this many pixels of the frames' own.
_MOST_SEARCHED, _NEAR = 2**21, 48

Window = tuple[slice, ...]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("preparing a pattern, in this order, after --dark").add_argument
    add("--flat", type=Path, metavar="FILE", help="divide by this; a stack is averaged")
    add("--corner", type=sizes, metavar="ROW,COLUMN", help="where the data begin in larger fields")
    add("--bin", type=sizes, metavar="2|1x2x2", help="sum blocks of pixels")
    add(
        "--recenter",
        nargs="?",
        const="auto",
        metavar="ROW,COLUMN",
        help="move this pixel, or the centre that is found, to n // 2; implies --centered",
    )
    add("--crop", type=sizes, metavar="64|32x64x64", help="keep the middle of a centred pattern")


def sizes(text: str) -> int | tuple[int, ...]:
    """One size, or several with x between them."""
    numbers = tuple(int(size) for size in re.split("[xX,]", text))
    return numbers if len(numbers) > 1 else numbers[0]


def is_asked(options: argparse.Namespace) -> bool:
    """Whether any of these flags is set."""
    flags = options.flat, options.bin, options.recenter, options.crop
    return isinstance(options.dark, Path) or any(flag is not None for flag in flags)


def prepared(
    options: argparse.Namespace,
    shape: tuple[int, ...],
    part: Callable[[Window], np.ma.MaskedArray],
    ndim: int,
) -> np.ma.MaskedArray:
    """The intensities after every step that was asked for.

    `part(window)` gives those in a window of the raw data, so that no more than a frame or the
    cropped result is ever held in floating point.
    """
    fields = [_field(options, name, shape) for name in ("dark", "flat")]
    if fields[1] is not None:
        # The flat field's level is that of all of it, whatever the window.
        fields[1] = 1 / imaging.correct(np.ones(fields[1].shape), flat=fields[1])
    factors, lead = np.ones(len(shape), int), len(shape) - ndim
    if options.bin is not None:
        blocks = _for_axes(options.bin, ndim)
        for axis, wanted in enumerate(blocks, -len(blocks)):
            factors[axis] = as_count("--bin", wanted, most=shape[axis])
    binned = np.array(shape) // factors

    def window(first: np.ndarray, last: np.ndarray) -> np.ma.MaskedArray:
        """The corrected and binned data between these corners."""
        planes, step = [], 1 if len(shape) > 2 else binned[0]
        for at in range(first[0], last[0], step):
            ends = np.array([[at, *first[1:]], [min(at + step, last[0]), *last[1:]]]) * factors
            where = tuple(map(slice, *ends))
            dark, gain = (
                None if field is None else field[where[-field.ndim :]] for field in fields
            )
            values = imaging.correct(part(where), dark)
            values = values if gain is None else values / gain
            planes.append(imaging.bin_pixels(values, tuple(factors.tolist())))
        return np.ma.concatenate(planes)

    if options.bin is None and options.recenter is None and options.crop is None:
        return window(binned * 0, binned)
    if not options.centered and options.recenter is None:
        raise ValueError("--bin and --crop need the centre; add --centered or --recenter.")
    if (stated := _stated_center(options, shape[lead:])) is None:
        found = _found_center(options, binned, window, ndim)
    else:
        found = (stated - (factors[lead:] - 1) / 2) / factors[lead:]
    center, size = np.append(binned[:lead] // 2, found), binned.copy()
    if options.crop is not None:
        cropped = _for_axes(options.crop, ndim)
        for axis, wanted in enumerate(cropped, -len(cropped)):
            size[axis] = as_count("--crop", wanted, most=int(binned[axis]))
    first = np.maximum(center.astype(int) - size // 2 - _MARGIN, 0)
    last = np.minimum(center.astype(int) + size // 2 + _MARGIN + 1, binned)
    values = window(first, last)
    spare = [(0, max(0, wanted - has)) for wanted, has in zip(size, values.shape, strict=True)]
    unmeasured = np.pad(np.ma.getmaskarray(values), spare, constant_values=True)
    subpixel = not options.complex
    moved = imaging.recenter(
        np.pad(values.data, spare), center - first, unmeasured, subpixel=subpixel
    )
    return imaging.crop(moved, tuple(size.tolist()))


def pixels_in_a_bin(options: argparse.Namespace, ndim: int) -> int:
    """How many readings are summed."""
    return 1 if options.bin is None else math.prod(_for_axes(options.bin, ndim))


def _for_axes(size: int | tuple[int, ...], ndim: int) -> tuple[int, ...]:
    if isinstance(size, tuple) and len(size) > ndim:
        raise ValueError(f"{len(size)} sizes are given for a pattern with {ndim} axes.")
    return size if isinstance(size, tuple) else (size,) * ndim


def _field(options: argparse.Namespace, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    if not isinstance(path := getattr(options, name), Path):
        return None
    request = Request(path, image=options.image, max_bytes=options.max_bytes, flag_prefix="--")
    contents = read_contents(request)
    field = np.ma.masked_array(
        contents.values, False if contents.missing is None else contents.missing
    )
    field = field.mean(0) if field.ndim == 3 and field.shape != shape else field
    corner = None if options.corner is None else tuple(np.atleast_1d(options.corner).tolist())
    try:
        return region_of(name, field, shape, corner)
    except ValueError as error:
        raise ValueError(
            str(error).replace("corner=(row, column)", "--corner ROW,COLUMN")
        ) from None


def _stated_center(options: argparse.Namespace, shape: tuple[int, ...]) -> np.ndarray | None:
    if options.recenter in (None, "auto"):
        return None if options.recenter else np.array(shape) // 2
    try:
        center = np.array(options.recenter.split(","), float)
    except ValueError:
        center = np.zeros(0)
    if center.shape != (len(shape),) or not ((center >= 0) & (center < shape)).all():
        raise ValueError(f"--recenter {options.recenter} is not a pixel of a pattern of {shape}.")
    return center


def _found_center(
    options: argparse.Namespace, shape: np.ndarray, window: Callable[..., Any], ndim: int
) -> np.ndarray:
    first, last, lead = shape * 0, shape.copy(), len(shape) - ndim
    if len(shape) == 2 or math.prod(shape) <= _MOST_SEARCHED:
        center = _center_of(options, window(first, last).reshape(-1, *shape[lead:]).mean(0))
    else:
        # The sum of the frames has the same centre, and leads to a small part of a volume.
        total, seen = np.zeros(shape[1:]), np.zeros(shape[1:])
        for at in range(shape[0]):
            frame = window(np.append(at, first[1:]), np.append(at + 1, last[1:]))[0]
            total, seen = total + frame.filled(0), seen + ~np.ma.getmaskarray(frame)
        mean = np.ma.masked_array(total / np.maximum(seen, 1), seen == 0)
        center = _center_of(options, mean.reshape(-1, *shape[max(lead, 1) :]).mean(0))
        if not lead:
            first[1:] = np.maximum(center.astype(int) - _NEAR, 0)
            last[1:] = np.minimum(center.astype(int) + _NEAR, shape[1:])
            center = first + _center_of(options, window(first, last))
    if not options.quiet:
        say(f"the centre is at {', '.join(f'{at:.2f}' for at in center)}.")
    return center


def _center_of(options: argparse.Namespace, pattern: np.ma.MaskedArray) -> np.ndarray:
    values = pattern.filled(0)
    bright = np.where(values > _BRIGHT * values.max(), values, 0)
    center = np.array([np.sum(bright * at) for at in np.ix_(*map(np.arange, values.shape))])
    center = center / max(bright.sum(), np.finfo(float).tiny)
    # A complex object's pattern need not be symmetric, but its peak shows unless it is masked.
    if not options.complex or np.ma.getmaskarray(pattern)[tuple(np.rint(center).astype(int))]:
        center = np.array(imaging.find_center(pattern))
    return center
