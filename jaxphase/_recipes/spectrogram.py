"""The recipe for spectrograms: a phase-gradient start, then a learned Griffin-Lim."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._core.pytree import Schedule, at_step, schedule
from jaxphase._model import Model, Signal
from jaxphase._recipes.attempt import JudgedPlan
from jaxphase._recipes.phase_gradient import estimated_phase
from jaxphase.operators._dft import Spectrum
from jaxphase.operators._inverses import Frames
from jaxphase.solvers import Solver
from jaxphase.solvers._learned import State

SCHEDULE_LENGTH = 32
# A longer run stays at this entry of the schedules until only their end is left.
_HELD_ENTRY = 14


class LearnedGriffinLim(Solver):
    """`LearnedFISTAPH`'s step with no shrinkage, and a projection that is soft bin by bin.

    A coefficient `p` of measured modulus `c` becomes `p (1 + push d + bend d^2)`, where `d`
    is about `c / |p| - 1`, softened near `p = 0`. The schedules are resampled to `steps`.
    """

    momentum: Schedule = schedule(0.9)
    reflection: Schedule = schedule(0.0)
    memory: Schedule = schedule(0.0)
    relaxation: Schedule = schedule(0.0)
    soft: Schedule = schedule(0.2, nonnegative=True)
    push: Schedule = schedule(1.0)
    bend: Schedule = schedule(0.0)
    steps: ArrayLike = SCHEDULE_LENGTH

    def init(self, model: Model, start: Signal, key: Array) -> State:
        return State(start, start)

    def _entry(self, k: Array) -> Array:
        steps = jnp.asarray(self.steps, jnp.int32)
        thinned = ((k + 1) * SCHEDULE_LENGTH - 1) // jnp.maximum(steps, 1)
        held = jnp.maximum(jnp.minimum(k, _HELD_ENTRY), SCHEDULE_LENGTH - steps + k)
        return jnp.where(steps < SCHEDULE_LENGTH, thinned, held)

    def step(self, model: Model, state: State, k: Array) -> State:
        rows = self.momentum, self.reflection, self.memory, self.relaxation
        momentum, reflection, memory, relaxation, soft, push, bend = (
            at_step(row, self._entry(k), model.scale)
            for row in (*rows, self.soft, self.push, self.bend)
        )
        x = model.lift(model.constrain(state.y.box))
        removed = state.y - x
        p, wanted = x - removed * reflection, model.amplitude
        # Whatever is learned, a bin that fits its data is left as it is.
        softened = p.spectrum.power + (soft * wanted) ** 2 + 1e-20
        lack = wanted * jnp.sqrt(1 + soft * soft) * lax.rsqrt(softened) - 1
        z = model.with_gain(p, 1 + push * lack + bend * jnp.minimum(lack, 1) ** 2, model.kept)
        return State(z, z + (z - state.z) * momentum + removed * memory + (x - z) * relaxation)

    def estimate(self, model: Model, state: State, k: Array) -> Array:
        return model.constrain(state.y.box)


def phase_gradient_start(model: Model) -> Signal:
    """The measured magnitudes with their estimated phases."""
    assert isinstance(model.transform, Frames)
    phase = estimated_phase(model.transform.operator, model.amplitude)
    spectrum = Spectrum(jnp.cos(phase), jnp.sin(phase)) * model.amplitude
    return Signal(model.transform.inverse(spectrum), spectrum)


class SpectrogramPlan(JudgedPlan):
    """One run from the phase-gradient start."""

    def start(self, model: Model, index: Array, key: Array) -> tuple[Signal, Array]:
        return phase_gradient_start(model), key
