"""Recover the object and the probe of a ptychographic scan."""

import argparse
import time
from pathlib import Path
from typing import Any

import jaxphase as jp
from jaxphase._cli import detectors, outputs
from jaxphase._cli.patterns import sizes
from jaxphase._saving.formats import Writable, checked_ending
from jaxphase._startup import INTERRUPTED

_GEOMETRY = {
    "wavelength": "in metres",
    "energy": "that of photons in electronvolts, in place of the wavelength",
    "voltage": "an electron microscope's in volts, in place of the wavelength",
    "angle": "the radians that a raw pixel spans, in place of the distance and the pixel",
    "sampling": "or the cycles a metre that it spans",
    "convergence": "or the beam's semi-angle in radians",
    "distance": "from the sample to the detector, in metres",
    "pixel": "the detector's in metres; for a Fourier scan, its size at the object",
    "focus": "near field: the beam diverges from this many metres before the sample",
    "aperture": "the numerical aperture of a Fourier scan",
}
_REFINABLE = "positions", "gains", "background", "descan", "drift"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, either = parser.add_argument, argparse.BooleanOptionalAction
    add("file", type=Path, help="CXI, PtyLab, .ptyd, EMD, a detector's, an array or a folder")
    add("-o", "--output", type=Path, required=True, help="OUT.npz, .cxi, .tif or .npy")
    add("--plot", type=Path, metavar="OUT.png", help="draw the object, the probe and the run")
    add("--resolution", action="store_true", help="measure it, from two halves of the frames")
    add(
        "--resume", type=Path, nargs="?", const=True, metavar="RESULT", help="go on from the output"
    )

    add = parser.add_argument_group("what the file does not say").add_argument
    add("--positions", type=Path, metavar="TABLE", help="positions, or a Fourier scan's sines")
    add("--decimal", choices=("point", "comma"), help="the decimal mark of that table")
    add("--step", type=float, nargs="+", help="the spacing of a 4-D array's raster")
    add("--dataset", metavar="NAME", help="which array holds the frames")
    for name, meaning in _GEOMETRY.items():
        add(f"--{name}", type=float, help=meaning)
    add("--near-field", action="store_const", const=True, help="near field, in a plane wave")
    add("--upsampling", type=int, help="how much finer a Fourier scan's answer is than its images")
    add("--centered", action=either, help="whether zero frequency is in the middle of a frame")
    add("--missing", type=Path, metavar="MASK", help="nonzero where nothing was measured")
    add("--probe", type=Path, metavar="FILE", help="a first probe: an array, or an earlier output")
    detectors.add_arguments(parser)

    add = parser.add_argument_group("preparing raw frames").add_argument
    add(
        "--recenter",
        dest="center",
        nargs="?",
        const="auto",
        type=_place,
        metavar="ROW,COLUMN",
        help="move this pixel, or the middle of the beam, to n // 2",
    )
    add("--crop", type=sizes, metavar="64|64x96", help="keep this many pixels about that centre")
    add("--bin", dest="binning", type=int, metavar="N", help="then sum squares of N x N pixels")

    add = parser.add_argument_group("what is otherwise decided by held-out frames").add_argument
    add("--epochs", type=int, help="the most to take after calibration")
    add("--modes", type=int, help="how many the probe has")
    for name in _REFINABLE:
        add(f"--refine-{name}", action=either)
    add("--no-refine-probe", action="store_true", help="hold the given probe as it is")
    add("--thickness", type=float, help="roughly, in the unit of the defocus")
    add("--slices", type=int, help="how many the object has")
    add("--no-find-probe", action="store_true", help="search for no defocus or pinhole")
    add("--no-find-stage", action="store_true", help="search for no rotation, mirror or scale")
    add("--solver", type=Path, metavar="FILE.npz", help="a saved ScanSolver, with any prior")


def _place(text: str) -> Any:
    return text if text == "auto" else [float(word) for word in text.split(",")]


def _probe(path: Path) -> Any:
    try:
        return jp.ptycho.load(path).probe
    except ValueError:
        return jp.files.read(path, dataset="probe" if path.suffix == ".npz" else None)


def _scan(options: argparse.Namespace) -> "jp.ptycho.Scan":
    names = *_GEOMETRY, "positions", "step", "dataset", "near_field", "upsampling", "centered"
    names += "decimal", "center", "crop", "binning"
    return jp.ptycho.read(
        options.file,
        missing=options.missing and jp.files.read_mask(options.missing),
        detector=detectors.stated(options),
        probe=options.probe and _probe(options.probe),
        **{name: getattr(options, name) for name in names},
    )


def _summary(result: "jp.ptycho.ScanResult") -> dict[str, Any]:
    found = result.calibration
    names = "rotation", "mirrored", "scale", "optics", "defocus", "diameter", "sign"
    return {
        "solved": result.solved,
        "status": jp.Status(int(result.status)).name,
        "explained": result.explained,
        "misfit": result.misfit if result.misfit < float("inf") else None,
        "epochs": len(result.history),
        "modes": len(result.probe),
        "slices": len(result.slices),
        "thickness": result.thickness,
        "refined": list(result.refined),
        "resolution": result.resolution,
        "detector": result.detector and result.detector.describe(),
        **{name: getattr(found, name) for name in names},
    }


def _is_finished(path: Path) -> bool:
    """Whether a file is there which an interrupted run must leave alone."""
    try:
        return path.is_file() and not jp.ptycho.load(path).interrupted
    except ValueError:
        return True


def run(options: argparse.Namespace) -> int:
    output, checkpoint = options.output, outputs.beside(options, "checkpoint")
    # A picture holds only the object, so a run that may go on leaves all the rest beside it.
    is_whole = checked_ending(output, Writable.ENDINGS) in (".npz", ".cxi")
    whole = output if is_whole else output.with_name(f"{output.name}.npz")
    outputs.check_picture(options.plot)
    inputs = options.file, options.positions, options.missing, options.probe, options.solver
    outputs.check_outputs([options.output, options.plot], inputs)
    began = time.perf_counter()
    earlier = whole if options.resume is True else options.resume
    solver = options.solver and jp.load(options.solver)
    result = jp.ptycho.solve(
        _scan(options),
        solver.solver if isinstance(solver, jp.Learned) else solver,  # type: ignore[arg-type]
        epochs=options.epochs,
        key=options.key,
        progress=not options.quiet,
        modes=options.modes,
        **{f"refine_{name}": getattr(options, f"refine_{name}") for name in _REFINABLE},
        refine_probe=not options.no_refine_probe,
        thickness=options.thickness,
        slices=options.slices,
        find_probe=not options.no_find_probe,
        find_stage=not options.no_find_stage,
        resolution=options.resolution,
        start=None if earlier is None or checkpoint.exists() else jp.ptycho.load(earlier),
        checkpoint=checkpoint,
    )
    seconds = time.perf_counter() - began
    if not (result.interrupted and _is_finished(output)):
        result.write(output)
        if not (is_whole or (result.solved and not result.interrupted)):
            result.write(whole)
    if result.interrupted:
        outputs.say("to go on, run the same command again.")
        return INTERRUPTED
    checkpoint.unlink(missing_ok=True)
    if options.plot is not None:
        outputs.write_picture(options.plot, lambda: jp.plot.scan(result))
    outputs.say(result.message.replace("start=result", "--resume"))
    facts = {"seconds": seconds, "output": str(options.output), "version": jp.__version__}
    lines = f"{result!r}\n{result.describe()}\nWritten to {options.output}"
    outputs.summarize(_summary(result) | facts, lines, options.json)
    return 0 if result.solved else 1
