"""A start for a few spikes on a large grid, read off their autocorrelation.

That is a copy of the signal around each of its spikes. Where it is large at `i`, at `i - d` and at
`i - e`, for lags `d` and `e` within one copy, little but that copy is left (Buerger's minimum
function).
"""

import jax.numpy as jnp
from jax import Array

from jaxphase._core.arrays import nonzero, norm, pad_to, times
from jaxphase._core.hashing import random_bits
from jaxphase._core.selection import keep_largest
from jaxphase._model import Model, Signal
from jaxphase._model.frequencies import autocorrelation
from jaxphase._recipes.refinements.polish import moved_inside
from jaxphase.operators._dft import Transform


def superposition_start(model: Model, key: Array) -> Signal:
    """One copy, at anchors that `key` picks among the strongest."""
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
    x = model.constrain(moved_inside(x, inside)[tuple(map(slice, model.shape))])
    return model.lift(times(x, 1 / nonzero(norm(x))))
