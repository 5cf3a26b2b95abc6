"""Design a modulator's phase mask for spots or a picture."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import jaxphase as jp
from jaxphase._cli import outputs
from jaxphase._saving.outputs import ending_of
from jaxphase._util.arrays import MOST_PIXELS
from jaxphase._util.messages import require
from jaxphase.files._read import array_from, mask_from
from jaxphase.files._request import Request


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="TARGET", help="the wanted intensity, on the modulator's grid")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="OUT.png, .bmp or .tif, in which 256 grey levels are 2 pi; OUT.npy in radians; or "
        "OUT.npz for jaxphase.load",
    )
    add("--beam", type=Path, metavar="IMAGE", help="the intensity of the light on the modulator")
    add("--free", type=Path, metavar="MASK", help="nonzero where stray light does no harm")
    add("--levels", type=int, metavar="N", help="how many phases the modulator has")
    add("--max-steps", type=int, metavar="N", help="the limit on the steps")
    add("--dataset", metavar="NAME", help="which array, in a file that holds several")
    add("--plot", type=Path, metavar="OUT.png", help="draw the mask and its far field")


def _picture(path: Path, dataset: str | None = None) -> Request:
    limits: dict[str, Any] = {"takes_any_picture": True, "max_pixels": MOST_PIXELS}
    return Request(path, dataset, image=True, flag_prefix="--", **limits)


def _image(path: Path, dataset: str | None = None) -> np.ndarray:
    image = np.ma.filled(array_from(_picture(path, dataset)), 0)
    if image.ndim != 2 or image.dtype.kind == "c" or image.min() < 0:
        raise ValueError(f"{path} must hold one image of intensities, which are not negative.")
    return image.astype(float)


def run(options: argparse.Namespace) -> int:
    from jaxphase.optics._hologram import GREYS, PICTURES

    levels = options.levels
    if ending_of(options.output, jp.optics.Hologram.ENDINGS) in PICTURES:
        require("PIL.Image", "files")
        levels = GREYS if levels is None else levels
        if levels > GREYS:
            raise ValueError(f"a picture holds {GREYS} levels, not {levels}; write OUT.npy.")
    outputs.check_picture(options.plot)
    inputs = options.file, options.beam, options.free
    outputs.check_outputs([options.output, options.plot], inputs)
    mask = jp.optics.hologram(
        _image(options.file, options.dataset),
        beam=options.beam and np.sqrt(_image(options.beam)),
        free=options.free and mask_from(_picture(options.free)),
        levels=levels,
        max_steps=options.max_steps,
        key=options.key,
    )
    mask.write(options.output)
    if options.plot is not None:
        outputs.write_picture(options.plot, lambda: jp.plot.hologram(mask))
    figures = {name: float(getattr(mask, name)) for name in ("unevenness", "error", "efficiency")}
    line = ", ".join(f"{name} {value:.2%}" for name, value in figures.items())
    summary = figures | {
        "solved": bool(mask.solved),
        "output": str(options.output),
        "version": jp.__version__,
    }
    outputs.summarize(summary, f"{line}\nWritten to {options.output}", options.json)
    return 0
