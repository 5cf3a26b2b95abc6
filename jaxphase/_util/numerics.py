"""Numerical routines that JAX lacks, or has in a form that is slow to compile or unsafe here."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._util.arrays import times


# JAX spreads a batch of factorisations over XLA's threads, and waits for them on one of those.
# With a call in flight on every core, none is left to do the work, and the process hangs.
@jax.custom_batching.sequential_vmap
def _by_cholesky(matrix: Array, target: Array) -> Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), target)


def solve_definite(matrix: Array, target: Array) -> Array:
    """`inv(matrix) @ target`, for a Hermitian positive definite matrix."""
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: jnp.matmul(matrix, x, precision=lax.Precision.HIGHEST),
        target,
        lambda _, y: _by_cholesky(fixed, y),
        lambda _, y: _by_cholesky(fixed.conj(), y),
    )


def contract(weights: Array, features: Array) -> Array:
    """Sum over the last axis of `weights` and the first of `features`, never in TF32."""
    return jnp.tensordot(weights, features, 1, precision=lax.Precision.HIGHEST)


def blur(values: Array, sigma: ArrayLike) -> Array:
    """Real `values` convolved with a Gaussian of `sigma` samples."""
    spectrum = jnp.fft.rfftn(values)
    for axis, n in enumerate(values.shape):
        frequencies = jnp.fft.fftfreq(n, dtype=values.dtype)[: spectrum.shape[axis]]
        others = [other for other in range(values.ndim) if other != axis]
        gain = jnp.exp(-2 * (jnp.pi * sigma * frequencies) ** 2)
        spectrum = times(spectrum, jnp.expand_dims(gain, others))
    return jnp.fft.irfftn(spectrum, values.shape)


def random_bits(key: Array, size: int) -> Array:
    """A counter, hashed with each word of the key by MurmurHash3's finaliser.

    That is ample for a start. `jax.random.bits` would cost a CPU as much as twenty steps, and is
    slow to compile.
    """
    bits = jnp.arange(size, dtype=jnp.uint32)
    for word in jax.random.key_data(key):
        bits = (bits ^ word) + np.uint32(0x9E3779B9)
        bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
        bits ^= bits >> 16
    return bits
