"""Solve a crystal structure from a diffractometer's files."""

import argparse
import time
from pathlib import Path

import jaxphase as jp
from jaxphase._cli import outputs
from jaxphase._saving.outputs import ending_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="reflections: .hkl, XDS_ASCII, .cif, .fcf or .mtz")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="OUT.res, .cif, .pdb, .mmcif, .mtz, .ccp4 or .npz",
    )
    add("--plot", type=Path, metavar="OUT.png", help="draw the molecules")
    add("--crystal", metavar="NAME", help="in a file of several, a CIF's block or an MTZ's crystal")
    add("--resolution", type=float, metavar="D", help="leave out data beyond D angstroms")
    add("--max-steps", type=int, metavar="N", help="the budget over all runs")
    add = parser.add_argument_group("in place of the .ins, .res or .cif beside FILE").add_argument
    add("--instructions", type=Path, metavar="INS", help="another file with cell and symmetry")
    add("--cell", type=float, nargs=6, metavar="X", help="a b c alpha beta gamma")
    add("--spacegroup", metavar="NAME", help="such as 'P 21/c', or auto")
    add("--contents", metavar="FORMULA", help="the atoms in the cell, such as 'C24 N4 O8'")
    add("--radiation", choices=("xray", "electron", "neutron"))
    add("--wavelength", type=float, metavar="A", help="in angstroms")


def run(options: argparse.Namespace) -> int:
    from jaxphase.crystals._structure import ENDINGS

    ending_of(options.output, ENDINGS)
    outputs.check_picture(options.plot)
    names = "cell", "spacegroup", "contents", "radiation", "wavelength", "crystal"
    stated = {name: getattr(options, name) for name in names}
    reflections = jp.crystals.read(options.file, options.instructions, **stated)
    sources = reflections.experiment.sources
    # A .res that was only found beside the data may be replaced, since it is kept as a .bak.
    named = options.file, options.instructions
    inputs = [path for path in sources if path in named or path.suffix.lower() != ".res"]
    outputs.check_outputs([options.output, options.plot], inputs)
    began = time.perf_counter()
    structure = jp.crystals.solve(
        reflections,
        options.resolution,
        key=options.key,
        max_steps=options.max_steps,
        progress=not options.quiet,
    )
    seconds = time.perf_counter() - began
    written = structure.write(options.output)
    if options.plot is not None:
        outputs.write_picture(options.plot, lambda: jp.plot.structure(structure))
    outputs.say(structure.message)
    summary = {
        "solved": structure.solved,
        "status": structure.status.name,
        "atoms": len(structure.atoms),
        "spacegroup": structure.spacegroup,
        "cell": list(structure.cell),
        "candidates": [candidate._asdict() for candidate in structure.candidates],
        "flack": structure.flack and structure.flack._asdict(),
        "twin": structure.twin
        and {"law": structure.twin.matrix, "fractions": structure.twin.fractions},
        "runners_up": [other.spacegroup for other in structure.runners_up],
        "r1": structure.r1,
        "r_free": structure.r_free,
        "iterations": structure.iterations,
        "seconds": seconds,
        "inputs": [str(path) for path in sources],
        "output": str(options.output),
        "version": jp.__version__,
    }
    lines = f"{structure!r}\nRead from {' and '.join(map(str, sources))}\n"
    outputs.summarize(summary, f"{lines}Written to {' and '.join(map(str, written))}", options.json)
    return 0 if structure.solved else 1
