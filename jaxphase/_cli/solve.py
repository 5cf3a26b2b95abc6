"""Reconstruct from the magnitudes in a file."""

import argparse
import math
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxphase as jp
from jaxphase._backend.parallel import to_host
from jaxphase._cli import inputs, methods, outputs
from jaxphase._problem.data import flatten_batch, is_fourier
from jaxphase._saving.archive import write_archive
from jaxphase._saving.formats import Writable, checked_ending
from jaxphase._util.arrays import as_count
from jaxphase._util.messages import Progress
from jaxphase.files._wav import write_wav

_ENDINGS = *Writable.ENDINGS, ".wav"
_CHUNK_SAMPLES = 2**13


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="the magnitudes, or a folder or pattern of frames"
    )
    parser.add_argument("frames", type=Path, nargs="*", metavar="FRAME", help="further frames")
    inputs.add_arguments(parser, parser.add_mutually_exclusive_group())
    methods.add_arguments(parser)
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, required=True, help="OUT.npz, .cxi, .npy, .tif or .wav")
    add("--plot", type=Path, metavar="OUT.png", help="draw the (first) answer")
    add("--remove-ramp", action="store_true", help="take the linear phase off a complex answer")
    add("--rate", type=int, default=22050, help="samples a second of OUT.wav (default 22050)")
    add("--double", action="store_true", help="compute in double precision")
    add("--chunk", type=int, metavar="N", help="problems of a stack between saves")


def run(options: argparse.Namespace) -> int:
    outputs.check_outputs([options.output, options.plot], [*inputs.paths(options), options.solver])
    outputs.check_picture(options.plot)
    chunk = None if options.chunk is None else as_count("--chunk", options.chunk)
    ending, settings = checked_ending(options.output, _ENDINGS), outputs.settings_of(options)

    with jax.enable_x64(options.double):
        problem = inputs.read_problem(options)
        if options.double:
            problem = jax.tree.map(_doubled, problem)
        _check_format(options, problem, ending)
        solve = methods.method(options, problem)
        began, folder = time.perf_counter(), None
        if problem.batch:
            folder = outputs.beside(options, "parts", problem, solve.keywords)
            result = solve_stack(problem, solve, folder, chunk, not options.quiet)
        else:
            result = solve(problem, progress=not options.quiet)
        seconds = time.perf_counter() - began

        if options.remove_ramp:
            signals = result.x.reshape(-1, *problem.signal_shape)
            result = result.replace(
                x=jax.vmap(jp.imaging.remove_ramp)(signals).reshape(result.x.shape)
            )
        _write(options, problem, result, ending, settings)
        if folder is not None:
            shutil.rmtree(folder)
        if options.plot is not None:
            first: Any = [
                whole[(0,) * len(whole.batch)] if whole.batch else whole
                for whole in (problem, result)
            ]
            outputs.write_picture(options.plot, lambda: jp.plot.reconstruction(*first))
    _report(options, result, seconds)
    return 0 if np.asarray(result.solved).all() else 1


def _doubled(leaf: jax.Array) -> jax.Array:
    return leaf.astype({"f": float, "c": complex}.get(leaf.dtype.kind, leaf.dtype))


def _check_format(options: argparse.Namespace, problem: jp.Problem, ending: str) -> None:
    if options.spikes and ending not in (".npz", ".wav"):
        raise ValueError(f"{ending} has no place for the spikes' positions; write OUT.npz.")
    if ending.startswith(".tif") and len(problem.signal_shape) < 2:
        raise ValueError("a TIFF holds images, and not 1-D signals; write OUT.npz or OUT.npy.")
    is_few = len(problem.batch) < 2 and math.prod(problem.batch) <= 8
    if ending == ".wav" and (not is_few or problem.ndim > 1 or not problem.real):
        raise ValueError("a WAV file holds up to 8 channels of real 1-D signals; write OUT.npz.")
    if options.remove_ramp and not is_fourier(problem):
        raise ValueError("--remove-ramp is for a diffraction pattern, whose centre is uncertain.")
    as_count("--rate", options.rate)


def _write(
    options: argparse.Namespace, problem: jp.Problem, result: Any, ending: str, settings: str
) -> None:
    if ending == ".cxi":
        jp.files.write_cxi(options.output, problem, result, settings)
    elif ending == ".wav":
        write_wav(options.output, result.x, options.rate)
    elif ending != ".npz":
        result.write(options.output)
    else:
        extras = {"settings": settings, "key": options.key, "version": jp.__version__}
        write_archive(
            options.output, result, extras | {"recipe": getattr(result, "recipe", "spikes")}
        )


def _report(options: argparse.Namespace, result: Any, seconds: float) -> None:
    solved, worst = np.asarray(result.solved), float(np.asarray(result.residual).max())
    if not solved.all() or np.asarray(getattr(result, "outliers", None)).any():
        outputs.say(result.message)
    codes = np.unique(np.asarray(result.status))
    summary: dict[str, Any] = {
        "solved": bool(solved.all()),
        "problems": solved.size,
        "problems_solved": int(solved.sum()),
        "status": ",".join(jp.Status(code).name for code in codes),
        "residual": worst if math.isfinite(worst) else None,
        "seconds": seconds,
        "output": str(options.output),
        "version": jp.__version__,
    }
    line = repr(result)
    if isinstance(result, jp.Result):
        summary["iterations"] = int(np.asarray(result.iterations).sum(dtype=np.int64))
        summary["recipe"] = result.recipe
        uncertainty = float(np.max(np.asarray(result.uncertainty)))
        summary["uncertainty"] = uncertainty if math.isfinite(uncertainty) else None
        if result.agreement is not None:
            summary["agreement"] = float(np.median(result.agreement))
    elif not result.batch:
        used = np.asarray(result.amplitudes) != 0
        rows = zip(
            np.asarray(result.positions)[used], np.asarray(result.amplitudes)[used], strict=True
        )
        line = "\n".join(
            f"{' '.join(f'{at:9.4f}' for at in place)}  {size:.5g}" for place, size in rows
        )
        summary["positions"] = np.asarray(result.positions)[used].tolist()
    outputs.summarize(summary, f"{line}\nWritten to {options.output}", options.json)


def solve_stack(
    problem: jp.Problem,
    solve: Callable[[jp.Problem], Any],
    folder: Path,
    chunk: int | None,
    show: bool,
) -> Any:
    """The stack's result, from the chunks in `folder` and by solving those that are not."""
    flat = flatten_batch(to_host(problem))
    (total,) = flat.batch
    chunk = chunk or max(1, _CHUNK_SAMPLES // math.prod(problem.grid))
    folder.mkdir(exist_ok=True)
    report, parts, reused = Progress("solve", show), [], 0
    for first in range(0, total, chunk):
        last = min(first + chunk, total)
        path = folder / f"{first}-{last}.npz"
        if path.exists():
            reused += last - first
        else:
            jp.save(path, solve(flat[first:last]))
        parts.append(to_host(jp.load(path)))
        report.update(last / total, f"{last:,} of {total:,} problems")
    report.finish(f"{total:,} problems" + (f", {reused:,} from an earlier run" if reused else ""))
    whole = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return jax.tree.map(lambda leaf: leaf.reshape(problem.batch + leaf.shape[1:]), whole)
