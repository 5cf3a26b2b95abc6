"""One training run's fixed parts: what is differentiated, and how it is validated."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jaxphase._backend.machine import on_cpu
from jaxphase._learn import objective as objectives
from jaxphase._learn import smoothed, updates
from jaxphase._learn.examples import Example
from jaxphase._learn.objective import Objective, Validation, evaluate
from jaxphase._learn.parameters import Coordinates, make_basis
from jaxphase._learn.settings import Settings
from jaxphase._learn.smoothed import Conditions
from jaxphase._learn.state import TrainingState
from jaxphase._learn.updates import next_generation
from jaxphase._util.arrays import take
from jaxphase._util.pytree import map_schedules
from jaxphase.solvers import Solver

# With fewer successes than this in a validation, their number is luck, and the loss decides.
_FEWEST_SUCCESSES = 8
_FEW_SCHEDULES = 3
# A whole run's loss that has lost this share of its lead over failure shows a collapse.
_COLLAPSE = 0.5
_SLOWING = 0.7
# The share of smoothed runs whose gradient is left unclipped.
_UNCLIPPED = 0.8
# A run counts as if this many other starts had their chance too. More makes the gradient noisy.
_RIVAL_STARTS = 4


class Trainer:
    """It moves a `TrainingState` on, and keeps the best solver in it."""

    def __init__(
        self,
        solver: Solver,
        settings: Settings,
        optimizer: optax.GradientTransformation,
        held_out: list[Example],
        mesh: Mesh | None,
    ) -> None:
        self._settings, self._mesh = settings, mesh
        self._held_out = held_out if on_cpu() or mesh is not None else jax.device_put(held_out)
        self._apply = jax.jit(functools.partial(_apply, optimizer))
        self._length = settings.steps if settings.per_step else solver.trained_steps
        is_smoothed = settings.gradient == "smoothed"
        basis = make_basis(
            settings.steps,
            settings.per_step,
            single_steps=settings.gradient != "evolution",
            dtype=held_out[0].dtype,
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

    def _objective(
        self, start: Solver, steps: int, restarts: int, conditions: Conditions | None
    ) -> Objective:
        settings, dtype = self._settings, self.coordinates.basis.dtype
        typed = map_schedules(lambda _, values, __: np.asarray(values, dtype), start)
        runs = steps, restarts, settings.loss, settings.labelled, settings.roaming
        coordinates = self.coordinates.replace(start=typed)
        return Objective(coordinates, settings.temperature, *runs, conditions)

    def measure(
        self, start: Solver, offsets: Any, batches: list[Example] | None = None
    ) -> Validation:
        """The means over these batches, or over the held-out ones."""
        settings, conditions = self._settings, None
        if settings.whole_steps:
            conditions = smoothed.in_validation(settings.hints, self.coordinates.basis.dtype)
        steps = settings.whole_steps or settings.steps
        objective = self._objective(start, steps, settings.validation_runs, conditions)
        parts = [
            evaluate(objectives.validated, objective, offsets, batch, self._mesh)
            for batch in batches or self._held_out
        ]
        losses, *shares = (np.concatenate(part) for part in zip(*parts, strict=True))
        known = np.isfinite(shares[0])
        success, solved = (float(part[known].mean()) if known.any() else np.nan for part in shares)
        loss = float(np.nan_to_num(losses.mean(), nan=np.inf, posinf=np.inf))
        return Validation(loss, success, solved)

    def validate(self, state: TrainingState) -> None:
        """Keep the solver if it is the best so far, and go back to that one after a collapse."""
        figures = self.measure(state.start, state.offsets)
        if self._is_best(state, figures):
            best = self.coordinates.replace(start=state.start).solver(state.offsets)
            state.best, state.anchor = best.with_length(self._length), state.offsets
            state.kept = len(state.validation)
            if self._settings.per_step:
                state.best = state.best.settling()
        elif self._settings.gradient == "smoothed" and self._has_collapsed(state, figures):
            state.offsets, state.pace = state.anchor, _SLOWING * state.pace
        state.record(*figures)

    @property
    def _validation_problems(self) -> int:
        return sum(len(batch.key) for batch in self._held_out)

    def rank(self, figures: Validation) -> tuple[float, ...]:
        """Higher is better: by problems solved and then by starts, where there are any to count."""
        loss, success, solved = figures
        if self._settings.loss is not None or self._settings.whole_steps or np.isnan(success):
            return (-loss,)
        problems = self._validation_problems
        if success * problems * self._settings.validation_runs < _FEWEST_SUCCESSES:
            return 0, 0, -loss
        return solved, success, -loss

    def _is_best(self, state: TrainingState, figures: Validation) -> bool:
        if np.isnan(state.success).any():
            return figures.loss < min(state.validation)
        earlier = list(map(Validation, state.validation, state.success, state.solved))
        if np.isnan(state.solved).any():
            figures, *earlier = (entry._replace(solved=0) for entry in (figures, *earlier))
        is_no_worse = self._settings.loss is not None or figures.success >= state.success[0]
        return is_no_worse and self.rank(figures) > max(map(self.rank, earlier))

    def _has_collapsed(self, state: TrainingState, figures: Validation) -> bool:
        """Whether training has strayed into chaos, from which no gradient leads back."""
        if self._settings.whole_steps:
            return 1 - figures.loss < _COLLAPSE * (1 - min(state.validation))
        most, runs = max(state.success), self._validation_problems * self._settings.validation_runs
        return figures.success < _COLLAPSE * most and most * runs > 10 * _FEWEST_SUCCESSES

    def update(self, state: TrainingState, sampler: int, batch: Example) -> None:
        """Move `state` on by one batch from this sampler."""
        settings, offsets, conditions = self._settings, np.asarray(state.offsets), None
        if settings.gradient == "smoothed":
            help_, update = state.help[sampler] * settings.hints, len(state.loss) + 1
            conditions = smoothed.in_update(update, settings.updates, help_, offsets.dtype)
            batch = take(batch, slice(settings.problems[sampler]))
        objective = self._objective(state.start, settings.steps, settings.runs[sampler], conditions)
        if conditions is not None:
            loss, gradient, likenesses = self._smoothed_gradient(objective, offsets, batch)
            aims = smoothed.aims_of(state.start)
            state.help[sampler] = smoothed.adjusted(aims, help_, likenesses)
        else:
            is_evolved = settings.gradient == "evolution"
            method = objectives.evolved if is_evolved else objectives.backpropagated
            losses, gradients = evaluate(method, objective, offsets, batch, self._mesh)
            loss, gradient = losses.mean(), np.where(np.isfinite(gradients), gradients, 0).mean(0)
        moved, state.optimizer = self._apply(
            offsets, state.optimizer, loss, gradient, objective, batch
        )
        moved = np.asarray(moved)
        state.offsets = moved if state.pace == 1 else offsets + state.pace * (moved - offsets)
        state.loss.append(float(loss))
        state.gradient_norm.append(float(np.linalg.norm(gradient)))

    def _smoothed_gradient(
        self, objective: Objective, offsets: np.ndarray, batch: Example
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """The mean loss and gradient over all runs on labelled problems, and their likenesses."""
        runs = evaluate(objectives.differentiated, objective, offsets, batch, self._mesh)
        labelled = batch.truth.reshape(len(batch.key), -1).any(1)
        labelled |= not labelled.any()
        losses, likenesses, gradients = (part[labelled] for part in runs)
        losses = np.nan_to_num(losses, nan=1)
        weights = np.ones_like(losses)
        if losses.shape[1] > 1 and not self._settings.whole_steps:
            # One more success solves a problem only if its other starts fail.
            others = (losses.sum(1, keepdims=True) - losses) / (losses.shape[1] - 1)
            weights = np.clip(others, 0.01, 1) ** _RIVAL_STARTS
        gradients = gradients.reshape(losses.size, *offsets.shape)
        gradient = objectives.clipped_sum(
            np, gradients, weights.ravel() / weights.sum(), _UNCLIPPED
        )
        return losses.mean(), gradient, likenesses

    def evolve(self, state: TrainingState, batches: list[Example]) -> None:
        """Move `state` on by one generation. The first sets out from the best solver so far."""
        state.offsets, state.covariance = next_generation(
            np.asarray(state.offsets if state.generation else state.anchor),
            state.covariance,
            self.coordinates.constants,
            lambda offsets: self.measure(state.start, offsets, batches).loss,
            np.random.default_rng(batches[0].key[0]),
        )
        state.generation += 1


def _apply(
    optimizer: optax.GradientTransformation,
    offsets: Array,
    leaves: list[Array],
    value: Array,
    gradient: Array,
    objective: Objective,
    batch: Example,
) -> tuple[Array, list[Array]]:
    def loss(offsets: Array) -> Array:
        """For optimisers that search along a line."""
        return jnp.mean(jax.vmap(objective.value, (None, 0))(offsets, batch))

    return updates.updated(optimizer, offsets, leaves, value, gradient, loss)
