"""Train a solver's schedules on a stack of examples, or on simulated sparse signals."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxphase as jp
from jaxphase._cli import inputs, operators, outputs
from jaxphase._saving.outputs import ending_of
from jaxphase.files._read import read_contents

_BATCH = 32
_SOLVERS: dict[str, Any] = {
    "smooth": lambda prior: jp.SmoothFISTAPH(),
    "fistaph": jp.FISTAPH,
    "cooled": lambda prior: jp.FISTAPH(prior, cooling=1.0),
    "learned": jp.LearnedFISTAPH,
    "fienup": jp.Fienup,
    "dynamics": lambda prior: jp.LearnedDynamics(),
}
_FIGURES = (
    ("loss", "validation", "Validation loss", ".4f"),
    ("success", "success", "Success of a restart", ".2%"),
    ("solved", "solved", "Problems solved", ".1%"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, nargs="?", metavar="FILE", help="a stack of examples")
    parser.set_defaults(frames=[])
    quantity = parser.add_mutually_exclusive_group()
    quantity.add_argument("--signals", action="store_true", help="FILE holds true signals")
    inputs.add_arguments(parser, quantity)
    parser.add_argument("-o", "--output", type=Path, required=True, help="OUT.npz, for the solver")
    parser.add_argument("--plot", type=Path, metavar="OUT.png", help="draw the schedules")
    add = parser.add_argument_group("without FILE").add_argument
    add("--size", type=int, default=128, help="the length of the simulated signals (default 128)")
    add("--family", default="paper", help="paper, gaussian, uniform, binary or wide")
    add("--snr", type=float, help="add noise at this many decibels")
    add = parser.add_argument_group("training").add_argument
    add("--solver", choices=_SOLVERS, default="smooth", help="what to train (default smooth)")
    add("--steps", type=int, default=32, help="steps of a run (default 32)")
    add("--updates", type=int, help="batches to train on")
    add("--checkpoint", type=Path, help="keep the training state here, even after the end")


def run(options: argparse.Namespace) -> int:
    outputs.check_outputs([options.output, options.plot, options.checkpoint], inputs.paths(options))
    outputs.check_picture(options.plot)
    ending_of(options.output, [".npz"])
    checkpoint = options.checkpoint or outputs.beside(options, "checkpoint")
    learned = jp.learn(
        _SOLVERS[options.solver](jp.priors.L1(0.2)),
        _simulated(options) if options.file is None else _from_stack(options),
        steps=options.steps,
        key=options.key,
        updates=options.updates,
        checkpoint=checkpoint,
        progress=not options.quiet,
    )
    jp.save(options.output, learned.solver)
    if options.checkpoint is None:
        checkpoint.unlink(missing_ok=True)
    if options.plot is not None:
        outputs.write_picture(options.plot, lambda: jp.plot.schedules(learned))
    summary: dict[str, Any] = {"output": str(options.output)}
    line, kept = "", int(np.argmax(learned.history["kept"]))
    for name, entry, words, form in _FIGURES:
        before, after = (float(learned.history[entry][at]) for at in (0, kept))
        if not np.isnan(after):
            summary |= {f"initial_{name}": before, name: after}
            line += f"{words} {before:{form}} -> {after:{form}}\n"
    line += f"Written to {options.output}"
    outputs.summarize(summary, line, options.json)
    return 0


def _simulated(options: argparse.Namespace) -> Callable[[jax.Array], Any]:
    options.sparsity = 12 if options.sparsity is None else options.sparsity
    support = inputs.support_of(options)
    support = (options.size + 1) // 2 if support is None else support
    if (
        not isinstance(support, int)
        or options.centered
        or options.complex
        or operators.paths(options)
        or options.hop
    ):
        raise ValueError(
            "simulated signals are real, 1-D, uncentred and under the plain DFT; "
            "give a FILE for others."
        )

    @jax.jit
    def sample(key: jax.Array) -> Any:
        signal_key, noise_key = jax.random.split(key)
        x = jp.signals.sparse(
            signal_key,
            options.size,
            options.sparsity,
            support=support,
            batch=_BATCH,
            family=options.family,
            nonnegative=options.nonnegative,
        )
        amplitude = jp.signals.measure(x, snr=options.snr, key=noise_key, ndim=1)
        return inputs.build_problem(options, amplitude=amplitude, support=support, ndim=1), x

    return sample


def _from_stack(options: argparse.Namespace) -> Any:
    if not (options.signals or options.amplitude or options.intensity):
        raise ValueError("say what FILE holds: --signals, --amplitude or --intensity.")
    options.image, options.ndim = True, options.ndim or 1
    examples = _measured(options) if options.signals else (inputs.read_problem(options), None)
    if not examples[0].batch:
        raise ValueError(f"{options.file} holds one example; give a stack, one along each row.")
    return examples


def _measured(options: argparse.Namespace) -> tuple[jp.Problem, np.ndarray]:
    if options.hop is not None:
        raise ValueError("--signals does not go with --hop; give the spectrograms themselves.")
    truth = read_contents(inputs.request(options, options.file)).values
    operator, axes = operators.operator_of(options, truth.shape), tuple(range(-options.ndim, 0))
    amplitude = abs(
        np.fft.fftn(truth, axes=axes) if operator is None else np.asarray(operator(truth))
    )
    if options.centered and operator is not None:
        raise ValueError(
            "--signals with an operator needs the zero frequency first; drop --centered."
        )
    problem = inputs.build_problem(
        options,
        amplitude=np.fft.fftshift(amplitude, axes) if options.centered else amplitude,
        support=inputs.support_of(options),
        ndim=options.ndim if operator is None else None,
        operator=operator,
    )
    return problem, truth
