"""The solver for crystals: smooth dynamics around a small network that recognises atoms."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._core.arrays import nonzero, root, select
from jaxphase._model import Model, Signal
from jaxphase.operators._dft import Spectrum, Transform
from jaxphase.solvers import Solver

# A run that roams matches the magnitudes to about 0.73, and one that has locked on to 0.92.
_LOCKED_MATCH = 0.85
_LEAST_DECAY = 3.0


class Shaped(NamedTuple):
    """What is fixed for a run, for each frequency."""

    # The magnitudes, with the atoms' own fall-off replaced by a learned one.
    target: Array
    # The magnitudes over their fall-off, less their weighted mean, and those weights.
    contrast: Array
    weight: Array
    falloff: Array
    mixing: Array
    has_atoms: Array


class State(NamedTuple):
    shaped: Shaped
    y: Spectrum
    previous: Spectrum
    atoms: Array
    match: Array
    best: Spectrum
    best_match: Array


def _smoothed(x: Array) -> Array:
    wrapped = jnp.pad(x, 1, "wrap")
    rows = wrapped[:-2] + wrapped[2:] + 2 * wrapped[1:-1]
    return (rows[:, :-2] + rows[:, 2:] + 2 * rows[:, 1:-1]) / 16


def _squared_frequencies(model: Model) -> Array:
    assert isinstance(model.transform, Transform)
    axes = np.meshgrid(*map(np.fft.fftfreq, model.transform.grid), indexing="ij")
    return model.transform.arrange(jnp.asarray(sum(f * f for f in axes), model.scale.dtype))


def _mean(weight: Array, values: Array) -> Array:
    return jnp.sum(weight * values) / nonzero(jnp.sum(weight))


def _decay(model: Model, q2: Array) -> Array:
    """Wilson's fit: the rate at which the mean intensity falls with the squared frequency."""
    weight, intensity = jnp.where((q2 > 0) & (q2 < 0.25), model.weight, 0), model.amplitude**2
    centred = q2 - _mean(weight, q2)
    logs = jnp.log(intensity + 1e-3 * _mean(weight, intensity) + 1e-30)
    return jnp.clip(-_mean(weight, centred * logs) / nonzero(_mean(weight, centred**2)), 0, 40)


def has_atoms(model: Model) -> Array:
    """Whether the magnitudes fall off as those of peaks wider than a sample do."""
    return _decay(model, _squared_frequencies(model)) > _LEAST_DECAY


class AtomFinder(Solver):
    """RRR's relaxed step, with every part of it learned, for a density of like, positive peaks.

    In place of keeping the largest pixels, a network weighs each against its neighbourhood. How
    far to reflect, and what to remember, depend on the frequency and on the magnitude there.
    """

    # The network: from the pixels' and the whole image's features to its hidden units, and on.
    local: ArrayLike
    overall: ArrayLike
    output: ArrayLike
    # From a frequency's features to the learned fall-off, and to the weights of the step.
    taper: ArrayLike
    mixing: ArrayLike
    warming: ArrayLike

    def _weights(self, model: Model, *names: str) -> list[Array]:
        return [jnp.asarray(getattr(self, name), model.scale.dtype) for name in names]

    def _shaped(self, model: Model) -> Shaped:
        taper, mixing = self._weights(model, "taper", "mixing")
        q2 = _squared_frequencies(model)
        decay = _decay(model, q2)
        falloff = jnp.exp(-decay / 2 * q2)
        # The zero frequency would outweigh all the others, and says nothing of positions.
        measured = jnp.where(q2 > 0, model.weight, 0)
        weight = measured * jnp.exp(-((q2 / 0.2) ** 2))
        flat = model.amplitude / falloff
        flat = jnp.minimum(flat * lax.rsqrt(_mean(weight, flat**2) + 1e-30), 4)
        u, size = 4 * q2, jnp.tanh(flat - 1)
        features = jnp.stack([jnp.ones_like(u), u, u * u, size, size * u, size * size])
        target = flat * jnp.exp(jnp.tensordot(taper, features, 1))
        target *= lax.rsqrt(_mean(measured, target**2) + 1e-30)
        contrast = flat - _mean(weight, flat)
        contrast *= lax.rsqrt(_mean(weight, contrast**2) + 1e-30)
        weight /= nonzero(jnp.sum(weight))
        return Shaped(
            target,
            contrast,
            weight,
            falloff,
            jnp.tensordot(mixing, features, 1),
            decay > _LEAST_DECAY,
        )

    def init(self, model: Model, start: Signal, key: Array) -> State:
        shaped, none = self._shaped(model), jnp.zeros_like(model.scale)
        y = start.spectrum * (shaped.target * lax.rsqrt(start.spectrum.power + 1e-12))
        return State(shaped, y, y, jnp.zeros_like(start.box), none, y, none - 1)

    def _atoms(self, model: Model, state: State) -> Array:
        local, overall, output = self._weights(model, "local", "overall", "output")
        y = model.transform.inverse(state.y)
        energy = jnp.sum(y * y) + 1e-12
        v = y * (lax.rsqrt(energy) * math.sqrt(y.size) / 2)
        near = _smoothed(v)
        crowding = math.log(10 * (model.sparsity or 1) / y.size)
        whole = jnp.stack(
            [jnp.ones_like(energy), energy * 0 + crowding, jnp.log(energy), state.match]
        )
        biases, features = overall @ whole, (v, near, _smoothed(near), state.atoms)
        x = jnp.zeros_like(v)
        for unit in range(len(biases)):
            drive = sum((local[unit, i] * own for i, own in enumerate(features)), biases[unit])
            gate = 1 + drive * lax.rsqrt(drive * drive + 0.1)
            x += gate * (output[unit, 0] * drive + output[unit, 1])
        return x * (lax.rsqrt(jnp.mean(x * x) + 1e-12) / 2)

    def step(self, model: Model, state: State, k: Array) -> State:
        shaped, y, (warming,) = state.shaped, state.y, self._weights(model, "warming")
        atoms = self._atoms(model, state)
        x = model.transform.forward(atoms * (2 / math.sqrt(atoms.size)))
        size = root(x.power) * lax.rsqrt(shaped.falloff)
        size -= jnp.sum(shaped.weight * size)
        match = jnp.sum(shaped.weight * size * shaped.contrast)
        match *= lax.rsqrt(jnp.sum(shaped.weight * size * size) + 1e-12)

        echo, softness, memory, relaxation, pull, momentum = (
            shaped.mixing[i] + warming[i] * state.match for i in range(6)
        )
        p = x - y * echo
        z = p * (shaped.target * lax.rsqrt(p.power + softness * softness + 1e-4))
        new = y * memory + x * relaxation + z * pull + (y - state.previous) * momentum
        new *= jnp.where(_squared_frequencies(model) > 0, jnp.minimum(model.weight, 1), 0)
        best = select(match > state.best_match, (x, match), (state.best, state.best_match))
        return State(shaped, new, y, atoms, match, *best)

    def estimate(self, model: Model, state: State, k: Array) -> Array:
        return model.project(Signal(state.atoms, state.best)).box

    def progress(self, model: Model, before: State, after: State, k: Array) -> Array:
        ends = (after.match > _LOCKED_MATCH) | ~after.shaped.has_atoms
        return jnp.where(ends, 0, jnp.full_like(model.scale, jnp.inf))
