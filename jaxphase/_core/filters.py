"""Gaussian smoothing on a periodic grid."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxphase._core.arrays import times


def blur(values: Array, sigma: ArrayLike) -> Array:
    """Real `values` convolved with a Gaussian of `sigma` samples."""
    spectrum = jnp.fft.rfftn(values)
    for axis, n in enumerate(values.shape):
        frequencies = jnp.fft.fftfreq(n, dtype=values.dtype)[: spectrum.shape[axis]]
        others = [other for other in range(values.ndim) if other != axis]
        gain = jnp.exp(-2 * (jnp.pi * sigma * frequencies) ** 2)
        spectrum = times(spectrum, jnp.expand_dims(gain, others))
    return jnp.fft.irfftn(spectrum, values.shape)
