"""The prior of the dynamics: a threshold, and one small layer that corrects it at each sample."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxphase._core.arrays import count, power, times
from jaxphase._core.linalg import contract
from jaxphase._model import Model

# Each sample remembers two numbers from step to step: one for itself, one for its neighbours.
MEMORY = 2
# How many numbers describe the run as a whole.
_OVERALL = 6
# A change along the sample's own sign, and gains on its value and on its first filtered view.
_CORRECTIONS = 3
# The half-width of a unit's rounded corner.
_CORNER = 0.5


def first_weights(units: int, filters: int) -> dict[str, np.ndarray]:
    """Units that look at random mixtures, with no say yet in the output."""
    rng = np.random.default_rng(0)
    local, overall = rng.normal(0, 0.35, (units, 2 + filters + MEMORY)), np.zeros((units, _OVERALL))
    local[:, 0] += 0.4
    overall[:, 0] = rng.uniform(-1.2, 0.2, units)
    output = np.zeros((_CORRECTIONS + MEMORY, units))
    output[_CORRECTIONS:] = rng.normal(0, 0.3, (MEMORY, units))
    return {"local": local, "overall": overall, "output": output}


def samples(model: Model) -> Array:
    """How many samples may be nonzero."""
    dtype = model.scale.dtype
    size = jnp.asarray(math.prod(model.shape), dtype)
    return size if model.mask is None else jnp.maximum(count(model.mask, dtype), 1)


def level(model: Model, density: Array) -> Array:
    """The size, in units of the rms, above which noise has as many samples as the signal should."""
    share = density if model.sparsity is None else density * model.entries / samples(model)
    share = jnp.clip(share, 1e-7, 0.999)
    if model.real:
        quantile = -ndtri(share if model.nonnegative else share / 2)
    else:
        quantile = jnp.sqrt(-jnp.log(share))
    # Where all samples are wanted, the rounded corner of the threshold must be well out of the way.
    return quantile - 4 * share**16


def _ramp(drive: Array) -> Array:
    return jnp.clip(drive * (0.5 / _CORNER) + 0.5, 0, 1)


@jax.custom_jvp
def _rectified(drive: Array) -> Array:
    """A rectifier with a rounded corner. Its derivative is given, which is three times faster."""
    return _ramp(drive) ** 2 * _CORNER + jnp.maximum(drive - _CORNER, 0)


_rectified.defjvps(lambda change, _, drive: change * _ramp(drive))


def _smoothed(model: Model, x: Array) -> Array:
    padded = jnp.pad(x, 1, "wrap" if model.shape == model.transform.grid else "constant")
    for axis, n in enumerate(x.shape):
        before, own, after = (lax.slice_in_dim(padded, i, i + n, axis=axis) for i in range(3))
        padded = (before + after + own) / 3
    return padded


def denoised(
    model: Model,
    weights: dict[str, Array],
    views: list[Array],
    memory: tuple[Array, ...],
    overall: Array,
    threshold: Array,
) -> tuple[Array, tuple[Array, ...]]:
    """The output and the new memory, from the iterate, the last output and the filtered views.

    Unless the signal is non-negative, the layer sees every view along the sample's own sign or
    phase. So the output turns with the input, as the magnitudes cannot see such a turn.
    """
    v = views[0]
    sign = jnp.ones_like(v) if model.nonnegative else times(v, lax.rsqrt(power(v) + 0.02))
    turned = [(view * sign.conj()).real for view in views]
    inputs = jnp.stack([*turned, *memory, jnp.ones_like(memory[0])]).reshape(-1, v.size)
    layer = jnp.column_stack([weights["local"], contract(weights["overall"], overall)])
    outputs = contract(weights["output"], _rectified(contract(layer, inputs)))
    along, gain, pull, *kept = outputs.reshape(-1, *v.shape)

    excess = turned[0] - threshold
    x = times(model.constrain(v), 0.5 + 0.5 * excess * lax.rsqrt(excess * excess + 0.1))
    x += times(sign, along) + times(v, gain / 2) + times(views[2], pull / 2)
    own, shared = (jnp.clip(part, -4, 4) for part in kept)
    x = x if model.mask is None else jnp.where(model.mask, x, 0)
    return x, (own, _smoothed(model, shared))
