"""`LearnedDynamics`: its weights, its state and its step."""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend.dft import Spectrum
from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import as_count, power, times
from jaxphase._util.numerics import contract
from jaxphase._util.pytree import Schedule, at_step, schedule, static, trainable
from jaxphase.solvers._base import Dynamics, never, require_fourier
from jaxphase.solvers._dynamics import network, spectral

# The newest output's share of the running average.
_AVERAGING = 0.3
# Nothing restrains a faint frequency but this, and short runs are too short to teach it.
_LONGEST_MEMORY = 0.97
_LARGEST = 1e6
# A run with this relative squared misfit, or more, is fully warm.
_WARM_MISFIT, _LEAST_HEAT = 0.15, 1e-8


class DynamicsState(NamedTuple):
    y: Signal
    move: Spectrum
    x: Signal
    # The last output and the network's memory, with a row for each grid that it runs on.
    last: Array
    memory: tuple[Array, ...]
    average: Spectrum
    # The correlation of the output's magnitudes with the data's.
    match: Array
    # Their squared misfit, from 0 to 1.
    heat: Array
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

    A run cools as its misfit falls: the threshold, the softness and the learned corrections shrink,
    so it roams at whatever scale it is still wrong. It stops once it has locked on: its output
    matches the magnitudes, and holds still. `solve(problem, solver, search=True)` then polishes it.

    Args:
        units: the network's width.
        filters: how many views of the iterate, through learned radial filters, the network gets.
            Each costs a transform a step.
        density: the threshold keeps about this many times the problem's `sparsity`; or, if it has
            none, this share of the support.
        whitening: how much of the magnitudes' fall-off is divided out first, from 0 to 1. The
            fall-off is then learned too. It suits atoms; with None, the data stay as they are.
        lock: the correlation of magnitudes above which a run may stop.
        still: the share of the output's power that may yet be moving then, in a warm run.
        weights: the arrays that training has found; by default the untrained ones.
        layers: how many convolutions relate a sample to its neighbours. They reach 1, 3, 9 and so
            on samples along each axis. With none, a step is much cheaper.
        cooling: the power of the misfit by which a run cools. 0 suits data that are never fitted
            exactly, as with `whitening`.
        staggered: run the network halfway between the samples as well. It adds to the cost of a
            step, and saves far more for peaks that are as narrow as a sample and lie off the grid.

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
    whitening: Schedule | None = schedule(None)
    lock: float = static(0.8)
    still: float = static(0.005)
    weights: dict[str, Any] | None = trainable(None)
    layers: int = static(2)
    cooling: Schedule = schedule(0.5, nonnegative=True)
    staggered: bool = static(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["units"] = as_count("units", self.units)
        vars(self)["filters"] = as_count("filters", self.filters)
        vars(self)["layers"] = as_count("layers", self.layers, 0)
        first = network.first_weights(self.units, self.filters, self.layers)
        first |= spectral.first_weights(self.filters)
        first["warming"] = np.zeros((len(spectral.JOINT), 3))
        if self.weights is None:
            vars(self)["weights"] = {
                name: array.astype(np.float32) for name, array in first.items()
            }
        elif _shapes(self.weights) != _shapes(first):
            raise ValueError(
                "these weights are for other units, filters or layers; pass weights=None to "
                "begin anew."
            )

    def __repr__(self) -> str:
        size = sum(np.size(array) for array in (self.weights or {}).values())
        return re.sub(r"weights=\{.*\}", f"weights=<{size} values>", super().__repr__(), flags=re.S)

    def _weights(self, model: Model) -> dict[str, Array]:
        return {
            k: jnp.asarray(array, model.scale.dtype) for k, array in (self.weights or {}).items()
        }

    def can_be_exact(self) -> bool:
        return self.whitening is None

    def precomputed(self, model: Model) -> spectral.Spectral:
        if self.staggered:
            require_fourier(self, model)
        whitening = None if self.whitening is None else at_step(self.whitening, 0, model.scale)
        return spectral.spectral(model, self._weights(model), whitening, self.staggered)

    def _fixed(self, model: Model) -> spectral.Spectral:
        return self.precomputed(model) if model.precomputed is None else model.precomputed

    def init(self, model: Model, start: Signal, key: Array) -> DynamicsState:
        fixed, zero = self._fixed(model), jnp.zeros_like(model.scale)
        gain = fixed.target * fixed.trust * lax.rsqrt(start.spectrum.power + 1e-20)
        y = model.with_spectrum(start, start.spectrum * gain)
        last = jnp.zeros((1 + self.staggered, *model.shape), y.box.dtype)
        memory = (jnp.zeros(last.shape, zero.dtype),) * network.MEMORY
        one = zero + 1
        return DynamicsState(y, y.spectrum * 0, y * 0, last, memory, y.spectrum, one / 2, one, one)

    def _warmth(self, model: Model, state: DynamicsState, k: Array) -> Array:
        return jnp.exp(at_step(self.cooling, k, model.scale) / 2 * jnp.log(state.heat))

    def _output(
        self, model: Model, state: DynamicsState, k: Array, warmth: Array
    ) -> tuple[Signal, Array, tuple[Array, ...]]:
        """The network's signal, on the scale of the target; that on each grid; the new memory."""
        fixed, y, samples = self._fixed(model), state.y, network.samples(model)
        inside = y.box if model.mask is None else jnp.where(model.mask, y.box, 0)
        energy = jnp.sum(power(inside)) + 1e-12
        unit, shrink = jnp.sqrt(samples), lax.rsqrt(energy)
        threshold = network.level(model, at_step(self.density, k, model.scale))
        facts = jnp.maximum(threshold, 0) - 1, jnp.log(energy), 1 - fixed.coverage
        overall = jnp.stack([jnp.ones_like(energy), *facts, *_fit(state)])
        now = network.Situation(overall, threshold, warmth)
        filtered = [y.spectrum * (a * shrink) + state.x.spectrum * b for a, b in fixed.views]

        def on_grid(row: int, iterate: Array, spectra: list[Spectrum]) -> Any:
            seen = times(iterate, shrink), state.last[row], *map(model.transform.inverse, spectra)
            memory = tuple(rows[row] for rows in state.memory)
            views = [times(view, unit) for view in seen]
            return network.denoised(model, self._weights(model), views, memory, now)

        outputs = [on_grid(0, inside, filtered)]
        x = model.lift(outputs[0][0])
        if (half := fixed.half_step) is not None:
            iterate, *filtered = (
                spectral.turned(spectrum, half) for spectrum in (y.spectrum, *filtered)
            )
            outputs.append(on_grid(1, model.transform.inverse(iterate), filtered))
            # What one grid folds back from beyond its band, the other folds with the opposite sign.
            between = spectral.turned(model.transform.forward(outputs[1][0]), half, back=True)
            x = Signal(x.box, (x.spectrum + between) * 0.5)
        boxes, memory = jax.tree.map(lambda *rows: jnp.stack(rows), *outputs)
        scale = lax.rsqrt(jnp.sum(fixed.weight * x.spectrum.power / fixed.envelope**2) + 1e-12)
        return x * scale, times(boxes, scale), memory

    def step(self, model: Model, state: DynamicsState, k: Array) -> DynamicsState:
        fixed, y, warmth = self._fixed(model), state.y.spectrum, self._warmth(model, state, k)
        x, last, remembered = self._output(model, state, k, warmth)
        sizes = jnp.sqrt(x.spectrum.power + 1e-12) / fixed.envelope
        spread = jnp.maximum(1 - jnp.sum(fixed.weight * sizes) ** 2, 1e-4)
        match = jnp.sum(fixed.weight * sizes * fixed.contrast) * lax.rsqrt(spread)
        misfit = jnp.sum(fixed.weight * (sizes - fixed.sizes) ** 2)
        heat = jnp.minimum(misfit / _WARM_MISFIT + _LEAST_HEAT, 1)

        warmed = contract(self._weights(model)["warming"], jnp.stack(_fit(state)))
        echo, softness, memory, relaxation, pull, momentum = (
            at_step(getattr(self, name), k, model.scale) + warmed[i]
            for i, name in enumerate(spectral.JOINT)
        )
        changes, trust = fixed.joint * warmth, fixed.trust
        p = x.spectrum - y * (echo + changes[0])
        blur = ((softness + changes[1]) ** 2 + 1e-4) * (warmth * fixed.envelope) ** 2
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
        iterate = model.with_spectrum(x, new)
        return DynamicsState(iterate, new - y, x, last, remembered, average, match, heat, unrest)

    def output(self, model: Model, state: DynamicsState, k: Array) -> Array:
        return model.with_spectrum(state.x, state.x.spectrum * self._fixed(model).restoring).box

    def estimate(self, model: Model, state: DynamicsState, k: Array) -> Array:
        average = Signal(state.x.box, state.average * self._fixed(model).restoring)
        return model.constrain(model.project(average).box)

    def progress(
        self, model: Model, before: DynamicsState, after: DynamicsState, k: Array
    ) -> Array:
        is_still = after.unrest < self.still * self._warmth(model, after, k) ** 2
        return jnp.where((after.match > self.lock) & is_still, 0, never(model))


def _fit(state: DynamicsState) -> tuple[Array, Array, Array]:
    """How well a run fits: on an even scale, and on two that tell close fits apart."""
    return 2 * state.match - 1.4, 1 / (1 + 20 * jnp.abs(1 - state.match)), jnp.log(state.heat) / 8


def _shapes(weights: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(array) for name, array in weights.items()}
