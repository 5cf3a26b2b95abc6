"""The solver for spectrograms: a phase-gradient start, then a learned Griffin-Lim."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._backend.dft import Spectrum
from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import select
from jaxphase._util.pytree import Schedule, at_step, schedule
from jaxphase.operators import STFT
from jaxphase.operators._inverses import SpectrogramFrames
from jaxphase.solvers._base import Solver, never
from jaxphase.solvers._relaxed import RelaxedState, reflected, relaxed

# Levels below this share of the peak are taken as silence.
_SILENCE = 1e-6
SCHEDULE_LENGTH = 32
# Fast Griffin-Lim, a little reflected and softened, in the order of the schedules.
_PLAIN = 0.99, 0.1, 0.0, 0.0, 0.1, 1.0, 0.0
# The schedules are left once a residual is this many times the least so far.
_STRAYED = 2.0


def estimated_phase(stft: STFT, amplitude: Array) -> Array:
    """The phase of each bin of `amplitude`, which has the frames first."""
    dtype, (frames, bins) = amplitude.dtype, amplitude.shape
    level = jnp.log(amplitude + _SILENCE * jnp.max(amplitude) + jnp.finfo(dtype).tiny)
    squares = jnp.asarray(stft.window, dtype) ** 2
    offsets = jnp.arange(stft.size, dtype=dtype) - stft.size / 2
    # The window is taken for the Gaussian of the same spread.
    aspect = 4 * np.pi * jnp.sum(squares * offsets**2) / jnp.sum(squares) / (stft.hop * stft.size)
    padded = jnp.pad(jnp.pad(level, ((1, 1), (0, 0)), "edge"), ((0, 0), (1, 1)), "reflect")
    carrier = 2 * np.pi / stft.size * (stft.hop * np.arange(bins) % stft.size)
    in_time = (padded[1:-1, 2:] - padded[1:-1, :-2]) / (2 * aspect)
    in_frequency = (padded[:-2, 1:-1] - padded[2:, 1:-1]) * (aspect / 2)
    advance = (in_time + jnp.roll(in_time, 1, 0)) / 2 + jnp.asarray(carrier, dtype)[None]
    across = jnp.cumsum(in_frequency, 1) - in_frequency / 2

    sources = _sources(jnp.concatenate([level[:1] - 1, level[:-1]]), level)
    moves = across + jnp.take_along_axis(advance - across, sources, 1)

    def next_frame(phase: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        phase = (phase[frame[0]] + frame[1]) % (2 * np.pi)
        return phase, phase

    phase = lax.scan(next_frame, jnp.zeros(bins, dtype), (sources, moves), frames)[1]
    # So far the phase refers to a frame's centre, and the transform's to its start.
    return phase + jnp.asarray(np.pi * (np.arange(bins) % 2), dtype)[None]


def _sources(before: Array, now: Array) -> Array:
    """For each bin, the bin of the frame before from which the path's faintest point is loudest."""

    def carry_on(best: tuple[Array, Array], bin_: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (width, source), (fresh_width, level, index) = best, bin_
        source, width = (
            jnp.where(fresh_width >= width, index, source),
            jnp.maximum(fresh_width, width),
        )
        return (jnp.minimum(width, level), source), (width, source)

    first = jnp.full(len(now), -jnp.inf, now.dtype), jnp.zeros(len(now), jnp.int32)
    columns = before.T, now.T, jnp.arange(now.shape[1], dtype=jnp.int32)
    up, down = (lax.scan(carry_on, first, columns, reverse=way)[1] for way in (False, True))
    return jnp.where(up[0] >= down[0], up[1], down[1]).T


class GriffinLimState(NamedTuple):
    inner: RelaxedState
    best: Signal
    best_misfit: Array
    is_plain: Array


class LearnedGriffinLim(Solver):
    """`LearnedFISTAPH`'s step with no shrinkage, and a projection that is soft bin by bin.

    A coefficient `p` of measured modulus `c` becomes `p (1 + push d + bend d^2)`, where `d`
    is about `c / |p| - 1`, softened near `p = 0`. It sets out from phases that the magnitudes'
    slopes imply, whatever the start. After the schedules' 32 steps, or as soon as they stray, it
    goes on from the best estimate by fast Griffin-Lim. The answer is the best estimate so far.
    With fewer than 32 `steps`, the schedules are thinned.
    """

    momentum: Schedule = schedule(0.9)
    reflection: Schedule = schedule(0.0)
    memory: Schedule = schedule(0.0)
    relaxation: Schedule = schedule(0.0)
    soft: Schedule = schedule(0.2, nonnegative=True)
    push: Schedule = schedule(1.0)
    bend: Schedule = schedule(0.0)
    steps: ArrayLike = SCHEDULE_LENGTH

    def init(self, model: Model, start: Signal, key: Array) -> GriffinLimState:
        if not isinstance(model.transform, SpectrogramFrames):
            raise ValueError("this solver is for a spectrogram; pass problem() an STFT operator.")
        phase = estimated_phase(model.transform.operator, model.amplitude)
        spectrum = Spectrum(jnp.cos(phase), jnp.sin(phase)) * model.amplitude
        start = Signal(model.transform.inverse(spectrum), spectrum)
        return GriffinLimState(RelaxedState(start, start), start, never(model), jnp.asarray(False))

    def step(self, model: Model, run: GriffinLimState, k: Array) -> GriffinLimState:
        steps = jnp.clip(jnp.asarray(self.steps, jnp.int32), 1, SCHEDULE_LENGTH)
        x = model.lift(model.constrain(run.inner.y.box))
        misfit = lax.stop_gradient(model.residual(x))
        best, least = select(misfit < run.best_misfit, (x, misfit), (run.best, run.best_misfit))
        strayed = ~(misfit <= _STRAYED * least)
        leaves = strayed | ((k >= steps) & ~run.is_plain)
        x, state = select(leaves, (best, RelaxedState(best, best)), (x, run.inner))
        is_plain, entry = run.is_plain | leaves, ((k + 1) * SCHEDULE_LENGTH - 1) // steps

        rows = self.momentum, self.reflection, self.memory, self.relaxation
        momentum, reflection, memory, relaxation, soft, push, bend = (
            jnp.where(is_plain, plain, at_step(row, entry, model.scale))
            for row, plain in zip((*rows, self.soft, self.push, self.bend), _PLAIN, strict=True)
        )
        p, wanted = reflected(state, x, reflection), model.amplitude
        # Whatever is learned, a bin that fits its data is left as it is.
        softened = p.spectrum.power + (soft * wanted) ** 2 + 1e-20
        lack = wanted * jnp.sqrt(1 + soft * soft) * lax.rsqrt(softened) - 1
        z = model.with_gain(p, 1 + push * lack + bend * jnp.minimum(lack, 1) ** 2, model.kept)
        y = relaxed(state, x, z, jnp.where(leaves, 0, momentum), memory, relaxation)
        return GriffinLimState(RelaxedState(z, y), best, least, is_plain)

    def estimate(self, model: Model, run: GriffinLimState, k: Array) -> Array:
        last = model.constrain(run.inner.y.box)
        return jnp.where(model.residual(model.lift(last)) < run.best_misfit, last, run.best.box)

    def progress(
        self, model: Model, before: GriffinLimState, after: GriffinLimState, k: Array
    ) -> Array:
        return never(model)
