"""The solver inside the sparse search: smooth dynamics whose temperature follows the misfit."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import power, take, times
from jaxphase._util.pytree import Schedule, at_step, schedule, static
from jaxphase.solvers._base import Dynamics, Solver

_FIRST_HEAT = 0.3
# The most by which the logarithm of an entry's assumed noise falls: in a step, and in all.
_FASTEST_DRIFT, _FURTHEST_DRIFT = 0.002, 0.7


class AnnealerState(NamedTuple):
    y: Signal
    # Keeping the last move, and not the last `y`, lets a loop update both in place.
    move: Signal
    heat: Array


class Annealer(Dynamics):
    """Expectation propagation between sparsity and the magnitudes, with its constants learned.

    Each side takes a posterior mean, and passes on only what it adds. Both are as soft as `heat`,
    the recent misfit, so a run roams while it is wrong and freezes onto the exact signal, faint
    entries included. A fixed threshold can only hover near one.

    It is the solver of the sparse search, and needs the problem's `sparsity`. The defaults suit
    entries of any size; `solvers.pretrained` has trained settings.
    """

    # What each side takes back out of its mean, as `(mean - echo * input) / (1 - echo)`.
    sparse_echo: Schedule = schedule(0.29)
    hot_echo: Schedule = schedule(0.2)
    data_echo: Schedule = schedule(0.63)
    damping: Schedule = schedule(0.6, nonnegative=True)
    momentum: Schedule = schedule(0.13)
    # The heat moves, by `cooling`, to `heating` times the misfit, and never passes `hottest`.
    heating: Schedule = schedule(1.2, nonnegative=True)
    cooling: Schedule = schedule(0.9, nonnegative=True)
    hottest: Schedule = schedule(0.3, nonnegative=True)
    # An entry's noise is `noise * heat^exponent`, and the magnitudes' `heat / hardness`.
    noise: Schedule = schedule(0.55, nonnegative=True)
    exponent: Schedule = schedule(0.62, nonnegative=True)
    hardness: Schedule = schedule(2.4, nonnegative=True)
    # Nonzero entries have these odds, and moduli of this mean and variance, beside the expected.
    odds: Schedule = schedule(0.18, nonnegative=True)
    level: Schedule = schedule(0.0)
    spread: Schedule = schedule(2.0, nonnegative=True)
    steepness: Schedule = schedule(0.7, nonnegative=True)
    normalize: Schedule = schedule(0.08)

    def _at(self, model: Model, k: Array, *names: str) -> list[Array]:
        return [at_step(getattr(self, name), k, model.scale) for name in names]

    def init(self, model: Model, start: Signal, key: Array) -> AnnealerState:
        return AnnealerState(start, start * 0, jnp.full_like(model.scale, _FIRST_HEAT))

    def step(self, model: Model, state: AnnealerState, k: Array) -> AnnealerState:
        echo, hot_echo, data_echo, damping, momentum = self._at(
            model, k, "sparse_echo", "hot_echo", "data_echo", "damping", "momentum"
        )
        heating, cooling, hottest, hardness = self._at(
            model, k, "heating", "cooling", "hottest", "hardness"
        )
        y, c, distrust = state.y, model.amplitude, model.distrust()
        echo += hot_echo * state.heat
        p = (model.lift(self.estimate(model, state, k)) - y * echo) * (1 / (1 - echo))

        intensity = p.spectrum.power + 1e-20
        weights = model.weight if distrust is None else model.weight * (1 - distrust)
        misfit = jnp.sum(weights * (intensity * lax.rsqrt(intensity) - c) ** 2) / jnp.sum(weights)
        heat = jnp.minimum(heating * misfit, hottest) + 1e-12
        heat = state.heat + jnp.minimum(cooling, 1) * (heat - state.heat)
        # About I1 / I0 of the phase's concentration, over the modulus.
        pull = c * (hardness / heat)
        z = model.with_gain(p, c * pull * lax.rsqrt(1 + pull * pull * intensity), distrust)
        news = (z - p * data_echo) * (1 / (1 - data_echo))
        move = (news - y) * damping + state.move * momentum
        return AnnealerState(y + move, move, heat)

    def estimate(self, model: Model, state: AnnealerState, k: Array) -> Array:
        noise, exponent, odds, level, spread, steepness, normalize = self._at(
            model, k, "noise", "exponent", "odds", "level", "spread", "steepness", "normalize"
        )
        count = model.entries if model.sparsity else jnp.ones_like(model.scale)
        empty = jnp.maximum(math.prod(model.shape) - count, 1)
        noise = noise * jnp.exp(exponent * jnp.log(state.heat)) / model.size
        level, spread = level / jnp.sqrt(count), spread / count
        y, kept = model.constrain(state.y.box), spread / (spread + noise)
        size = jnp.abs(y) if model.real else jnp.sqrt(power(y) + 1e-20)
        sharpness = steepness / (noise * (2 if model.real else 1))
        prior = jnp.log(odds * count / empty * jnp.sqrt(1 - kept + 1e-12))
        evidence = prior + (size * size - (1 - kept) * (size - level) ** 2) * sharpness
        gate = 0.5 + 0.5 * jnp.tanh(evidence / 2)
        x = times(y, gate * (kept + (1 - kept) * level * lax.rsqrt(size * size + noise)))
        return times(x, jnp.exp(-normalize / 2 * jnp.log(jnp.sum(power(x)) + 1e-7)))

    def is_entrywise(self) -> bool:
        return True


class _Drawn(NamedTuple):
    member: Annealer
    drift: Array
    inner: AnnealerState

    def at(self, k: Array) -> Annealer:
        fallen = jnp.minimum(self.drift * jnp.asarray(k, self.drift.dtype), _FURTHEST_DRIFT)
        return self.member.replace(noise=self.member.noise * jnp.exp(-fallen))


class Portfolio(Solver):
    """Each restart draws one of `members`, and a guess at how many entries there really are.

    No one setting suits all signals, and the right one is faster by far than a compromise, so
    mixing them costs a small factor and assumes nothing. A few problems have a false fit that holds
    every run, so the assumed noise also drifts down, which loosens any fit but the exact one.
    """

    members: Annealer
    # Whether the model's sparsity is only this search's own cap.
    blind: bool = static()

    def init(self, model: Model, start: Signal, key: Array) -> _Drawn:
        # The key is itself random bits, and drawing from it would be slow to compile.
        digits = jax.random.key_data(key)[0] >> jnp.array([0, 8, 16, 24], jnp.uint32)
        choice, doubt, depth, drift = (digits % 256).astype(model.scale.dtype) / 256
        members = jax.tree.map(lambda leaf: jnp.asarray(leaf, model.scale.dtype), self.members)
        member = take(members, (choice * len(members.odds)).astype(jnp.int32))
        # A stated sparsity may be an overestimate, so some restarts distrust it.
        excess = 2 ** (depth * jnp.where(doubt < (1.0 if self.blind else 0.25), 2.0, 0.0))
        member = member.replace(
            odds=member.odds / excess,
            level=member.level * jnp.sqrt(excess),
            spread=member.spread * excess,
        )
        return _Drawn(member, drift * _FASTEST_DRIFT, member.init(model, start, key))

    def step(self, model: Model, state: _Drawn, k: Array) -> _Drawn:
        return state._replace(inner=state.at(k).step(model, state.inner, k))

    def estimate(self, model: Model, state: _Drawn, k: Array) -> Array:
        return state.at(k).estimate(model, state.inner, k)

    def is_entrywise(self) -> bool:
        return True
