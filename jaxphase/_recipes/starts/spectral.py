"""Starts from the leading eigenvector of the intensities' weighted covariance."""

import jax.numpy as jnp
from jax import Array, lax

from jaxphase._core.arrays import nonzero, norm, power, times
from jaxphase._core.selection import largest
from jaxphase._model import Model, Signal
from jaxphase.operators._inverses import Factored

_POWER_STEPS = 40


def _leading(model: Model, x: Array, weights: Array, allowed: Array | None) -> Signal:
    def step(_: int, x: Array) -> Array:
        signal = model.lift(x)
        if allowed is None:
            x = model.with_gain(signal, weights).box
        else:
            x = jnp.where(allowed, model.transform.adjoint(signal.spectrum * weights), 0)
        x = x if model.mask is None else jnp.where(model.mask, x, 0)
        return times(x, 1 / nonzero(norm(x)))

    x = lax.fori_loop(0, _POWER_STEPS if allowed is None else 8, step, x)
    return model.lift(jnp.where(jnp.sum(x) < 0, -x, x) if model.nonnegative else x)


def spectral_start(model: Model, random: Signal) -> Signal:
    """Bright measurements lean towards the signal. The weights saturate, as few are very bright."""
    intensity = jnp.where(model.weight > 0, model.amplitude**2, 1)
    return _leading(model, random.box, intensity / (intensity + 0.6), None)


def sparse_spectral_start(model: Model, random: Signal) -> Signal:
    """The same on the columns that follow the intensities most, as shaken by `random`."""
    assert isinstance(model.transform, Factored)
    intensity = jnp.where(model.weight > 0, jnp.minimum(model.amplitude**2, 5), 0)
    scores = model.transform.column_powers(intensity - jnp.mean(intensity))
    scores = (scores - jnp.mean(scores)) / nonzero(jnp.std(scores))
    shake = random.box.real * lax.rsqrt(nonzero(jnp.mean(power(random.box.real))))
    scores = jnp.exp(scores + 0.6 * shake)
    scores = scores if model.mask is None else jnp.where(model.mask, scores, 0)
    allowed = largest(scores, model.sparsity or 1, in_loop=False)
    return _leading(model, random.box, intensity, allowed)
