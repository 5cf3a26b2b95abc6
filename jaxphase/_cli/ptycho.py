"""Recover the object and the probe of a ptychographic scan."""

import argparse
import time
from pathlib import Path
from typing import Any

import jaxphase as jp
from jaxphase._cli import outputs
from jaxphase._startup import INTERRUPTED
from jaxphase._util.messages import require

_GEOMETRY = {
    "wavelength": "in metres",
    "energy": "that of photons in electronvolts, in place of the wavelength",
    "distance": "from the sample to the detector, in metres",
    "pixel": "the detector's in metres; for a Fourier scan, its size at the object",
    "focus": "near field: the beam diverges from this many metres before the sample",
    "aperture": "the numerical aperture of a Fourier scan",
    "saturation": "the reading at which the detector is full",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, either = parser.add_argument, argparse.BooleanOptionalAction
    add("file", type=Path, help="CXI, PtyLab, .ptyd, .npz, a 4-D array, or a folder of images")
    add("-o", "--output", type=Path, required=True, help="OUT.npz, OUT.cxi or OUT.tif")
    add("--plot", type=Path, metavar="OUT.png", help="draw the object, the probe and the run")
    add("--resolution", action="store_true", help="measure it, from two halves of the frames")
    add(
        "--resume", type=Path, nargs="?", const=True, metavar="RESULT", help="go on from the output"
    )

    add = parser.add_argument_group("what the file does not say").add_argument
    add("--positions", type=Path, metavar="TABLE", help="positions, or a Fourier scan's sines")
    add("--step", type=float, nargs="+", help="the spacing of a 4-D array's raster")
    add("--dataset", metavar="NAME", help="which array holds the frames")
    for name, meaning in _GEOMETRY.items():
        add(f"--{name}", type=float, help=meaning)
    add("--near-field", action="store_const", const=True, help="near field, in a plane wave")
    add("--upsampling", type=int, help="how much finer a Fourier scan's answer is than its images")
    add("--centered", action=either, help="whether zero frequency is in the middle of a frame")
    add("--missing", type=Path, metavar="MASK", help="nonzero where nothing was measured")
    add("--probe", type=Path, metavar="FILE", help="a first probe: an array, or an earlier output")

    add = parser.add_argument_group("what is otherwise decided by held-out frames").add_argument
    add("--epochs", type=int, help="the most to take after calibration")
    add("--modes", type=int, help="how many the probe has")
    for name in ("positions", "gains", "background"):
        add(f"--refine-{name}", action=either)
    add("--no-find-probe", action="store_true", help="search for no defocus or pinhole")
    add("--no-find-stage", action="store_true", help="search for no rotation, mirror or scale")
    add("--solver", type=Path, metavar="FILE.npz", help="a saved ScanSolver, with any prior")


def _probe(path: Path) -> Any:
    try:
        return jp.ptycho.load(path).probe
    except ValueError:
        return jp.files.read(path, dataset="probe" if path.suffix == ".npz" else None)


def _scan(options: argparse.Namespace) -> "jp.ptycho.Scan":
    names = *_GEOMETRY, "positions", "step", "dataset", "near_field", "upsampling", "centered"
    return jp.ptycho.read(
        options.file,
        missing=options.missing and jp.files.read_mask(options.missing),
        probe=options.probe and _probe(options.probe),
        **{name: getattr(options, name) for name in names},
    )


def _summary(result: "jp.ptycho.ScanResult") -> dict[str, Any]:
    found = result.calibration
    names = "rotation", "mirrored", "scale", "optics", "defocus", "diameter"
    return {
        "solved": result.solved,
        "status": jp.Status(int(result.status)).name,
        "explained": result.explained,
        "misfit": result.misfit if result.misfit < float("inf") else None,
        "epochs": len(result.history),
        "modes": len(result.probe),
        "refined": list(result.refined),
        "resolution": result.resolution,
        **{name: getattr(found, name) for name in names},
    }


def run(options: argparse.Namespace) -> int:
    from jaxphase.ptycho._writing import SUFFIXES

    suffix = outputs.suffix_among(options.output, SUFFIXES)
    if suffix != ".npz":
        require("h5py" if suffix == ".cxi" else "tifffile", "files")
    outputs.check_picture(options.plot)
    inputs = options.file, options.positions, options.missing, options.probe, options.solver
    outputs.check_outputs([options.output, options.plot], inputs)
    began = time.perf_counter()
    earlier = options.output if options.resume is True else options.resume
    solver = options.solver and jp.load(options.solver)
    result = jp.ptycho.solve(
        _scan(options),
        solver.solver if isinstance(solver, jp.Learned) else solver,  # type: ignore[arg-type]
        epochs=options.epochs,
        key=options.key,
        progress=not options.quiet,
        modes=options.modes,
        refine_positions=options.refine_positions,
        refine_gains=options.refine_gains,
        refine_background=options.refine_background,
        find_probe=not options.no_find_probe,
        find_stage=not options.no_find_stage,
        resolution=options.resolution,
        start=earlier and jp.ptycho.load(earlier),
    )
    seconds = time.perf_counter() - began
    result.write(options.output)
    if result.interrupted:
        # A TIFF holds only the picture.
        kept = options.output
        if suffix.startswith(".tif"):
            result.write(kept := kept.with_name(f"{kept.name}.npz"))
        outputs.say(f"to go on, run the same command with --resume {kept}")
        return INTERRUPTED
    if options.plot is not None:
        outputs.write_picture(options.plot, lambda: jp.plot.scan(result))
    outputs.say(result.message.replace("start=result", "--resume"))
    facts = {"seconds": seconds, "output": str(options.output), "version": jp.__version__}
    lines = f"{result!r}\n{result.describe()}\nWritten to {options.output}"
    outputs.summarize(_summary(result) | facts, lines, options.json)
    return 0 if result.solved else 1
