"""Where restart `index` of a search begins. Each gives a start, and a key for the solver."""

import jax.numpy as jnp
from jax import Array, lax

from jaxphase._backend.dft import Transform
from jaxphase._problem.frequencies import autocorrelation
from jaxphase._problem.model import Model, Signal
from jaxphase._search.refinements.polish import placed_inside
from jaxphase._util.arrays import nonzero, norm, pad_to, power, select, times
from jaxphase._util.numerics import random_bits
from jaxphase._util.selection import keep_largest, largest
from jaxphase.operators._inverses import Factored

# From this many samples, half of the sparse restarts begin from the autocorrelation.
LEAST_SUPERPOSED = 384
_RIPPLES = 0.3
_POWER_STEPS = 40


def sparse_start(model: Model, index: Array, key: Array) -> tuple[Signal, Array]:
    """Spectral under a matrix, and otherwise random or from the autocorrelation."""
    start, key = model.random_start(key)
    if isinstance(model.transform, Factored):
        start = sparse_spectral_start(model, start)
    elif isinstance(model.transform, Transform) and model.size >= LEAST_SUPERPOSED:
        start = select(index % 2 == 0, superposition_start(model, key), start)
    return start, key


def dense_start(model: Model, index: Array, key: Array) -> tuple[Signal, Array]:
    """Random under the DFT, and otherwise spectral, flat or random."""
    start, key = model.random_start(key)
    if model.transform.is_fourier:
        return start, key
    # A smooth wave, as in holography, is found from a plane one; noise would leave vortices.
    # Later ones are rippled, so that they can confirm the first.
    ripples = times(start.box, jnp.where(index > 1, _RIPPLES * start.box.size**0.5, 0))
    flat = model.constrain(1 + ripples)
    plane = model.lift(times(flat, 1 / nonzero(norm(flat))))
    start = select(index % 2 == 0, spectral_start(model, start), start)
    return select(index % 8 == 1, plane, start), key


def _leading(model: Model, x: Array, weights: Array, allowed: Array | None) -> Signal:
    """The leading eigenvector of the weighted covariance of the measurements, on `allowed`."""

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


def superposition_start(model: Model, key: Array) -> Signal:
    """A start for a few spikes on a large grid, read off their autocorrelation.

    That is a copy of the signal around each of its spikes. Where it is large at `i`, at `i - d` and
    at `i - e`, for lags `d` and `e` within one copy, little but that copy is left (Buerger's
    minimum function). `key` picks those lags among the strongest.
    """
    assert isinstance(model.transform, Transform)
    grid, lags, dtype = model.transform.grid, autocorrelation(model), model.scale.dtype
    axes = tuple(range(len(grid)))
    origin = (0,) * len(grid)
    sizes = jnp.abs(lags).at[origin].set(jnp.max(jnp.abs(lags)))
    luck = 1 + (random_bits(key, sizes.size) >> 8).astype(dtype).reshape(grid) / 2**25
    common, free = sizes, jnp.ones(grid, bool).at[origin].set(False)
    for _ in range(2):
        anchor = jnp.unravel_index(jnp.argmax(jnp.where(free, common * luck, 0)), grid)
        common = jnp.minimum(common, jnp.roll(sizes, jnp.stack(anchor), axes))
        free = free.at[anchor].set(False)
    x = times(lags.at[origin].set(1), common / nonzero(jnp.abs(lags).at[origin].set(1)))
    x = keep_largest(x, 2 * (model.sparsity or 1), in_loop=False)
    inside = pad_to(jnp.ones(model.shape, bool) if model.mask is None else model.mask, grid)
    x = model.constrain(placed_inside(x, inside)[tuple(map(slice, model.shape))])
    return model.lift(times(x, 1 / nonzero(norm(x))))
