"""Where restart `index` of a search begins. Each gives a start, and a key for the solver."""

import jax.numpy as jnp
from jax import Array

from jaxphase._core.arrays import nonzero, norm, select, times
from jaxphase._model import Model, Signal
from jaxphase._recipes.starts.spectral import sparse_spectral_start, spectral_start
from jaxphase._recipes.starts.superposition import superposition_start
from jaxphase.operators._dft import Transform
from jaxphase.operators._inverses import Factored

# From this many samples, half of the sparse restarts begin from the autocorrelation.
LEAST_SUPERPOSED = 384
_RIPPLES = 0.3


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
