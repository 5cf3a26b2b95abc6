"""Train a solver's schedules on a stack of examples, or on simulated sparse signals."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxphase as jp
from jaxphase._cli import inputs, outputs
from jaxphase._core.arrays import take
from jaxphase._engine.parallel import to_host
from jaxphase._problems.problem import flatten_batch
from jaxphase.files._read import read_contents

_BATCH = 32
_SOLVERS: dict[str, Any] = {
    "learned": jp.LearnedFISTAPH,
    "fistaph": jp.FISTAPH,
    "fienup": jp.Fienup,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, nargs="?", metavar="FILE", help="a stack of examples")
    quantity = parser.add_mutually_exclusive_group()
    quantity.add_argument("--signals", action="store_true", help="FILE holds true signals")
    inputs.add_arguments(parser, quantity)
    parser.add_argument("-o", "--output", type=Path, required=True, help="where to save the solver")
    parser.add_argument("--plot", type=Path, metavar="OUT.png", help="draw the schedules")
    add = parser.add_argument_group("without FILE").add_argument
    add("--size", type=int, default=128, help="the length of the simulated signals (default 128)")
    add("--family", default="paper", help="paper, gaussian, uniform, binary or wide")
    add("--snr", type=float, help="add noise at this many decibels")
    add = parser.add_argument_group("training").add_argument
    add("--solver", choices=_SOLVERS, default="learned", help="what to train (default learned)")
    add("--steps", type=int, default=32, help="steps of a run (default 32)")
    add("--updates", type=int, default=600, help="batches to train on (default 600)")
    add("--checkpoint", type=Path, help="keep the training state here, and resume from it")


def run(options: argparse.Namespace) -> int:
    outputs.check_outputs([options.output, options.plot, options.checkpoint], inputs.paths(options))
    outputs.check_picture(options.plot)
    learned = jp.learn(
        _SOLVERS[options.solver](jp.priors.L1(0.2)),
        _simulated(options) if options.file is None else _from_stack(options),
        steps=options.steps,
        key=options.key,
        updates=options.updates,
        checkpoint=options.checkpoint,
        progress=not options.quiet,
    )
    jp.save(options.output, learned.solver)
    if options.plot is not None:
        outputs.write_picture(options.plot, lambda: jp.plot.schedules(learned))
    before, after = float(learned.history["validation"][0]), learned.history["validation"].min()
    summary = {"initial_loss": before, "loss": float(after), "output": str(options.output)}
    line = f"Validation loss {before:.4f} -> {after:.4f}\nWritten to {options.output}"
    outputs.summarize(summary, line, options.json)
    return 0


def _simulated(options: argparse.Namespace) -> Callable[[jax.Array], Any]:
    options.sparsity = 12 if options.sparsity is None else options.sparsity
    support = inputs.support_of(options)
    support = (options.size + 1) // 2 if support is None else support
    if not isinstance(support, int) or options.centered or options.complex:
        raise ValueError("simulated signals are real, 1-D and uncentred; give a FILE for others.")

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


def _from_stack(options: argparse.Namespace) -> Callable[[jax.Array], Any]:
    if not (options.signals or options.amplitude or options.intensity):
        raise ValueError("say what FILE holds: --signals, --amplitude or --intensity.")
    options.image, options.ndim, truth = True, options.ndim or 1, None
    if options.signals:
        truth = read_contents(inputs.request(options, options.file)).values
        axes = tuple(range(-options.ndim, 0))
        amplitude = abs(np.fft.fftn(truth, axes=axes))
        problem = inputs.build_problem(
            options,
            amplitude=np.fft.fftshift(amplitude, axes) if options.centered else amplitude,
            support=inputs.support_of(options),
            ndim=options.ndim,
        )
        truth = truth.reshape(-1, *problem.grid)
    else:
        problem = inputs.read_problem(options)
    if not problem.batch:
        raise ValueError(f"{options.file} holds one example; give a stack, one along each row.")
    examples = flatten_batch(to_host(problem)), truth

    def sample(key: jax.Array) -> Any:
        return take(
            examples, np.asarray(jax.random.randint(key, (_BATCH,), 0, examples[0].batch[0]))
        )

    return sample
