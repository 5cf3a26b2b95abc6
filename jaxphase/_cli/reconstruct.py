"""Recover a wave from an in-line hologram, or from defocused images."""

import argparse
import time
from pathlib import Path

import numpy as np

import jaxphase as jp
from jaxphase._cli import detectors, outputs
from jaxphase._saving.formats import Writable, checked_ending
from jaxphase._util.arrays import MOST_PIXELS
from jaxphase.files._read import array_from
from jaxphase.files._request import Request


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no list of numbers") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", type=Path, nargs="+", metavar="IMAGE", help="one for each plane, or one stack")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="OUT.npz or .cxi for jaxphase.load, .npy for the wave, or .tif for modulus and phase",
    )
    add(
        "--distances",
        type=_numbers,
        nargs="+",
        metavar="Z",
        help="one for each plane, as in --distances=-1e-3,0,1e-3; by default the focus is found",
    )
    add("--wavelength", type=float, required=True, help="in the unit of the distances")
    add("--pixel", type=float, required=True, help="its size, in the same unit")
    add("--magnification", type=float, default=1.0, help="that of a diverging beam")
    add("--flat", type=Path, metavar="IMAGE", help="an image with no sample")
    add("--missing", type=Path, metavar="MASK", help="nonzero where nothing was measured")
    add(
        "--noise",
        type=float,
        metavar="SIGMA",
        help="that of the images, in place of the detector's",
    )
    add("--sample", choices=("delay", "advance", "absorbing", "any"), help="what you know of it")
    add("--delta-beta", type=float, help="for X-rays, the ratio of the sample's one material")
    add("--no-refine", action="store_true", help="keep the distances, and do not align the planes")
    add("--dataset", metavar="NAME", help="which array, in files that hold several")
    add("--plot", type=Path, metavar="OUT.png", help="draw the modulus and the phase")
    detectors.add_arguments(parser)


def _images(path: Path, dataset: str | None = None) -> np.ndarray:
    return array_from(Request(path, dataset, image=True, flag_prefix="--", max_pixels=MOST_PIXELS))


def _stack(paths: list[Path], dataset: str | None) -> np.ndarray:
    arrays = [_images(path, dataset) for path in paths]
    for path, array in zip(paths, arrays, strict=True):
        if array.ndim not in (2, 3) or array.shape[-2:] != arrays[0].shape[-2:]:
            raise ValueError(f"{path} has shape {array.shape}; pass images that are of one size.")
    return np.ma.concatenate([array.reshape(-1, *array.shape[-2:]) for array in arrays])


def run(options: argparse.Namespace) -> int:
    checked_ending(options.output, Writable.ENDINGS)
    outputs.check_picture(options.plot)
    inputs = *options.files, options.flat, options.missing
    outputs.check_outputs([options.output, options.plot], inputs)
    began = time.perf_counter()
    result = jp.optics.reconstruct(
        _stack(options.files, options.dataset),
        options.distances and np.concatenate(options.distances),
        wavelength=options.wavelength,
        pixel=options.pixel,
        magnification=options.magnification,
        flat=options.flat and _images(options.flat),
        missing=options.missing and jp.files.read_mask(options.missing),
        noise=options.noise,
        detector=detectors.stated(options),
        sample=options.sample,
        delta_beta=options.delta_beta,
        refine=not options.no_refine,
        progress=not options.quiet,
    )
    seconds = time.perf_counter() - began
    result.write(options.output)
    if options.plot is not None:
        outputs.write_picture(options.plot, lambda: jp.plot.wave(result))
    outputs.say(result.message)
    summary = {
        "solved": bool(result.solved),
        "status": jp.Status(int(result.status)).name,
        "residual": float(result.residual),
        "recipe": result.recipe,
        "held_out": result.held_out,
        "distances": np.asarray(result.distances).tolist(),
        "shifts": np.asarray(result.shifts).tolist(),
        "detector": (detector := (result.detector or jp.Detector()).describe()),
        "seconds": seconds,
        "output": str(options.output),
        "version": jp.__version__,
    }
    distances = ", ".join(f"{distance:.5g}" for distance in np.asarray(result.distances))
    lines = f"{result!r}\nDistances: {distances}\n{detector}\nWritten to {options.output}"
    outputs.summarize(summary, lines, options.json)
    return 0 if result.solved else 1
