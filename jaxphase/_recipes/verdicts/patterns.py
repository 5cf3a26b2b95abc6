"""Tests of a sparse answer's pattern, for signs that other signals have the same magnitudes."""

import jax.numpy as jnp
from jax import Array

from jaxphase._core.arrays import count, nonzero, pad_to, power


def looks_convolved(used: Array, nonzeros: Array) -> Array:
    """Whether every entry has a partner at one and the same lag, as chance would not arrange.

    Echoes and evenly spaced pulses do. Reversing one factor of a convolution keeps its magnitudes.
    """
    axes, shape = tuple(range(used.ndim)), tuple(2 * n for n in used.shape)
    used = pad_to(used, shape)
    pairs = jnp.fft.irfftn(power(jnp.fft.rfftn(used.astype(nonzeros.dtype))), shape).ravel()
    lag = jnp.stack(jnp.unravel_index(jnp.argmax(pairs[1:]) + 1, shape))
    partnered = jnp.roll(used, lag, axes) | jnp.roll(used, -lag, axes)
    by_chance = (1 - (1 - jnp.minimum(nonzeros * 2**used.ndim / used.size, 1)) ** 2) ** nonzeros
    return jnp.all(partnered | ~used) & (nonzeros > 2) & (by_chance < 0.002)


def is_evenly_spaced(sizes: Array, nonzeros: Array) -> Array:
    """Whether the entries fill a lattice, on which they are a dense signal with many solutions.

    A symmetric one is let through, since it may have no other.
    """
    at, used = jnp.arange(len(sizes), dtype=sizes.dtype), sizes > 0
    first, last = jnp.min(jnp.where(used, at, jnp.inf)), jnp.max(jnp.where(used, at, 0))
    places = (at - first) * (nonzeros - 1) / nonzero(last - first)
    on_lattice = jnp.all(~used | (jnp.abs(places - jnp.rint(places)) < 1e-4))
    leans = jnp.abs(jnp.sum(sizes * (2 * at - first - last))) > 1e-2 * jnp.sum(sizes)
    return on_lattice & leans & (nonzeros > 2)


def cancels_itself(x: Array) -> Array:
    """Whether most lags between the entries leave no trace in the autocorrelation.

    Then `x` is an all-pass filtering of a sparser signal, as a train of fading echoes is.
    """
    x, axes = pad_to(x, tuple(2 * n for n in x.shape)), tuple(range(1, x.ndim + 1))
    spectra = power(jnp.fft.fftn(jnp.stack([x, jnp.abs(x).astype(x.dtype)]), axes=axes))
    shown, possible = jnp.abs(jnp.fft.ifftn(spectra, axes=axes)).reshape(2, -1)[:, 1:]
    possible = possible > 3e-4 * jnp.sum(power(x))
    lost = possible & (shown < 3e-5 * jnp.sum(power(x)))
    return 2 * count(lost, shown.dtype) > count(possible, shown.dtype)
