"""Design a modulator's phase mask for spots or a picture."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import jaxphase as jp
from jaxphase._cli import outputs
from jaxphase._cli.patterns import sizes
from jaxphase._saving.outputs import ending_of
from jaxphase._util.arrays import MOST_PIXELS, as_count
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
        help="OUT.png, .bmp or .tif, in grey levels; OUT.npy in radians; or "
        "OUT.npz for jaxphase.load",
    )
    add("--beam", type=Path, metavar="IMAGE", help="the intensity of the light on the modulator")
    add("--free", type=Path, metavar="MASK", help="nonzero where stray light does no harm")
    add("--levels", type=int, metavar="N", help="how many phases the modulator has")
    add("--two-pi", type=int, metavar="GREY", help="the level that stands for 2 pi (default 256)")
    add("--fill", type=float, default=1.0, help="the share of its pitch that a pixel covers")
    add(
        "--spots",
        type=sizes,
        metavar="ROWSxCOLUMNS",
        help="the modulator's size; TARGET is then a table of row, column, depth and intensity",
    )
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


def _spots(options: argparse.Namespace, **known: Any) -> "jp.optics.Hologram":
    table = np.atleast_2d(array_from(_picture(options.file, options.dataset)))
    if table.ndim != 2 or table.shape[1] not in (2, 3, 4) or options.free:
        raise ValueError("--spots takes a table of two to four columns, and no --free.")
    further = dict(zip(("depths", "intensities"), table.T[2:], strict=False))
    return jp.optics.spots(options.spots, table[:, :2], **further, **known)


def run(options: argparse.Namespace) -> int:
    from jaxphase.optics._mask import GREYS, PICTURES

    levels = options.levels
    two_pi = GREYS if options.two_pi is None else as_count("--two-pi", options.two_pi, 2, GREYS)
    if ending_of(options.output, jp.optics.Hologram.ENDINGS) in PICTURES:
        require("PIL.Image", "files")
        levels = two_pi if levels is None else levels
        if levels > two_pi:
            raise ValueError(f"a picture holds {two_pi} levels, not {levels}; write OUT.npy.")
    outputs.check_picture(options.plot)
    inputs = options.file, options.beam, options.free
    outputs.check_outputs([options.output, options.plot], inputs)
    known = {
        "levels": levels,
        "fill": options.fill,
        "max_steps": options.max_steps,
        "key": options.key,
    }
    known["beam"] = options.beam and np.sqrt(_image(options.beam))
    if options.spots is None:
        free = options.free and mask_from(_picture(options.free))
        mask = jp.optics.hologram(_image(options.file, options.dataset), free=free, **known)
    else:
        mask = _spots(options, **known)
    mask.write(options.output, two_pi)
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
