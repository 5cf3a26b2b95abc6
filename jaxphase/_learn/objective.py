"""The loss of runs on a lesson, its validation, and two estimates of its gradient."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxphase._backend import kept, machine, parallel
from jaxphase._backend.layout import ARRAYS_PER_RUN, device_lanes
from jaxphase._backend.machine import require_device_memory
from jaxphase._learn.examples import Example
from jaxphase._learn.gradients import best_of, clipped_sum
from jaxphase._learn.hints import Conditions, Hinted
from jaxphase._learn.lessons import AsSolved, Lesson, Loss, Score, Unaided
from jaxphase._learn.measures import Measure
from jaxphase._learn.parameters import Coordinates
from jaxphase._learn.settings import Settings
from jaxphase._run.unroll import scan_steps
from jaxphase._util.arrays import take, wrap_key
from jaxphase._util.pytree import Node, static
from jaxphase.solvers._base import Dynamics

_PERTURBATION = 0.06
# Beyond this many stored samples a run, the backward pass recomputes instead.
_CHECKPOINT_ABOVE = 2**17
# Samples of the grid, over all runs of a slice, that suit one CPU core's cache.
_SLICE_SAMPLES = 2**15


class Objective(Node):
    """The loss of a solver's offsets, on `restarts` runs of each example."""

    coordinates: Coordinates
    # Of the soft minimum over an example's runs.
    temperature: Any
    steps: int = static()
    restarts: int = static()
    loss: Loss | None = static()
    labelled: bool = static()
    # Steps before those that are differentiated.
    roaming: int = static()
    measure: Measure | None = static()
    # With these, runs are hinted, and the loss of an example is their mean.
    conditions: Conditions | None = None
    # With none, whether they are smoothed.
    unaided: bool = static(False)

    def lesson(self, example: Example) -> Lesson:
        """What the example teaches."""
        if isinstance(example.problem, Lesson):
            return example.problem
        if self.conditions is None:
            kind = Unaided if self.unaided else AsSolved
            return kind(example.problem, example.truth, self.loss, self.labelled, self.measure)
        return Hinted(example.problem, example.truth, self.conditions, self.roaming)

    def keys(self, example: Example) -> Array:
        """One key a restart."""
        return jax.random.split(wrap_key(example.key), self.restarts)

    def run(self, offsets: Array, lesson: Lesson, key: Array) -> tuple[Array, Score]:
        """One run's loss, half for its end and half for the way there; and its last score."""
        solver, looks = self.coordinates.solver(offsets), min(lesson.looks, self.steps)
        length, opening = divmod(self.steps, looks)
        fixed, state = lesson.start(solver, key)

        def advanced(state: Any, first: Array | int, count: int) -> Any:
            def step(state: Any, k: Array) -> tuple[Any, None]:
                return lesson.step(solver, fixed, state, first + k), None

            if isinstance(solver, Dynamics):
                # Its runs are short, but storing what a step computes is slower than repeating it.
                return scan_steps(jax.checkpoint(step, prevent_cse=False), state, count, False)[0]
            is_long = self.steps * lesson.samples > _CHECKPOINT_ABOVE
            return scan_steps(step, state, count, is_long)[0]

        def look(state: Any, first: Array) -> tuple[Any, Score]:
            state = advanced(state, first, length)
            return state, lesson.score(solver, fixed, state, first + length)

        state = advanced(state, 0, opening) if opening else state
        _, scores = lax.scan(look, state, opening + length * jnp.arange(looks, dtype=jnp.int32))
        last = jax.tree.map(lambda leaf: leaf[-1], scores)
        on_the_way = jnp.mean(scores.loss[:-1]) if looks > 1 else last.loss
        return (last.loss + on_the_way) / 2 + last.finish, last

    def combined(self, losses: Array) -> Array:
        """The loss of an example. A hinted loss counts successes, so there the mean will do."""
        if self.conditions is not None:
            return jnp.mean(jnp.nan_to_num(losses, nan=1))
        return best_of(losses, self.temperature)

    def value(self, offsets: Array, example: Example) -> Array:
        """The loss of one example."""
        runs = jax.vmap(self.run, (None, None, 0))
        return self.combined(runs(offsets, self.lesson(example), self.keys(example))[0])


def objective_of(
    settings: Settings,
    coordinates: Coordinates,
    steps: int,
    restarts: int,
    conditions: Conditions | None = None,
) -> Objective:
    """That of a training run, for runs of this length and number."""
    rest = settings.loss, settings.labelled, settings.roaming, settings.measure, conditions
    return Objective(coordinates.typed(), settings.temperature, steps, restarts, *rest)


class Validation(NamedTuple):
    """For each example, or over all of them. The last two are NaN where there is no truth."""

    loss: Any
    # The share of the runs that succeed, and whether the one that a user would pick does.
    success: Any
    solved: Any


