"""The main jobs, each as a function of nothing."""

import contextlib
import functools
from unittest import mock

import jax
import numpy as np

import jaxphase as jp
from bench.common import sparse_batch
from jaxphase._backend import kept, machine
from jaxphase._learn.examples import Example
from jaxphase._learn.objective import Objective, differentiated, evaluate
from jaxphase.ptycho._canvas import canvas_for
from jaxphase.ptycho._run import Runner, Split
from jaxphase.ptycho._source import FrameSource

FISTAPH = jp.FISTAPH(jp.priors.L1(0.2))
_PROGRAMS_OF_A_GPU = type(kept._programs)()


@contextlib.contextmanager
def gpu_layout():
    """The library makes a GPU's choices, and the CPU carries them out."""
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(kept, "_programs", _PROGRAMS_OF_A_GPU),
    ):
        yield


def on_host(tree):
    return jax.tree.map(np.asarray, tree)


def steps(restarts, count=320):
    """FISTAPH on one sparse problem."""
    problem = on_host(sparse_batch(1, 128, 12, 1)[0])[0]
    return functools.partial(jp.solve, problem, FISTAPH, restarts=restarts, max_steps=count, tol=0)


def sparse(count):
    """The untuned search on the paper's signals, with 12 entries."""
    return functools.partial(jp.solve, on_host(sparse_batch(2, 128, 12, count)[0]))


def image_problem(n):
    x = np.random.default_rng(3).random((3 * n // 8,) * 2)
    amplitude = abs(np.fft.fft2(x, (n, n))).astype(np.float32)
    return jp.problem(amplitude=amplitude, support=len(x), nonnegative=True)


def image(n):
    """The untuned search on an image with a support."""
    return functools.partial(jp.solve, image_problem(n))


def hio(n, restarts, count=128):
    options = {"restarts": restarts, "max_steps": count, "tol": 0}
    return functools.partial(jp.solve, image_problem(n), jp.HIO(), **options)


@functools.cache
def scan(size, frames):
    """A simulated scan, with its probe known."""
    simulated = jp.ptycho.simulate(4, size=size, frames=frames, sample="clouds")
    given = simulated.scan
    return jp.ptycho.scan(given.intensity, given.positions, probe=simulated.probe)


def epoch(size, frames):
    """One epoch of a scan, as `ptycho.solve` runs it. It returns the state and the misfit."""
    given, rows = scan(size, frames), np.arange(frames)
    view, state = canvas_for(given, given.positions).view, jp.ptycho.start(given)[1]
    solver, cores = jp.ptycho.pretrained(given.kind), machine.core_count()
    runner = Runner(FrameSource(given), Split(rows, rows[:0]), solver, view, cores)
    order = np.random.default_rng(0).permutation(frames)
    return functools.partial(runner.epoch, jax.device_put(state), order, 0, jp.ptycho.Rates())


def update(restarts):
    """The loss and gradient of an update of `learn`, on 32 sparse problems."""
    problems, truth = on_host(sparse_batch(5, 64, 7, 32))
    examples = Example(problems, truth, np.arange(64, dtype=np.uint32).reshape(32, 2))
    space = jp.training.coordinates(jp.FISTAPH(jp.priors.L1(0.2), 0.5), 24).typed()
    objective = Objective(space, 0.02, 24, restarts, None, False, 0, None, unaided=True)

    def job(examples):
        losses, _, gradients = evaluate(differentiated, objective, space.origin(), examples, None)
        return losses, jp.training.clipped_sum(gradients, np.ones_like(losses))

    return functools.partial(job, examples)


def hologram(n):
    target = np.zeros((n, n), np.float32)
    target[n // 8 :: n // 4, n // 8 :: n // 4] = 1
    return functools.partial(jp.optics.hologram, target)


def holograms(n):
    """`optics.reconstruct` on three planes behind a few absorbing spots."""
    rows, columns = np.ogrid[:n, :n]
    centres = np.random.default_rng(6).uniform(0.3 * n, 0.7 * n, (6, 2))
    spots = sum(np.exp(-((rows - r) ** 2 + (columns - c) ** 2) / 12) for r, c in centres)
    setup = {"distances": [20e-6, 35e-6, 55e-6], "wavelength": 0.5e-6, "pixel": 1e-6}
    wave = np.exp(-(0.5 + 0.3j) * spots).astype(np.complex64)
    images = np.asarray(abs(jp.operators.Propagation((n, n), **setup)(wave)) ** 2)
    return functools.partial(jp.optics.reconstruct, images, **setup)


def spectrogram(length):
    stft = jp.operators.STFT(length, 256, 64)
    time = np.arange(length, dtype=np.float32)
    amplitude = np.asarray(abs(stft(np.sin(0.05 * time + 2e-5 * time**2))))
    return functools.partial(jp.solve, jp.problem(amplitude=amplitude, operator=stft))
