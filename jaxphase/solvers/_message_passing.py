"""Approximate message passing, for a sparse signal under a matrix with fewer rows than columns."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxphase._backend.dft import Spectrum
from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import nonzero, norm, power, root, times
from jaxphase._util.numerics import random_bits
from jaxphase.operators._inverses import Factored
from jaxphase.solvers._base import Solver

_DAMPING = 0.8
# Zero is a fixed point, so the estimate's norm is kept above a floor. It and the share of the noise
# that a run assumes lie between these, since which values find the signal varies by problem.
_LEAST_NORMS, _NOISE_SHARES = (0.4, 0.7), (0.6, 1.0)


class MessagePassingState(NamedTuple):
    x: Array
    correction: Spectrum
    least_norm: Array
    noise_share: Array


class MessagePassing(Solver):
    """Each step takes posterior means: of the measurements given their magnitudes, and of the
    entries given that few are nonzero. The last step's correction is taken out of the first, so
    that an entry does not confirm itself (after Schniter and Rangan, 2015).
    """

    def init(self, model: Model, start: Signal, key: Array) -> MessagePassingState:
        draws = (random_bits(key, 2) >> 8).astype(model.scale.dtype) / 2**24
        ranges = zip(draws, (_LEAST_NORMS, _NOISE_SHARES), strict=True)
        settings = (low + (high - low) * draw for draw, (low, high) in ranges)
        return MessagePassingState(start.box / 2, start.spectrum * 0, *settings)

    def step(self, model: Model, state: MessagePassingState, k: Array) -> MessagePassingState:
        assert isinstance(model.transform, Factored)
        are_real, c = len(model.transform.matrix) == model.size, model.amplitude
        p, measured = model.lift(state.x).spectrum, jnp.sum(model.weight)
        variance = 2 * jnp.sum(model.weight * (root(p.power) - c) ** 2) / measured
        variance = jnp.clip(variance, 1e-8, 0.85)
        p -= state.correction * variance
        size = jnp.sqrt(p.power + 1e-12)
        pull = c * size / variance
        certainty = jnp.tanh(pull) if are_real else 2 * pull / (0.5 + jnp.sqrt(2.25 + 4 * pull**2))
        correction = p * (model.weight * (c * certainty / size - 1) / variance)
        precision = jnp.maximum(jnp.sum(correction.power), 0.05 * measured)
        guess = state.x + times(model.transform.adjoint(correction), model.size / precision)

        count, entries = model.sparsity or 1, math.prod(model.shape)
        noise = (0.5 if model.real and not are_real else 1) * state.noise_share / precision
        spread = 1 / count
        kept = spread / (spread + noise)
        evidence = (jnp.log(noise / (noise + spread)) + power(guess) * kept / noise) / (
            1 + model.real
        )
        odds = math.log(count / max(entries - count, 0.01))
        x = model.constrain(times(guess, jax.nn.sigmoid(odds + evidence) * kept))
        x = times(x, jnp.maximum(1, state.least_norm / nonzero(norm(x))))
        return state._replace(x=state.x + times(x - state.x, _DAMPING), correction=correction)

    def estimate(self, model: Model, state: MessagePassingState, k: Array) -> Array:
        return state.x
