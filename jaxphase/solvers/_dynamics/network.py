"""The prior of the dynamics: a threshold, and a small network that corrects it at each sample."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxphase._problem.model import Model
from jaxphase._util.arrays import count, power, times
from jaxphase._util.numerics import contract

# Each sample remembers two numbers from step to step: one for itself, one for its neighbours.
MEMORY = 2
# How many numbers describe the run as a whole.
_OVERALL = 7
# A change along the sample's own sign, and gains on its value and on its first filtered view.
_CORRECTIONS = 3
# The half-width of a unit's rounded corner.
_CORNER = 0.5
# The network tells values apart up to this many times the rms of the nonzero samples.
_HIGHEST = 2.5


class Situation(NamedTuple):
    """What all samples of a run share in one step."""

    overall: Array
    threshold: Array
    # It falls from 1 to 0 as the run nears an exact fit, and with it all that would bias that fit.
    warmth: Array


def first_weights(units: int, filters: int, layers: int) -> dict[str, np.ndarray]:
    """Units that look at random mixtures, with no say yet in the output."""
    rng = np.random.default_rng(0)
    local, overall = rng.normal(0, 0.35, (units, 2 + filters + MEMORY)), np.zeros((units, _OVERALL))
    local[:, 0] += 0.4
    overall[:, 0] = rng.uniform(-1.2, 0.2, units)
    output = np.zeros((_CORRECTIONS + MEMORY, units))
    output[_CORRECTIONS:] = rng.normal(0, 0.3, (MEMORY, units))
    weights = {"local": local, "overall": overall, "output": output}
    if not layers:
        return weights
    others = 2 + len(_distances(layers))
    return weights | {
        "differences": rng.normal(0, 0.2, (units, others)),
        "layers": rng.normal(0, 0.4 / math.sqrt(units), (layers, units, 3 * units)),
        "biases": np.zeros((layers, units, _OVERALL)),
        "pulls": np.zeros((others, units + _OVERALL + 1)),
    }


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


def _distances(layers: int) -> list[int]:
    return [sign * 2**octave for octave in range(layers + 1) for sign in (1, -1)]


def _padded(model: Model, x: Array, reach: int) -> Array:
    """With a margin around the box, which is the last axes of `x`. A whole grid is periodic."""
    widths = [(0, 0)] * (x.ndim - len(model.shape)) + [(reach, reach)] * len(model.shape)
    return jnp.pad(x, widths, "wrap" if model.shape == model.transform.grid else "constant")


def _neighbours(model: Model, x: Array, distances: list[int]) -> Array:
    """Those at each distance, along each axis of the box, which are the last axes of `x`."""
    ndim, reach = len(model.shape), max(map(abs, distances))
    padded = _padded(model, x, reach)
    corners = reach + np.multiply.outer(distances, np.eye(ndim, dtype=int)).reshape(-1, ndim)
    windows = [padded[..., *map(slice, corner, corner + model.shape)] for corner in corners]
    return jnp.stack(windows).reshape(len(distances), ndim, *x.shape)


def _smoothed(model: Model, x: Array) -> Array:
    padded = _padded(model, x, 1)
    for axis, n in enumerate(x.shape):
        before, middle, after = (lax.slice_in_dim(padded, i, i + n, axis=axis) for i in range(3))
        padded = (before + after + middle) / 3
    return padded


def _layer(weights: Array, inputs: Array, bias: Array | None = None) -> Array:
    """A linear map at each sample, of the first axis of `inputs`."""
    flat = contract(weights, inputs.reshape(len(inputs), -1))
    return (flat if bias is None else flat + bias[:, None]).reshape(-1, *inputs.shape[1:])


def _in_context(
    model: Model, weights: dict[str, Array], drive: Array, v: Array, last: Array, now: Situation
) -> tuple[Array, Array, Array]:
    """The units after the layers, `v` pulled to its neighbours, and a shift of its threshold.

    A sample is compared with zero, with its last output and with its neighbours. The differences
    are seen on a logarithmic scale that ends at the warmth, so a fine one matters in a cold run.
    All axes share their weights, so that these suit any number of dimensions.
    """
    neighbours = _neighbours(model, v, _distances(len(weights["layers"])))
    at_sample = jnp.broadcast_to(jnp.stack([v * 0, last])[:, None], (2, *neighbours.shape[1:]))
    moves = jnp.concatenate([at_sample, neighbours]) - v[None, None]
    sizes = jnp.log1p(power(moves) * (4 / now.warmth**2)) / 2 - 0.5
    units = _rectified(drive + _layer(weights["differences"], _over_axes(sizes)))
    for depth, (layer, bias) in enumerate(zip(weights["layers"], weights["biases"], strict=True)):
        sides = _over_axes(_neighbours(model, units, [3**depth, -(3**depth)]))
        seen = jnp.concatenate([units, *sides])
        units += _rectified(_layer(layer, seen, contract(bias, now.overall)))

    of_units, of_run, of_size = jnp.split(weights["pulls"], [len(units), len(units) + _OVERALL], 1)
    pulls = _layer(of_units, units, contract(of_run, now.overall))
    shares = jnp.tanh(pulls[:, None] + of_size.reshape(-1, *(1,) * (1 + v.ndim)) * sizes) / 3
    return units, v + sum(_over_axes(times(moves, shares))[1:]), pulls[0]


def _over_axes(x: Array) -> Array:
    """The mean over the second axis. It is short, and a sum of slices fuses better."""
    return sum((x[:, axis] for axis in range(1, x.shape[1])), x[:, 0]) / x.shape[1]


def denoised(
    model: Model,
    weights: dict[str, Array],
    views: list[Array],
    memory: tuple[Array, ...],
    now: Situation,
) -> tuple[Array, tuple[Array, ...]]:
    """The output and the new memory, from the iterate, the last output and the filtered views.

    Unless the signal is non-negative, the network sees every view along the sample's own sign or
    phase. So the output turns with the input, as the magnitudes cannot see such a turn.
    """
    v = views[0]
    sign = jnp.ones_like(v)
    sign = sign if model.nonnegative else times(v, lax.rsqrt(power(v) + 0.02 * now.warmth**2))
    turned = [(view * sign.conj()).real for view in views]
    layer = jnp.column_stack([weights["local"], contract(weights["overall"], now.overall)])
    # A large grid has room for a far higher peak than any in training, which would feed on itself.
    highest = _HIGHEST * jnp.sqrt(samples(model) / model.entries) if model.sparsity else jnp.inf
    seen = [jnp.clip(view, -highest, highest) for view in turned]
    drive = _layer(layer, jnp.stack([*seen, *memory, jnp.ones_like(memory[0])]))
    excess, kept = turned[0] / now.warmth - now.threshold, v
    if "layers" in weights:
        units, kept, shift = _in_context(model, weights, drive, v, views[1], now)
        excess += shift
    else:
        units = _rectified(drive)
    along, gain, pull, *remembered = _layer(weights["output"], units)

    x = times(model.constrain(kept), 0.5 + 0.5 * excess * lax.rsqrt(excess * excess + 0.1))
    x += times(times(sign, along) + times(v, gain / 2) + times(views[2], pull / 2), now.warmth**2)
    local, shared = (jnp.clip(part, -4, 4) for part in remembered)
    x = x if model.mask is None else jnp.where(model.mask, x, 0)
    return x, (local, _smoothed(model, shared))
