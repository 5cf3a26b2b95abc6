"""`LearnedDynamics`: its weights, its state and its step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._core.arrays import as_count, power, times
from jaxphase._core.linalg import contract
from jaxphase._core.pytree import Schedule, at_step, schedule, static, trainable
from jaxphase._model import Model, Signal
from jaxphase.operators._dft import Spectrum
from jaxphase.solvers._base import Dynamics, never
from jaxphase.solvers._dynamics import network, spectral

# The newest output's share of the running average.
_AVERAGING = 0.3
# Nothing restrains a faint frequency but this, and short runs are too short to teach it.
_LONGEST_MEMORY = 0.97
_LARGEST = 1e6


class State(NamedTuple):
    y: Signal
    move: Spectrum
    x: Signal
    memory: tuple[Array, ...]
    average: Spectrum
    # The correlation of the output's magnitudes with the data's.
    match: Array
    # How far, lately, the output has been from its average, as a share of its power.
    unrest: Array


class LearnedDynamics(Dynamics):
    """A small network as the prior, a soft projection, and a joint for each frequency.

    Give it to `learn`. With `c` the magnitudes, and all products taken frequency by frequency::

        x  = threshold(y) + network(y)
        p  = x - echo y
        z  = c p / sqrt(|p|^2 + softness^2)
        y' = memory y + relaxation x + pull z + momentum (y - y_before)

    Training adds to each of the six weights a function of the frequency's size, of its magnitude
    and of how well the run fits. No weight depends on the step or on the grid, so it trains on
    small problems and short runs, and runs on large and long ones. Untrained, the network is
    silent, and this is a smooth and leaky RRR (Elser, Lan and Bendory, 2018).

    A run stops once it has locked on: its output matches the magnitudes, and holds still. The
    estimate is then near a solution, and `solve(problem, solver, search=True)` polishes it.

    Args:
        units: the network's width.
        filters: how many views of the iterate, through learned radial filters, the network gets.
            Each costs a transform a step.
        density: the threshold keeps about this many times the problem's `sparsity`; or, if it has
            none, this share of the support.
        whitening: how much of the magnitudes' fall-off is divided out first, from 0 to 1.
        lock: the correlation of magnitudes above which a run may stop.
        still: the share of the output's power that may yet be moving then.
        weights: the arrays that training has found; by default the untrained ones.

    >>> import jaxphase as jp
    >>> x = jp.signals.sparse(0, 128, 8)
    >>> problem = jp.problem(amplitude=jp.signals.measure(x), support=64, sparsity=8)
    >>> bool(jp.solve(problem, jp.LearnedDynamics(), search=True).solved)
    True
    """

    locks_on = True

    units: int = static(12)
    filters: int = static(2)
    echo: Schedule = schedule(0.4)
    softness: Schedule = schedule(0.2, nonnegative=True)
    memory: Schedule = schedule(0.9)
    relaxation: Schedule = schedule(-0.7)
    pull: Schedule = schedule(0.8)
    momentum: Schedule = schedule(0.0)
    density: Schedule = schedule(1.0, nonnegative=True)
    whitening: Schedule = schedule(0.0)
    lock: float = static(0.8)
    still: float = static(0.01)
    weights: dict[str, Any] | None = trainable(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["units"] = as_count("units", self.units)
        vars(self)["filters"] = as_count("filters", self.filters)
        first = network.first_weights(self.units, self.filters)
        first |= spectral.first_weights(self.filters)
        first["warming"] = np.zeros((len(spectral.JOINT), 2))
        if self.weights is None:
            vars(self)["weights"] = {name: own.astype(np.float32) for name, own in first.items()}
        elif _shapes(self.weights) != _shapes(first):
            raise ValueError(
                "these weights are for other units or filters; pass weights=None to begin anew."
            )

    def __repr__(self) -> str:
        size = sum(np.size(own) for own in (self.weights or {}).values())
        return f"{super().__repr__().partition('weights=')[0]}weights=<{size} values>)"

    def _weights(self, model: Model) -> dict[str, Array]:
        return {k: jnp.asarray(own, model.scale.dtype) for k, own in (self.weights or {}).items()}

    def precomputed(self, model: Model) -> spectral.Spectral:
        whitening = at_step(self.whitening, 0, model.scale)
        return spectral.spectral(model, self._weights(model), whitening)

    def _fixed(self, model: Model) -> spectral.Spectral:
        return self.precomputed(model) if model.precomputed is None else model.precomputed

    def init(self, model: Model, start: Signal, key: Array) -> State:
        fixed, zero = self._fixed(model), jnp.zeros_like(model.scale)
        gain = fixed.target * fixed.trust * lax.rsqrt(start.spectrum.power + 1e-20)
        y = model.with_spectrum(start, start.spectrum * gain)
        memory = (jnp.zeros(model.shape, zero.dtype),) * network.MEMORY
        return State(y, y.spectrum * 0, y * 0, memory, y.spectrum, zero + 0.5, zero + 1)

    def _output(self, model: Model, state: State, k: Array) -> tuple[Signal, tuple[Array, ...]]:
        """The network's signal, on the scale of the target, and the new memory."""
        fixed, y, samples = self._fixed(model), state.y, network.samples(model)
        inside = y.box if model.mask is None else jnp.where(model.mask, y.box, 0)
        energy = jnp.sum(power(inside)) + 1e-12
        unit, shrink = jnp.sqrt(samples), lax.rsqrt(energy)
        views = [times(inside, unit * shrink), times(state.x.box, unit)]
        for of_iterate, of_output in fixed.views:
            filtered = y.spectrum * (of_iterate * shrink) + state.x.spectrum * of_output
            views.append(times(model.transform.inverse(filtered), unit))
        threshold = network.level(model, at_step(self.density, k, model.scale))
        facts = jnp.maximum(threshold, 0) - 1, jnp.log(energy), 1 - fixed.coverage
        overall = jnp.stack([jnp.ones_like(energy), *facts, *_fit(state)])
        box, memory = network.denoised(
            model, self._weights(model), views, state.memory, overall, threshold
        )
        x = model.lift(box)
        found = jnp.sum(fixed.weight * x.spectrum.power / fixed.envelope**2)
        return x * lax.rsqrt(found + 1e-12), memory

    def step(self, model: Model, state: State, k: Array) -> State:
        fixed, y = self._fixed(model), state.y.spectrum
        x, remembered = self._output(model, state, k)
        sizes = jnp.sqrt(x.spectrum.power + 1e-12) / fixed.envelope
        spread = jnp.maximum(1 - jnp.sum(fixed.weight * sizes) ** 2, 1e-4)
        match = jnp.sum(fixed.weight * sizes * fixed.contrast) * lax.rsqrt(spread)

        warmed = contract(self._weights(model)["warming"], jnp.stack(_fit(state)))
        echo, softness, memory, relaxation, pull, momentum = (
            at_step(getattr(self, name), k, model.scale) + warmed[i]
            for i, name in enumerate(spectral.JOINT)
        )
        changes, trust = fixed.joint, fixed.trust
        p = x.spectrum - y * (echo + changes[0])
        blur = ((softness + changes[1]) ** 2 + 1e-4) * fixed.envelope**2
        z = p * (fixed.target * lax.rsqrt(p.power + blur))
        # What the data do not speak for follows the network.
        new = (
            y * jnp.minimum(memory * trust + 0.3 * (1 - trust) + changes[2], _LONGEST_MEMORY)
            + x.spectrum * (relaxation * trust + 0.7 * (1 - trust) + changes[3])
            + z * (pull * trust + changes[4])
            + state.move * (momentum * trust + changes[5])
        )
        # Whatever the weights, the iterate stays finite.
        new = Spectrum(*(jnp.clip(part, -_LARGEST, _LARGEST) for part in (new.re, new.im)))

        drift = x.spectrum - state.average
        unrest = jnp.sum(fixed.weight * drift.power / fixed.envelope**2)
        unrest = state.unrest + 0.5 * (lax.stop_gradient(unrest) - state.unrest)
        average = state.average + drift * _AVERAGING
        return State(model.with_spectrum(x, new), new - y, x, remembered, average, match, unrest)

    def output(self, model: Model, state: State, k: Array) -> Array:
        return model.with_spectrum(state.x, state.x.spectrum * self._fixed(model).restoring).box

    def estimate(self, model: Model, state: State, k: Array) -> Array:
        average = Signal(state.x.box, state.average * self._fixed(model).restoring)
        return model.constrain(model.project(average).box)

    def progress(self, model: Model, before: State, after: State, k: Array) -> Array:
        locked = (after.match > self.lock) & (after.unrest < self.still)
        return jnp.where(locked, 0, never(model))


def _fit(state: State) -> tuple[Array, Array]:
    """How well a run fits: on an even scale, and on one that tells close fits apart."""
    return 2 * state.match - 1.4, 1 / (1 + 20 * jnp.abs(1 - state.match))


def _shapes(weights: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(own) for name, own in weights.items()}
