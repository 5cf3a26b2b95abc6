"""Reconstruct from the magnitudes in a file."""

import argparse
import functools
import json
import math
import shutil
import time
from pathlib import Path

import jax
import numpy as np

import jaxphase as jp
from jaxphase._cli import inputs, outputs, stacks
from jaxphase._core.archive import write_archive
from jaxphase._core.arrays import as_count, take
from jaxphase._core.extras import require
from jaxphase._core.pytree import schedules

_WITH_PRIOR = {"fienup": jp.Fienup, "fistaph": jp.FISTAPH, "wirtinger": jp.WirtingerFlow}
_PLAIN = {
    "gespar": jp.GESPAR,
    "hio": jp.HIO,
    "raar": jp.RAAR,
    "rrr": jp.RRR,
    "dm": jp.DifferenceMap,
}
_NAMES = ", ".join(["auto", *_WITH_PRIOR, *_PLAIN])
# The paper's lambda, 0.2, over the size of its signals' entries, 3.5.
_RELATIVE_LAMBDA = 0.057
_PRESENTATION = ("run", "json", "quiet", "plot", "chunk")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the measured magnitudes")
    inputs.add_arguments(parser, parser.add_mutually_exclusive_group(required=True))
    parser.add_argument("-o", "--output", type=Path, required=True, help="OUT.npz, or OUT.cxi")
    parser.add_argument("--plot", type=Path, metavar="OUT.png", help="draw the (first) answer")
    add = parser.add_argument_group("solving").add_argument
    add("--solver", default="auto", metavar="NAME|SAVED", help=f"{_NAMES}, or a saved solver")
    add("--lam", type=float, help="the L1 weight, in the data's units")
    add("--restarts", type=int, help="how many random starts")
    add("--max-steps", type=int, help="steps for each restart; with auto, for each problem")
    add("--tol", type=float, help="the stopping threshold; 0 never stops early")
    add("--double", action="store_true", help="compute in double precision")
    add("--chunk", type=int, metavar="N", help="problems of a stack between saves")


def run(options: argparse.Namespace) -> int:
    outputs.check_outputs([options.output, options.plot], [*inputs.paths(options), options.solver])
    outputs.check_picture(options.plot)
    as_cxi = options.output.suffix.lower() == ".cxi"
    if as_cxi:
        require("h5py", "files")
    chunk = None if options.chunk is None else as_count("--chunk", options.chunk)
    recorded = {name: value for name, value in vars(options).items() if name not in _PRESENTATION}
    settings = json.dumps(recorded, default=str)

    with jax.enable_x64(options.double):
        problem = inputs.read_problem(options)
        if options.double:
            problem = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, problem)
        solver, steps = _solver(options, problem)
        solve = functools.partial(
            jp.solve,
            solver=solver,
            key=options.key,
            restarts=options.restarts,
            tol=options.tol,
            max_steps=steps if options.max_steps is None else options.max_steps,
        )
        began, folder = time.perf_counter(), None
        if problem.batch:
            folder = stacks.parts_folder(
                options.output, (problem, solver), settings + jp.__version__
            )
            result = stacks.solve_stack(problem, solve, folder, chunk, not options.quiet)
        else:
            result = solve(problem, progress=not options.quiet)
        seconds = time.perf_counter() - began

        if as_cxi:
            jp.files.write_cxi(options.output, problem, result, settings)
        else:
            extras = {"settings": settings, "key": options.key, "version": jp.__version__}
            write_archive(options.output, result, extras | {"recipe": result.recipe})
        if folder is not None:
            shutil.rmtree(folder)
        if options.plot is not None:
            first = take((problem, result), (0,) * len(problem.batch))
            outputs.write_picture(options.plot, lambda: jp.plot.reconstruction(*first))

    solved, worst = np.asarray(result.solved), float(np.max(result.residual))
    if not solved.all():
        outputs.say(
            result.message.replace("pass noise=", "give --noise").replace(
                "max_steps", "--max-steps"
            )
        )
    codes = np.unique(np.asarray(result.status))
    summary = {
        "solved": bool(solved.all()),
        "problems": solved.size,
        "problems_solved": int(solved.sum()),
        "status": ",".join(jp.Status(code).name for code in codes),
        "residual": worst if math.isfinite(worst) else None,
        "iterations": int(np.asarray(result.iterations).sum(dtype=np.int64)),
        "seconds": seconds,
        "recipe": result.recipe,
        "output": str(options.output),
        "version": jp.__version__,
    }
    outputs.summarize(summary, f"{result!r}\nWritten to {options.output}", options.json)
    return 0 if solved.all() else 1


def _solver(
    options: argparse.Namespace, problem: jp.Problem
) -> tuple[jp.Solver | None, int | None]:
    """The solver, and the run length that it was trained for."""
    name = options.solver.lower().removesuffix("flow")
    if options.lam is not None and name not in _WITH_PRIOR:
        raise ValueError(f"--lam needs --solver {', '.join(_WITH_PRIOR)}.")
    if name == "auto" or name in _PLAIN:
        return None if name == "auto" else _PLAIN[name](), None
    if name in _WITH_PRIOR:
        return _WITH_PRIOR[name](_prior(options.lam, problem, name)), None
    if not Path(options.solver).exists():
        raise ValueError(f"--solver {options.solver} is no file, and none of {_NAMES}.")
    saved = jp.load(options.solver)
    solver = saved.solver if isinstance(saved, jp.Learned) else saved
    if not isinstance(solver, jp.Solver):
        raise ValueError(f"{options.solver} holds a {type(saved).__name__}, not a solver.")
    longest = max((np.size(values) for values, _ in schedules(solver).values()), default=1)
    return solver, longest if longest > 1 and solver.planned_steps() is None else None


def _prior(lam: float | None, problem: jp.Problem, name: str) -> jp.priors.Prior | None:
    if lam is not None:
        return jp.priors.L1(lam)
    if problem.sparsity is None:
        return None
    if name == "wirtinger":
        return jp.priors.L0(problem.sparsity)
    entry = np.sqrt(np.mean(np.asarray(problem.amplitude, float) ** 2) / problem.sparsity)
    return jp.priors.L1(_RELATIVE_LAMBDA * entry)
