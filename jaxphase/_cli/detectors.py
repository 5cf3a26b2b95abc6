"""The flags that state a detector, which are the same for every command."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import jaxphase as jp


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the detector; what you leave out is found").add_argument
    add("--dark", type=_level_or_file, metavar="LEVEL|FILE", help="the reading with no light")
    add("--gain", type=float, help="the reading for one photon")
    add("--read-noise", type=float, metavar="SIGMA", help="that of a reading with no light")
    add("--saturation", type=float, metavar="LEVEL", help="readings from LEVEL up are full; or inf")
    add("--no-bad-pixels", action="store_true", help="look for no gaps, bad pixels or beamstop")


def _level_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def stated(options: argparse.Namespace, dark: Any = None) -> jp.Detector:
    """The detector of these flags. A stack of dark frames is averaged."""
    dark = options.dark if dark is None else dark
    if isinstance(dark, Path):
        frames = np.ma.masked_invalid(jp.files.read(dark, image=True))
        mean = frames.reshape(-1, *frames.shape[-2:]).mean(0)
        dark = mean.filled(np.ma.median(mean))
    bad = False if options.no_bad_pixels else None
    return jp.Detector(dark, options.gain, options.read_noise, options.saturation, bad)
