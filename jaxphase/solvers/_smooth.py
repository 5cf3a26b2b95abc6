"""FISTAPH with smooth maps in place of its threshold and its projection."""

import jax.numpy as jnp
from jax import Array, lax

from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import modulus, norm, power, times
from jaxphase._util.pytree import Schedule, at_step, schedule
from jaxphase.priors import Prior
from jaxphase.solvers._base import Solver
from jaxphase.solvers._relaxed import RelaxedState, reflected, relaxed


class SmoothFISTAPH(Solver):
    """The solver made for backpropagation: give it to `learn`. No argument has units.

    A hard projection makes a run chaotic, so that its derivative says nothing. Here every map is
    smooth. With entries in units of their rms and magnitudes `c` in units of theirs::

        x  = prox(shrink(y))
        z' = soften(x + reflection (x - y))
        y' = z' + momentum (z' - z) + memory (y - x) + relaxation (x - z')

    `shrink` is `linear y + slope r(y, threshold) + (tail - slope) r(y, threshold + knee)`, where
    `r` is a soft threshold with corners of radius `rounding`. The result is then divided by its
    norm to the power `normalize`. `soften` multiplies each coefficient `p` by::

        c / sqrt(|p|^2 + (softness^2 + 0.02) / (c^2 + 0.3)) * (1 + boost + tilt (c - 1))
            + keep + keep_tilt (c - 1)

    The three `spectral_` weights are added to their namesakes in the update of `y`'s spectrum.
    Its estimate is only near a solution: `solve(problem, solver, search=True)` polishes it.
    """

    prior: Prior | None = None
    momentum: Schedule = schedule(0.8)
    reflection: Schedule = schedule(0.0)
    memory: Schedule = schedule(0.0)
    relaxation: Schedule = schedule(0.0)
    threshold: Schedule = schedule(0.2, nonnegative=True)
    rounding: Schedule = schedule(0.13, nonnegative=True)
    linear: Schedule = schedule(0.0)
    slope: Schedule = schedule(1.0)
    knee: Schedule = schedule(1.0, nonnegative=True)
    tail: Schedule = schedule(1.0)
    normalize: Schedule = schedule(0.0)
    softness: Schedule = schedule(0.3, nonnegative=True)
    boost: Schedule = schedule(0.0)
    tilt: Schedule = schedule(0.0)
    keep: Schedule = schedule(0.0)
    keep_tilt: Schedule = schedule(0.0)
    spectral_momentum: Schedule = schedule(0.0)
    spectral_memory: Schedule = schedule(0.0)
    spectral_relaxation: Schedule = schedule(0.0)

    def _at(self, model: Model, k: Array | int, *names: str) -> list[Array]:
        return [at_step(getattr(self, name), k, model.scale) for name in names]

    def init(self, model: Model, start: Signal, key: Array) -> RelaxedState:
        # Unlike a hard projection, a soft one would mind the size of the start.
        z = self._soften(model, start * lax.rsqrt(model.energy(start.spectrum) + 1e-30), 0)
        return RelaxedState(z, z)

    def step(self, model: Model, state: RelaxedState, k: Array) -> RelaxedState:
        names = ("momentum", "memory", "relaxation")
        weights, (reflection,) = self._at(model, k, *names), self._at(model, k, "reflection")
        x = model.lift(self._shrink(model, state.y.box, k))
        z = self._soften(model, reflected(state, x, reflection), k)
        y = relaxed(state, x, z, *weights)
        if model.transform.is_direct:
            extras = self._at(model, k, *(f"spectral_{name}" for name in names))
            y = Signal(y.box, relaxed(state, x, z, *map(jnp.add, weights, extras)).spectrum)
        return RelaxedState(z, y)

    def estimate(self, model: Model, state: RelaxedState, k: Array) -> Array:
        return self._shrink(model, state.z.box, k)

    def progress(self, model: Model, before: RelaxedState, after: RelaxedState, k: Array) -> Array:
        return norm(before.y.box - after.y.box) + norm(before.z.box - after.z.box)

    def _shrink(self, model: Model, y: Array, k: Array) -> Array:
        linear, slope, tail, normalize = self._at(model, k, "linear", "slope", "tail", "normalize")
        entry = lax.rsqrt(model.entries)
        threshold, rounding, knee = (
            entry * value for value in self._at(model, k, "threshold", "rounding", "knee")
        )
        y = model.constrain(y)
        size, corner = y if model.real else modulus(y), rounding * rounding + 1e-12

        def shortfall(level: Array) -> Array:
            """Twice what a rounded soft threshold takes off `size`."""
            above, below = (size + level) ** 2 + corner, (size - level) ** 2 + corner
            return above * lax.rsqrt(above) - below * lax.rsqrt(below)

        taken = slope / 2 * shortfall(threshold) + (tail - slope) / 2 * shortfall(threshold + knee)
        taken = taken if model.real else times(y, taken / (size + 1e-12))
        x = times(y, linear + tail) - taken
        x = times(x, jnp.exp(-normalize / 2 * jnp.log(jnp.sum(power(x)) + 1e-6)))
        return model.prox(self.prior, x, k)

    def _soften(self, model: Model, x: Signal, k: Array | int) -> Signal:
        softness, boost, tilt, keep, keep_tilt = self._at(
            model, k, "softness", "boost", "tilt", "keep", "keep_tilt"
        )
        excess = model.amplitude - 1
        gain = model.soft_gain(x, softness * softness + 0.02) * (1 + boost + tilt * excess)
        return model.with_gain(x, gain + keep + keep_tilt * excess, model.distrust())

    def is_entrywise(self) -> bool:
        return self.prior is None
