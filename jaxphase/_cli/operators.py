"""The flags that name an operator and a noise model."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import jaxphase as jp
from jaxphase._util.arrays import as_count
from jaxphase.files._read import read_contents
from jaxphase.files._request import Request
from jaxphase.operators._stft import window_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what was measured (by default, the plain DFT)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--transfer", type=Path, metavar="FILE", help="a transfer function, laid out like the data")
    add("--masks", type=Path, metavar="FILE", help="a stack of coded-diffraction masks")
    add("--matrix", type=Path, metavar="FILE", help="a matrix, with one row a measurement")
    add(
        "--hop",
        type=int,
        metavar="N",
        help="FILE is a spectrogram (frequencies, frames) of this hop",
    )
    add = group.add_argument
    add("--operator-dataset", metavar="NAME", help="which array is the operator's")
    add("--frame", type=int, metavar="N", help="samples in a frame (default: from the frequencies)")
    add("--length", type=int, metavar="N", help="samples in the sound (default: from the frames)")
    add("--window", default="hann", help="the spectrogram's window (default hann)")
    add("--window-length", type=int, metavar="N", help="if it is shorter than the frame")
    add(
        "--padding",
        choices=("zeros", "reflect", "none"),
        default="zeros",
        help="beyond the sound's ends: zeros (librosa), reflect (torch), or none (center=False)",
    )
    add("--noise", type=_noise, metavar="SIGMA|poisson|FILE", help="the noise on the intensities")
    add("--poisson", dest="noise", action="store_const", const="poisson", help="they are counts")


def _noise(text: str) -> float | str | Path:
    try:
        return float(text)
    except ValueError:
        return "poisson" if text.lower() == "poisson" else Path(text)


def paths(options: argparse.Namespace) -> list[Path]:
    """Every file that these flags may read."""
    every = options.transfer, options.masks, options.matrix, options.noise
    return [path for path in every if isinstance(path, Path)]


def _array(options: argparse.Namespace, path: Path, **changes: Any) -> np.ndarray:
    request = Request(
        path, max_bytes=options.max_bytes, image=options.image, flag_prefix="--operator-"
    )
    return read_contents(dataclasses.replace(request, **changes)).values


def noise_of(options: argparse.Namespace) -> Any:
    """The `noise` argument."""
    return _array(options, options.noise) if isinstance(options.noise, Path) else options.noise


def operator_of(
    options: argparse.Namespace, shape: tuple[int, ...]
) -> jp.operators.Operator | None:
    """The `operator` argument, for data of this shape."""
    dataset = options.operator_dataset
    if options.transfer is not None:
        return jp.operators.Fourier(_array(options, options.transfer, dataset=dataset))
    if options.masks is not None:
        return jp.operators.Masks(_array(options, options.masks, dataset=dataset, image=True))
    if options.matrix is not None:
        return jp.operators.Matrix(_array(options, options.matrix, dataset=dataset, image=True))
    if options.hop is None:
        if (options.frame, options.length, options.window_length) != (None, None, None):
            raise ValueError(
                "--frame, --length and --window-length are for a spectrogram; add --hop."
            )
        return None
    if len(shape) < 2:
        raise ValueError(f"a spectrogram has the shape (frequencies, frames), not {shape}.")
    size = 2 * (shape[-2] - 1) if options.frame is None else options.frame
    if size // 2 + 1 < shape[-2]:
        raise ValueError(
            f"a frame of {size} samples has {size // 2 + 1} frequencies, not {shape[-2]}; if the "
            f"window was padded to a longer transform, say --window-length {size} for --frame."
        )
    spare = size if options.padding == "none" else size % 2
    length = (shape[-1] - 1) * options.hop + spare if options.length is None else options.length
    window = window_of(options.window, as_count("--window-length", options.window_length or size))
    return jp.operators.STFT(length, size, options.hop, window, padding=options.padding)
