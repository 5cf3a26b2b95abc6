"""One training run's fixed parts: its opening, its updates, and the solver that it keeps."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jaxphase._learn import hints, openings, updates
from jaxphase._learn import objective as objectives
from jaxphase._learn.examples import Example
from jaxphase._learn.gradients import best_of, clipped_sum
from jaxphase._learn.objective import Objective, Validation, evaluate, objective_of
from jaxphase._learn.parameters import Coordinates, is_plain, spanned
from jaxphase._learn.settings import Settings
from jaxphase._learn.state import TrainingState
from jaxphase._learn.updates import next_generation
from jaxphase._learn.validation import FEWEST_SUCCESSES, Validator
from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import take
from jaxphase.solvers import Solver

# A whole run's loss that has lost this share of its lead over failure shows a collapse.
_COLLAPSE = 0.5
_SLOWING = 0.7
# The share of hinted runs whose gradient is left unclipped.
_UNCLIPPED = 0.8
# A hinted run counts as if this many other starts had their chance too. More makes it noisy.
_RIVAL_STARTS = 4
# The best of a problem's unaided runs stands for a user's, so they are this many times more.
_MORE_UNAIDED = 2
# A grid is tried in heats, each on a share of the validation problems, that so many survive.
_HEATS = (1 / 16, 8), (1 / 4, 3), (1, 1)
# The share on which knobs are turned.
_TUNING = 1 / 2


class Trainer:
    """It moves a `TrainingState` on, and keeps the best solver in it."""

    def __init__(
        self, solver: Solver, settings: Settings, held_out: list[Example], mesh: Mesh | None
    ) -> None:
        self._settings, self._mesh = settings, mesh
        self._validator = Validator(settings, held_out, mesh)
        shape = settings.names, settings.steps, settings.per_step, held_out[0].dtype
        self.coordinates = spanned(solver.with_schedules(settings.steps), *shape, settings.gradient)

    def follow(self, settings: Settings, optimizer: optax.GradientTransformation) -> None:
        """Take the plan of the updates, which depends on the opening."""
        self._settings, self._apply = settings, jax.jit(functools.partial(_apply, optimizer))

    def _from(self, start: Solver) -> Coordinates:
        return self.coordinates.replace(start=start)

    def measure(self, start: Solver, offsets: Any) -> Validation:
        """The figures of a solver on the held-out problems."""
        return self._validator.measure(self._from(start), offsets)

    def opening(self, problems: Problem) -> Solver:
        """The solver to set out from: the given one, or the same with better plain schedules."""
        start, origin, names = (
            self.coordinates.start,
            self.coordinates.origin(),
            self._settings.names,
        )
        if not isinstance(problems, Problem):
            return start

        def best(first: Solver, others: Iterable[Solver]) -> Solver:
            options = [first, *others]
            for share, wanted in _HEATS:
                if len(options) > wanted:
                    ranks = [self._validator.trial(self._from(it), origin, share) for it in options]
                    order = sorted(range(len(options)), key=ranks.__getitem__, reverse=True)
                    options = [options[place] for place in order[:wanted]]
            return options[0]

        start = best(start, openings.rescaled_solvers(start, names, problems))
        start = best(start, openings.with_constants(start, names))
        if self._settings.per_step:
            start = best(start, openings.with_falling_lambda(start, names, self._settings.steps))
        return start

    def tune(self, state: TrainingState) -> None:
        """Turn the plain knobs of the schedules, whose smoothed gradients are biased."""
        if self._validator.counts and is_plain(state.start):
            coordinates = self._from(state.start)
            rank = functools.partial(self._validator.trial, coordinates, share=_TUNING)
            state.offsets = openings.tuned(coordinates, np.asarray(state.offsets), rank)

    def validate(self, state: TrainingState) -> None:
        """Keep the solver if it is the best so far, and go back to that one after a collapse."""
        if state.standing is None:
            best = state.best.with_schedules(self._settings.steps)
            state.standing = list(self.measure(best, self.coordinates.origin()))
        figures, standing = self.measure(state.start, state.offsets), Validation(*state.standing)
        if self._validator.rank(figures) > self._validator.rank(standing):
            state.best, state.anchor = self._from(state.start).solver(state.offsets), state.offsets
            state.kept, state.standing = len(state.validation), list(figures)
        elif self._settings.gradient == "smoothed" and self._has_collapsed(standing, figures):
            state.offsets, state.pace = state.anchor, _SLOWING * state.pace
        state.record(*figures)

    def _has_collapsed(self, standing: Validation, figures: Validation) -> bool:
        """Whether training has strayed into chaos, from which no gradient leads back."""
        if not self._validator.counts:
            return 1 - figures.loss < _COLLAPSE * (1 - standing.loss)
        is_sure = standing.success * self._validator.runs > 10 * FEWEST_SUCCESSES
        return is_sure and figures.success < _COLLAPSE * standing.success

    def update(self, state: TrainingState, sampler: int, batch: Example) -> None:
        """Move `state` on by one batch from this sampler."""
        settings, offsets, update = self._settings, np.asarray(state.offsets), len(state.loss) + 1
        runs = settings.runs[sampler]
        objective = objective_of(settings, self._from(state.start), settings.steps, runs)
        if update <= settings.hinted_updates:
            help_ = state.help[sampler] * settings.hints
            conditions = hints.in_update(update, settings.hinted_updates, help_, offsets.dtype)
            objective = objective.replace(conditions=conditions)
            batch = take(batch, slice(settings.problems[sampler]))
            losses, likenesses, gradients = self._of_labelled(objective, offsets, batch)
            loss, gradient = self._hinted(np.nan_to_num(losses, nan=1), gradients)
            state.help[sampler] = hints.adjusted(hints.aims_of(state.start), help_, likenesses)
        elif settings.gradient == "smoothed":
            objective = objective.replace(restarts=_MORE_UNAIDED * runs, unaided=True)
            losses, _, gradients = self._of_labelled(objective, offsets, batch)
            loss, weights = _of_the_best(losses, settings.temperature)
            gradient = clipped_sum(gradients, np.asarray(weights))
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

    def _of_labelled(self, objective: Objective, offsets: np.ndarray, batch: Example) -> list[Any]:
        """The loss, likeness and gradient of each run on a problem whose signal is known."""
        runs = evaluate(objectives.differentiated, objective, offsets, batch, self._mesh)
        labelled = batch.truth.reshape(len(batch.key), -1).any(1)
        return [part[labelled | (not labelled.any())] for part in runs]

    def _hinted(self, losses: np.ndarray, gradients: np.ndarray) -> tuple[Any, np.ndarray]:
        """The mean loss and gradient of hinted runs."""
        weights = np.ones_like(losses)
        if losses.shape[1] > 1 and not self._settings.whole_steps:
            # One more success solves a problem only if its other starts fail.
            others = (losses.sum(1, keepdims=True) - losses) / (losses.shape[1] - 1)
            weights = np.clip(others, 0.01, 1) ** _RIVAL_STARTS
        return losses.mean(), clipped_sum(gradients, weights / weights.sum(), _UNCLIPPED)

    def evolve(self, state: TrainingState, batches: list[Example]) -> None:
        """Move `state` on by one generation. The first sets out from the best solver so far."""
        state.offsets, state.covariance = next_generation(
            np.asarray(state.offsets if state.generation else state.anchor),
            state.covariance,
            self.coordinates.constants,
            lambda offsets: self._validator.measure(self._from(state.start), offsets, batches).loss,
            np.random.default_rng(batches[0].key[0]),
        )
        state.generation += 1


@jax.jit
@jax.value_and_grad
def _of_the_best(losses: Array, temperature: float) -> Array:
    return best_of(losses, temperature).mean()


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
