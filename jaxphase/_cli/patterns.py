"""The flags that prepare a raw pattern: dark and flat fields, binning, centring and cropping."""

import argparse
import re
from pathlib import Path

import numpy as np

from jaxphase import imaging
from jaxphase._cli.outputs import say
from jaxphase.files._read import read_contents
from jaxphase.files._request import Request

# The centre of a complex object's pattern is that of the pixels this bright, beside the peak.
_BRIGHT = 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("preparing a pattern, in this order").add_argument
    add("--dark", type=Path, metavar="FILE", help="subtract this; a stack of darks is averaged")
    add("--flat", type=Path, metavar="FILE", help="divide by this; a stack is averaged")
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
    flags = options.dark, options.flat, options.bin, options.recenter, options.crop
    return any(flag is not None for flag in flags)


def prepared(
    options: argparse.Namespace, intensity: np.ma.MaskedArray, ndim: int
) -> np.ma.MaskedArray:
    """The intensities after every step that was asked for."""
    fields = (_field(options, path, intensity.shape) for path in (options.dark, options.flat))
    intensity = imaging.correct(intensity, *fields)
    if options.bin is None and options.recenter is None and options.crop is None:
        return intensity
    if not options.centered and options.recenter is None:
        raise ValueError("--bin and --crop need the centre; add --centered or --recenter.")
    center = _stated_center(options, intensity.shape[-ndim:])
    if options.bin is not None:
        factors = np.ones(ndim, int)
        factors[-len(_for_axes(options.bin, ndim)) :] = _for_axes(options.bin, ndim)
        intensity = imaging.bin_pixels(intensity, tuple(factors.tolist()))
        center = None if center is None else (center - (factors - 1) / 2) / factors
    if center is None:
        center = _found_center(options, intensity.reshape(-1, *intensity.shape[-ndim:]).mean(0))
    stack = [n // 2 for n in intensity.shape[:-ndim]]
    intensity = imaging.recenter(intensity, [*stack, *center], subpixel=not options.complex)
    return (
        intensity
        if options.crop is None
        else imaging.crop(intensity, _for_axes(options.crop, ndim))
    )


def _for_axes(size: int | tuple[int, ...], ndim: int) -> tuple[int, ...]:
    if isinstance(size, tuple) and len(size) > ndim:
        raise ValueError(f"{len(size)} sizes are given for a pattern with {ndim} axes.")
    return size if isinstance(size, tuple) else (size,) * ndim


def _field(
    options: argparse.Namespace, path: Path | None, shape: tuple[int, ...]
) -> np.ndarray | None:
    if path is None:
        return None
    request = Request(path, image=options.image, max_bytes=options.max_bytes, flag_prefix="--")
    contents = read_contents(request)
    field = np.ma.masked_array(
        contents.values, False if contents.missing is None else contents.missing
    )
    return field.mean(0) if field.ndim == 3 and field.shape != shape else field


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


def _found_center(options: argparse.Namespace, pattern: np.ma.MaskedArray) -> np.ndarray:
    values = pattern.filled(0)
    bright = np.where(values > _BRIGHT * values.max(), values, 0)
    center = np.array([np.sum(bright * at) for at in np.ix_(*map(np.arange, values.shape))])
    center = center / max(bright.sum(), np.finfo(float).tiny)
    # A complex object's pattern need not be symmetric, but its peak shows unless it is masked.
    if not options.complex or np.ma.getmaskarray(pattern)[tuple(np.rint(center).astype(int))]:
        center = np.array(imaging.find_center(pattern))
    if not options.quiet:
        say(f"the centre is at {', '.join(f'{at:.2f}' for at in center)}.")
    return center
