"""The solvers that find a piecewise-smooth image in a known support.

Their total variation counts no jump at the support's edge, so an image that has slipped inside its
frame costs more than one that fills it. Its prox takes two dual steps, on from those before.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxphase._backend import blocks
from jaxphase._problem.frequencies import radius
from jaxphase._problem.model import Model, Signal
from jaxphase._util import variation
from jaxphase._util.arrays import power, root, times
from jaxphase._util.variation import Field
from jaxphase.solvers._base import Solver, never
from jaxphase.solvers._dynamics import network

_DUAL_STEPS = 2
_BETA, _MOMENTUM = 0.8, 0.9
# Lambda falls from this share of the image's contrast to this many times the noise on a sample.
_FIRST_LAMBDA, _LAST_LAMBDA, _COOLING_TIME = 0.6, 2.4, 60.0
# One bright spike explains a floor of noise at little variation. So values are capped, this many
# contrasts above the mean, until the shapes have settled.
_CAP, _CAPPED_STEPS = 4.0, 100
# Coefficients under this many times the noise are not raised all the way to their data.
_SOFTNESS = 1.2
_AVERAGING = 0.02


def total_variation(model: Model, x: Array) -> Array:
    """That of the box `x`, within the support."""
    return variation.total(x, variation.links_within(model.shape, model.mask))


def _prox(
    model: Model, y: Array, dual: Field, lam: Array, cap: Array | None
) -> tuple[Array, Field]:
    def primal(dual: Field) -> Array:
        x = model.constrain(y + times(variation.divergence(dual), lam))
        if cap is None:
            return x
        return jnp.clip(x, -cap, cap) if model.real else times(x, cap / _at_least(power(x), cap))

    rate = 0.48 / (y.ndim * jnp.maximum(lam, 1e-12))
    links = variation.links_within(model.shape, model.mask)
    for _ in range(_DUAL_STEPS):
        dual = variation.ascended(dual, primal(dual), rate, 1.0, links)
    return primal(dual), dual


def _at_least(squares: Array, least: Array) -> Array:
    return jnp.sqrt(jnp.maximum(squares, least**2 + 1e-30))


def _softly_projected(model: Model, x: Signal, variance: Array) -> Signal:
    c, blur = model.amplitude, _SOFTNESS**2 * variance
    gain = c * lax.rsqrt(x.spectrum.power + blur * (blur / (c * c + blur + 1e-30)) + 1e-24)
    return model.with_gain(x, gain, model.distrust())


def _still(model: Model, x: Array) -> Field:
    return (jnp.zeros_like(x),) * len(model.shape)


class CoolingState(NamedTuple):
    y: Signal
    dual: Field
    average: Array
    contrast: Array
    cap: Array
    # Of the amplitudes; 0 if it is unknown.
    variance: Array


class CoolingRRR(Solver):
    """RRR with total variation as its prior, strong at first so that large shapes settle first."""

    def init(self, model: Model, start: Signal, key: Array) -> CoolingState:
        samples, fitted = network.samples(model), model.project(start).spectrum
        mean = root(jnp.sum(jnp.where(radius(model) == 0, fitted.power, 0))) / samples
        contrast = root(jnp.maximum(model.energy(fitted) / samples - mean**2, 1e-4 * mean**2))
        variance = jnp.zeros_like(mean) if model.noise is None else model.noise.typical_variance()
        cap, x = mean + _CAP * contrast, start.box
        return CoolingState(start, _still(model, x), x, contrast, cap, variance)

    def step(self, model: Model, state: CoolingState, k: Array) -> CoolingState:
        done = jnp.asarray(k, model.scale.dtype)
        lam = _FIRST_LAMBDA * state.contrast * jnp.exp(-done / _COOLING_TIME)
        lam += _LAST_LAMBDA * root(state.variance / model.size)
        cap = state.cap * (1 + jnp.maximum(done - _CAPPED_STEPS, 0) / _COOLING_TIME) ** 2
        box, dual = _prox(model, state.y.box, state.dual, lam, cap)
        x = model.lift(box)
        y = state.y + (_softly_projected(model, x * 2 - state.y, state.variance) - x) * _BETA
        average = state.average + times(
            box - state.average, jnp.maximum(_AVERAGING, 1 / (done + 1))
        )
        return state._replace(y=y, dual=dual, average=average)

    def estimate(self, model: Model, state: CoolingState, k: Array) -> Array:
        return state.average

    def progress(self, model: Model, before: CoolingState, after: CoolingState, k: Array) -> Array:
        return never(model)


def smoothed(model: Model, x: Array, lam: Array, variance: Array, steps: Array) -> Array:
    """FISTAPH's steps from the box `x`. Lambda and the amplitudes' variance are in model units."""

    def step(_: Array, carry: tuple[Array, Array, Field]) -> tuple[Array, Array, Field]:
        x, move, dual = carry
        z = _softly_projected(model, model.lift(x + times(move, _MOMENTUM)), variance)
        new, dual = _prox(model, z.box, dual, lam, None)
        return new, new - x, dual

    return blocks.fori_loop(steps, step, (x, jnp.zeros_like(x), _still(model, x)))[0]
