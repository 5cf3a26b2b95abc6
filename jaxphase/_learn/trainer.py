"""One training run's fixed parts: what is differentiated, and how it is validated."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jaxphase._core.arrays import take
from jaxphase._core.pytree import map_schedules
from jaxphase._learn import objective as losses
from jaxphase._learn import smoothed, updates
from jaxphase._learn.batches import evaluate
from jaxphase._learn.evolution import next_generation
from jaxphase._learn.examples import Example
from jaxphase._learn.objective import Objective
from jaxphase._learn.parameters import Coordinates, make_basis
from jaxphase._learn.settings import Settings
from jaxphase._learn.state import State
from jaxphase.solvers import Solver

# With fewer successes than this in a validation, their number is luck, and the loss decides.
_FEWEST_SUCCESSES = 8
_FEW_SCHEDULES = 3
# A whole run's loss that has lost this share of its lead over failure shows a collapse.
_COLLAPSE = 0.5
_SLOWING = 0.7


class Trainer:
    """It moves a `State` on, and keeps the best solver in it."""

    def __init__(
        self,
        solver: Solver,
        settings: Settings,
        optimizer: optax.GradientTransformation,
        held_out: list[Example],
        mesh: Mesh | None,
    ) -> None:
        self._settings, self._held_out, self._mesh = settings, held_out, mesh
        self._apply = jax.jit(functools.partial(_apply, optimizer))
        self._length = settings.steps if settings.per_step else solver.trained_steps
        is_smoothed = settings.gradient == "smoothed"
        basis = make_basis(
            settings.steps,
            settings.per_step,
            single_steps=settings.gradient != "evolution",
            dtype=held_out[0].problem.amplitude.dtype,
            flattens=is_smoothed,
            # Oscillations are all the freedom that a plain solver has, but noise to a rich one.
            waves=is_smoothed and len(settings.names) <= _FEW_SCHEDULES,
        )
        self.coordinates = Coordinates(
            solver.with_schedules(settings.steps),
            basis,
            settings.names,
            settings.per_step,
            is_smoothed,
        )

    def _objective(self, start: Solver, steps: int, restarts: int) -> Objective:
        own = self._settings
        typed = map_schedules(lambda _, a, __: np.asarray(a, self.coordinates.basis.dtype), start)
        coordinates = self.coordinates.replace(start=typed)
        runs = steps, restarts, own.loss, own.labelled, own.roaming, own.hints
        return Objective(coordinates, own.temperature, *runs)

    def measure(
        self, start: Solver, offsets: Any, batches: list[Example] | None = None
    ) -> tuple[float, float]:
        """The loss, and the share of restarts that succeed (NaN with no true signals)."""
        own = self._settings
        objective = self._objective(start, own.whole_steps or own.steps, own.validation_runs)
        method = smoothed.whole_runs if own.whole_steps else losses.validated
        parts = [
            evaluate(method, objective, offsets, batch, self._mesh)
            for batch in batches or self._held_out
        ]
        values, shares = (np.concatenate(part) for part in zip(*parts, strict=True))
        known = shares[np.isfinite(shares)]
        loss = float(np.nan_to_num(values.mean(), nan=np.inf, posinf=np.inf))
        return loss, float(known.mean()) if known.size else np.nan

    def validate(self, state: State) -> None:
        """Keep the solver if it is the best so far, and go back to that one after a collapse."""
        loss, success = self.measure(state.start, state.offsets)
        if self._is_better(state, loss, success):
            best = self.coordinates.replace(start=state.start).solver(state.offsets)
            state.best, state.anchor = best.with_length(self._length), state.offsets
        elif self._settings.gradient == "smoothed" and self._has_collapsed(state, loss, success):
            state.offsets, state.pace = state.anchor, _SLOWING * state.pace
        state.record(loss, success)

    @property
    def _validation_runs(self) -> int:
        return sum(len(batch.key) for batch in self._held_out) * self._settings.validation_runs

    def _is_better(self, state: State, loss: float, success: float) -> bool:
        """By success, unless there is none to count, or the loss already is a smooth count."""
        if self._settings.loss is not None or np.isnan(state.success).any():
            return loss < min(state.validation)
        if self._settings.whole_steps:
            return loss < min(state.validation) and success >= state.success[0]
        enough = _FEWEST_SUCCESSES / self._validation_runs

        def rank(success: float, loss: float) -> tuple[bool, float, float]:
            return success >= state.success[0], success * (success >= enough), -loss

        return rank(success, loss) > max(map(rank, state.success, state.validation))

    def _has_collapsed(self, state: State, loss: float, success: float) -> bool:
        """Whether training has strayed into chaos, from which no gradient leads back."""
        if self._settings.whole_steps:
            return 1 - loss < _COLLAPSE * (1 - min(state.validation))
        most = max(state.success)
        return success < _COLLAPSE * most and most * self._validation_runs > 10 * _FEWEST_SUCCESSES

    def update(self, state: State, sampler: int, batch: Example) -> None:
        """Move `state` on by one batch from this sampler."""
        own = self._settings
        objective = self._objective(state.start, own.steps, own.runs[sampler])
        offsets, now = np.asarray(state.offsets), None
        if own.gradient == "smoothed":
            help_ = state.help[sampler] * own.hints
            now = smoothed.conditions(len(state.loss) + 1, own.updates, help_, offsets.dtype)
            batch = take(batch, slice(own.problems[sampler]))
            runs = evaluate(smoothed.backpropagated, objective, (offsets, now), batch, self._mesh)
            labelled = batch.truth.reshape(len(batch.key), -1).any(1)
            labelled |= not labelled.any()
            values, overlaps, gradients = (
                part[labelled].reshape(-1, *part.shape[2:]) for part in runs
            )
            values, gradient = np.nan_to_num(values, nan=1), smoothed.clipped_mean(gradients)
            aims = smoothed.aims_of(state.start)
            state.help[sampler] = smoothed.adjusted(aims, help_, overlaps)
        else:
            method = losses.evolved if own.gradient == "evolution" else losses.backpropagated
            values, gradients = evaluate(method, objective, offsets, batch, self._mesh)
            gradient = np.where(np.isfinite(gradients), gradients, 0).mean(0)
        moved, state.optimizer = self._apply(
            offsets, state.optimizer, values.mean(), gradient, (objective, now, batch)
        )
        moved = np.asarray(moved)
        state.offsets = moved if state.pace == 1 else offsets + state.pace * (moved - offsets)
        state.loss.append(float(values.mean()))
        state.gradient_norm.append(float(np.linalg.norm(gradient)))

    def evolve(self, state: State, batches: list[Example]) -> None:
        """Move `state` on by one generation. The first sets out from the best solver so far."""
        state.offsets, state.covariance = next_generation(
            np.asarray(state.offsets if state.generation else state.anchor),
            state.covariance,
            self.coordinates.constants,
            lambda offsets: self.measure(state.start, offsets, batches)[0],
            np.random.default_rng(batches[0].key[0]),
        )
        state.generation += 1


def _apply(
    optimizer: optax.GradientTransformation,
    offsets: Array,
    leaves: list[Array],
    value: Array,
    gradient: Array,
    context: tuple[Objective, Array | None, Example],
) -> tuple[Array, list[Array]]:
    objective, now, batch = context

    def loss(offsets: Array) -> Array:
        if now is not None:
            return smoothed.mean_loss(objective, offsets, now, batch)
        return jnp.mean(jax.vmap(objective.value, (None, 0))(offsets, batch))

    return updates.updated(optimizer, offsets, leaves, value, gradient, loss)
