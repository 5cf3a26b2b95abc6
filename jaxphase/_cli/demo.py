"""Recover the Pleiades from simulated Fourier magnitudes."""

import argparse
import importlib.util
import time
from pathlib import Path

import numpy as np

import jaxphase as jp
from jaxphase._cli import outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot", "-o", type=Path, metavar="OUT.png", help="the picture (default demo.png)"
    )


def run(options: argparse.Namespace) -> int:
    picture = options.plot
    if picture is None and importlib.util.find_spec("matplotlib") is None:
        outputs.say("no picture: that needs matplotlib; run `pip install matplotlib`.")
    else:
        picture = picture or Path("demo.png")
    outputs.check_outputs([picture], [])
    outputs.check_picture(picture)

    scene = np.pad(jp.signals.pleiades(64), (0, 64))
    stars = int(np.count_nonzero(scene))
    problem = jp.problem(
        amplitude=abs(np.fft.fft2(scene)), support=64, sparsity=stars, nonnegative=True
    )
    began = time.perf_counter()
    result = jp.solve(problem, key=options.key, progress=not options.quiet)
    seconds = time.perf_counter() - began
    error = float(jp.metrics.relative_error(result.x, scene))
    line = (
        f"The Pleiades ({stars} Hipparcos stars on 64 x 64), from simulated 128 x 128 magnitudes:\n"
        f"{jp.Status(int(result.status)).name}, relative error {error:.1e}, "
        f"in {seconds:.1f} s including compilation."
    )
    if picture is not None:
        outputs.write_picture(picture, lambda: jp.plot.reconstruction(problem, result, scene))
        line += f"\nPicture: {picture}"
    summary = {"solved": bool(result.solved), "relative_error": error, "seconds": seconds}
    outputs.summarize(summary, line, options.json)
    return 0 if result.solved else 1
