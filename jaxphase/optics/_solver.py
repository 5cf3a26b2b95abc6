"""FISTAPH with the priors of a thin sample in a plane wave.

Every sample is taken to be piecewise smooth. Most also lie on clear ground, and then more is known:
they only absorb, their phase has one sign, and it follows their absorption. Those facts remove the
twin image of a single hologram. The penalties are concave, so that they spare what stands out.
"""

import functools
import importlib.resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._problem.model import Model, Signal
from jaxphase._saving.archive import load
from jaxphase._util import variation
from jaxphase._util.arrays import power, root, times
from jaxphase._util.pytree import Schedule, at_step, schedule
from jaxphase._util.variation import Field
from jaxphase.priors import Prior
from jaxphase.solvers._base import Solver, never

STEPS = 160
# A weight that makes a penalty a constraint.
HARD = 1e6
# The contrast, and the jump between pixels, from which the penalties begin to level off.
_CLEAR = 0.1
# A phase this far on the wrong side has wrapped around from the right one.
_WRAPPED = 1.5
# The share of the way by which running estimates follow the wave in one step.
_CONTRAST_PACE, _GROUND_PACE = 0.3, 0.1
_DUAL_RATE = 0.12


class WaveState(NamedTuple):
    """Waves are in the data's units, in which the mean intensity is 1."""

    wave: Array
    ahead: Array
    # That of the total variation, which takes one step on it for each step of the solver.
    dual: Field
    # A blurred, running mean of how far each pixel is from the ground.
    contrast: Array
    # The modulus of the clear ground.
    ground: Array


class WaveSolver(Solver):
    """The schedules are shares of the weight `noise + heat`, but for `momentum` and `heat` itself.

    Attributes:
        noise: that of the wave's modulus, once all planes are averaged.
        sign: that of the sample's phase, or 0 if it has none.
        grounded: 1 if the sample lies on clear ground, and otherwise 0.
        bound: for a modulus above the ground's.
        lam: for the total variation.
        clearing: for the distance from the ground.
        mixing: for absorption that is out of proportion to the phase.
        wrong_sign: for phase of the other sign.
        heat: a weight that does not depend on the noise, and finds the coarse shape.
        prior: what the verdict may count on.
    """

    noise: ArrayLike = 0.0
    sign: ArrayLike = 0.0
    grounded: ArrayLike = 1.0
    bound: ArrayLike = HARD
    lam: Schedule = schedule(0.2, nonnegative=True)
    clearing: Schedule = schedule(0.2, nonnegative=True)
    mixing: Schedule = schedule(0.2, nonnegative=True)
    wrong_sign: Schedule = schedule(5.0, nonnegative=True)
    heat: Schedule = schedule(0.0, nonnegative=True)
    momentum: Schedule = schedule(0.95)
    prior: Prior | None = None

    def init(self, model: Model, start: Signal, key: Array) -> WaveState:
        wave = times(start.box, model.scale)
        zeros = jnp.zeros_like(wave)
        return WaveState(wave, wave, (zeros, zeros), zeros.real, jnp.ones_like(model.scale))

    def step(self, model: Model, state: WaveState, k: Array) -> WaveState:
        def now(values: Schedule) -> Array:
            return at_step(values, k, model.scale)

        # Counts are equally noisy in amplitude everywhere, so the hard projection suits them.
        ahead = model.lift(times(state.ahead, 1 / model.scale))
        fitted = times(model.replace(soft=False).project(ahead).box, model.scale)
        noise, planes = now(self.noise), len(model.amplitude)
        if planes > 2 and model.noise is None:
            # These cannot fit their noise, so a close fit shows that it was overestimated.
            noise = jnp.minimum(noise, 2 * root(mean_misfit(model, ahead) / planes))
        weight = noise + now(self.heat) + 1e-6
        radius = weight * now(self.lam) / (1 + _jumps(state.wave) / _CLEAR)
        smoothed = fitted + variation.divergence(state.dual)
        dual = variation.ascended(state.dual, smoothed, _DUAL_RATE, radius, None)
        smoothed = fitted + variation.divergence(dual)

        weights = (weight * now(share) for share in (self.wrong_sign, self.mixing, self.clearing))
        cleared, contrast = _on_clear_ground(smoothed, state, now(self.sign), *weights)
        excess = jnp.maximum(root(power(smoothed)) / state.ground - 1 - weight * now(self.bound), 0)
        wave = jnp.where(now(self.grounded) == 0, smoothed, times(cleared, 1 + excess))
        clearness = 1 / (1 + (contrast / _CLEAR) ** 2)
        ground = jnp.sum(clearness * root(power(fitted))) / jnp.sum(clearness)
        ground = state.ground + _GROUND_PACE * (ground - state.ground)
        ahead_wave = wave + times(wave - state.wave, now(self.momentum))
        return WaveState(wave, ahead_wave, dual, contrast, ground)

    def estimate(self, model: Model, state: WaveState, k: Array) -> Array:
        return times(state.wave, 1 / model.scale)

    def progress(self, model: Model, before: WaveState, after: WaveState, k: Array) -> Array:
        return never(model)


