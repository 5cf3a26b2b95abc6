"""Random numbers that are quick to draw and to compile."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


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