def validated(shared: tuple[Objective, Array], examples: Example) -> Validation:
    """Under `conditions`, only every other run gets their help, and the others are counted."""
    objective, offsets = shared
    conditions = objective.conditions

    def of_run(example: Example, key: Array, number: Array) -> tuple[Array, Score]:
        helped = objective
        if conditions is not None:
            help_ = jnp.where(number % 2 == 1, conditions.help, 0)
            helped = objective.replace(conditions=conditions._replace(help=help_))
        return helped.run(offsets, helped.lesson(example), key)

    def of_example(example: Example) -> Validation:
        numbers = jnp.arange(objective.restarts)
        losses, scores = jax.vmap(of_run, (None, 0, 0))(example, objective.keys(example), numbers)
        counted = slice(None, None, 1 if conditions is None else 2)
        hits = scores.succeeded[counted].astype(losses.dtype)
        picked = jnp.argmin(jnp.nan_to_num(scores.residual[counted], nan=jnp.inf))
        unknown = jnp.where(objective.lesson(example).has_truth(), 0, jnp.nan).astype(hits.dtype)
        return Validation(objective.combined(losses), hits.mean() + unknown, hits[picked] + unknown)

    return jax.vmap(of_example)(examples)


def differentiated(shared: tuple[Objective, Array], examples: Example) -> tuple[Array, ...]:
    """For each run of each example: its loss, its last likeness, and its gradient."""
    objective, offsets = shared
    of_runs = jax.vmap(jax.value_and_grad(objective.run, has_aux=True), (None, None, 0))

    def of_example(example: Example) -> tuple[Array, ...]:
        lesson, keys = objective.lesson(example), objective.keys(example)
        (losses, scores), gradients = of_runs(offsets, lesson, keys)
        return losses, scores.likeness, gradients

    return jax.vmap(of_example)(examples)


def backpropagated(shared: tuple[Objective, Array], examples: Example) -> tuple[Array, Array]:
    """Each example's loss and gradient."""
    losses, _, gradients = differentiated(shared, examples)
    values, weights = jax.vmap(jax.value_and_grad(shared[0].combined))(losses)
    return values, jax.vmap(partial(clipped_sum, unclipped=0.5))(gradients, weights)


def evolved(shared: tuple[Objective, Array], examples: Example) -> tuple[Array, Array]:
    """Each example's loss, and an antithetic estimate of the Gaussian-smoothed gradient.

    It needs no derivative, so it is blind to chaos, and sees through hard thresholds.
    """
    objective, offsets = shared

    def of_example(example: Example) -> tuple[Array, Array]:
        key = jax.random.fold_in(wrap_key(example.key), objective.restarts)
        direction = jax.random.normal(key, offsets.shape, offsets.dtype)
        pair = jnp.stack([offsets + _PERTURBATION * direction, offsets - _PERTURBATION * direction])
        ahead, behind = jax.vmap(objective.value, (0, None))(pair, example)
        return (ahead + behind) / 2, direction * (ahead - behind) / (2 * _PERTURBATION)

    return jax.vmap(of_example)(examples)


def evaluate(
    function: Callable[[Any, Example], Any],
    objective: Objective,
    offsets: Any,
    examples: Example,
    mesh: Mesh | None,
) -> Any:
    """`function`'s outputs for every example, on all cores or on the mesh."""
    total = len(examples.key)
    samples = objective.restarts * examples.samples
    # The backward pass keeps arrays for each step, or for about twice the root of their number.
    arrays = ARRAYS_PER_RUN + 8 * min(objective.steps, 2 * math.isqrt(objective.steps) + 2)
    require_device_memory(
        2 * arrays * samples * examples.dtype.itemsize,
        f"training on {objective.restarts:,} runs of {examples.samples:,} samples",
        "pass fewer restarts, or train on smaller problems",
    )
    width = min(
        total, device_lanes(samples * arrays // ARRAYS_PER_RUN) or max(1, _SLICE_SAMPLES // samples)
    )
    if machine.on_cpu() and mesh is None:
        width = min(width, -(-total // machine.core_count()))
    if width == total and mesh is None:
        return parallel.to_host(kept.call(function, (objective, offsets), examples))
    slices = -(-total // width)
    slices += 0 if mesh is None else -slices % mesh.size
    rows = np.minimum(np.arange(slices * width), total - 1).reshape(slices, width)
    shared = objective, offsets
    if mesh is not None:
        outputs = parallel.map_on_mesh(function, shared, take(examples, rows), mesh)
    else:
        outputs = parallel.stack(
            parallel.map_on_threads(
                lambda chosen, _: parallel.to_host(
                    kept.call(function, shared, take(examples, chosen))
                ),
                rows,
            )
        )
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:total], outputs)
