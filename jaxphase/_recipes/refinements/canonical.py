"""One representative of the signals that differ by shift, reversal and phase.

Several restarts often find the same solution in different poses, and rounding decides which of
them wins. Fixing the pose makes the answer the same on any device, in any batch and in any units.
"""

import jax.numpy as jnp
from jax import Array

from jaxphase._core.arrays import nonzero, times
from jaxphase._model import Model
from jaxphase._problems.problem import Problem
from jaxphase.operators._dft import Transform


def posed(problem: Problem, model: Model, x: Array) -> Array:
    """The box `x`, in a fixed pose if it is free to move."""
    free_to_move = isinstance(model.transform, Transform) and model.mask is None
    return _canonical(x, problem.centered) if free_to_move else x


def _canonical(x: Array, centered: bool) -> Array:
    """The box `x` with its weight towards the start, its first nonzero positive, and its extent at
    the start of the box, or in the middle if `centered`.
    """
    size, positions, lean = jnp.abs(x), [], jnp.zeros((), x.real.dtype)
    for axis, n in enumerate(x.shape):
        profile = jnp.sum(size, tuple(other for other in range(x.ndim) if other != axis))
        index = jnp.arange(n, dtype=jnp.int32)
        first, last = (jnp.min(jnp.where(profile > 0, own, n)) for own in (index, index[::-1]))
        last = n - 1 - last
        # Unequal weights keep the leanings along different axes from cancelling.
        lean += 0.7**axis * jnp.sum(profile * (2 * index - first - last).astype(size.dtype))
        index -= n // 2 - (last - first + 1) // 2 if centered else 0
        positions.append(((first + index) % n, (last - index) % n))
    for axis, (forwards, backwards) in enumerate(positions):
        x = jnp.take(x, jnp.where(lean > 0, backwards, forwards), axis, mode="clip")
    x = jnp.where(lean > 0, x.conj(), x)
    lead = x.ravel()[jnp.argmax(x.ravel() != 0)]
    return x * times(lead.conj(), 1 / nonzero(jnp.abs(lead)))
