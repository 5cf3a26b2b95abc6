"""The solver for spikes between the samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxphase._problem import trains
from jaxphase._problem.model import Model, Signal
from jaxphase._problem.trains import Train
from jaxphase._util.arrays import nonzero, power, root, select, times
from jaxphase._util.pytree import static
from jaxphase.solvers._base import Solver

_EVENNESS = 0.7
# RRR's step, and a leak that keeps the iterate bounded where no train fits exactly.
_BETA, _LEAK = 0.6, 0.03


class _State(NamedTuple):
    spectrum: Array
    weights: Array
    evenness: Array
    best: Train
    best_misfit: Array


def even_weights(model: Model) -> Array:
    """Evenly, as far as the transfer function and the noise allow."""
    weights = (model.weight > 0).astype(model.scale.dtype)
    if model.emphasis is not None:
        weights *= model.emphasis[0] / (model.emphasis[0] + 1e-3)
    return weights if model.noise is None else weights * model.noise.trust(0.05)


class PeakRRR(Solver):
    """RRR between the magnitudes and trains of spikes, whose projection is to pick the peaks.

    Half of the runs guess that the spikes are of like size, which is much faster when they are.
    """

    alike: bool = static(False)

    def init(self, model: Model, start: Signal, key: Array) -> _State:
        dtype, count = model.scale.dtype, model.sparsity or 1
        spectrum = lax.complex(start.spectrum.re, start.spectrum.im)
        spectrum = times(spectrum, model.amplitude / nonzero(jnp.abs(spectrum)))
        evenness = (jax.random.key_data(key)[0] % 2).astype(dtype) * _EVENNESS
        train = Train(
            jnp.zeros((count, len(model.shape)), dtype), jnp.zeros(count, start.box.dtype)
        )
        unknown = jnp.full_like(model.scale, jnp.inf)
        return _State(
            spectrum,
            even_weights(model),
            evenness * 0 + 1 if self.alike else evenness,
            train,
            unknown,
        )

    def step(self, model: Model, state: _State, k: Array) -> _State:
        train = trains.peaks(model, state.spectrum, state.weights, model.sparsity or 1)
        train = train._replace(amplitudes=trains.evened(train.amplitudes, state.evenness))
        sparse = trains.spectrum_of(model, train)
        reflected = 2 * sparse - state.spectrum
        projected = times(reflected, model.amplitude * lax.rsqrt(power(reflected) + 1e-12))
        spectrum = (
            state.spectrum + _BETA * (projected - sparse) + _LEAK * (projected - state.spectrum)
        )
        size, weights = root(power(sparse)), state.weights * model.weight
        # Peaks of a wandering iterate have the wrong scale, which the fit will mend.
        misfit = -jnp.sum(weights * size * model.amplitude) * lax.rsqrt(
            jnp.sum(weights * size**2) + 1e-12
        )
        best = select(misfit < state.best_misfit, (train, misfit), (state.best, state.best_misfit))
        return _State(spectrum, state.weights, state.evenness, *best)