class Belief(NamedTuple):
    """What is assumed of a sample: a name, and factors on the solver's priors."""

    name: str
    sign: int = 0
    grounded: int = 1
    bound: float = HARD
    wrong_sign: float = 1.0
    mixing: float = 1.0

    def solver(self, noise: float, weight: float) -> "WaveSolver":
        """The shipped solver, for such a sample and this weight on the noise.

        A firmer sign would only drive the phase on, turn after turn.
        """
        base, numbers = shipped(), (weight * noise, self.sign, self.grounded, self.bound)
        return base.replace(
            **dict(
                zip(("noise", "sign", "grounded", "bound"), map(np.float32, numbers), strict=True)
            ),
            wrong_sign=np.float32(self.wrong_sign / max(weight, 1)) * np.asarray(base.wrong_sign),
            mixing=np.float32(self.mixing) * np.asarray(base.mixing),
        )


def mean_misfit(model: Model, wave: Signal) -> Array:
    """The mean squared error of the measured amplitudes."""
    return 2 * model.distance(wave) * model.size / jnp.sum(model.weight)


def _jumps(wave: Array) -> Array:
    down, across = variation.differences(wave, None)
    return root(power(down) + power(across))


def roughness(wave: Array) -> Array:
    """The concave total variation of a wave, for each pixel."""
    return _CLEAR * jnp.mean(jnp.log1p(_jumps(wave) / _CLEAR))


def _on_clear_ground(
    wave: Array, state: WaveState, sign: Array, wrong_sign: Array, mixing: Array, clearing: Array
) -> tuple[Array, Array]:
    """The wave after a step of each prior on its logarithm, and the running contrast."""
    absorption = jnp.maximum(-jnp.log(power(wave) / state.ground**2 + 1e-6) / 2, 0)
    phase = jnp.arctan2(wave.imag, wave.real + 1e-12)
    beyond = -sign * phase
    phase += sign * jnp.where(beyond < _WRAPPED, jnp.clip(beyond, 0, wrong_sign), 0)
    exponent = lax.complex(-absorption, phase)

    # One material lies along one direction in this plane. It is taken to be clear at first.
    moment = jnp.sum(jnp.where(jnp.abs(phase) < 2.5, exponent**2, 0))
    moment -= (100 * clearing * root(power(moment)) + 1e-9).astype(moment.dtype)
    half_angle = jnp.arctan2(moment.imag, moment.real) / 2
    material = lax.complex(jnp.cos(half_angle), jnp.sin(half_angle))
    turned = exponent * material.conj()
    limit = mixing / (1 + jnp.abs(turned.imag) / _CLEAR)
    turned = lax.complex(turned.real, turned.imag - jnp.clip(turned.imag, -limit, limit))

    size = jnp.sqrt(power(turned) + 1e-12)
    contrast = _blurred(state.contrast + _CONTRAST_PACE * (size - state.contrast))
    kept = jnp.maximum(1 - clearing / (1 + (contrast / _CLEAR) ** 2) / size, 0)
    return times(jnp.exp(times(turned, kept) * material), state.ground), contrast


def _blurred(values: Array) -> Array:
    for axis in (0, 1):
        values = (2 * values + jnp.roll(values, 1, axis) + jnp.roll(values, -1, axis)) / 4
    return values


def hand_set() -> WaveSolver:
    """Where training begins."""
    k = np.arange(STEPS)
    heat, momentum = 0.05 * np.exp(-5 * k / STEPS), np.minimum(k / (k + 3), 0.95)
    return WaveSolver(heat=heat, momentum=momentum)


@functools.cache
def shipped() -> WaveSolver:
    """The solver with the schedules that `python -m bench.optics training` learns."""
    resource = importlib.resources.files(__package__) / "schedules.npz"
    with importlib.resources.as_file(resource) as path, jax.ensure_compile_time_eval():
        return WaveSolver(**jax.tree.map(np.asarray, load(path)))
