"""How a solver does on held-out problems, and which of two is the better."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxphase._backend.machine import on_cpu
from jaxphase._learn import hints
from jaxphase._learn.examples import Example, joined
from jaxphase._learn.lessons import ERROR_PER_RESIDUAL
from jaxphase._learn.measures import error_of, successes
from jaxphase._learn.objective import Objective, Validation, evaluate, objective_of, validated
from jaxphase._learn.parameters import Coordinates
from jaxphase._learn.settings import Settings
from jaxphase._problem.model import Model
from jaxphase._run.loop import Runs, Work, suits_lanes_last
from jaxphase._run.states import transform_for
from jaxphase._util.arrays import take
from jaxphase._verdict.outcome import is_present

# With fewer successes than this in a validation, their number is luck, and the loss decides.
FEWEST_SUCCESSES = 8


class Validator:
    """It holds the held-out problems, on the device."""

    def __init__(self, settings: Settings, held_out: list[Example], mesh: Mesh | None) -> None:
        self._settings, self._mesh = settings, mesh
        kinds = joined(held_out)
        self.batches = kinds if on_cpu() or mesh is not None else jax.device_put(kinds)
        self.runs = settings.validation_runs * sum(len(batch.key) for batch in kinds)
        has_truth = all(batch.truth is not None for batch in kinds)
        # Whether solvers are ranked by what they recover, and not by a loss.
        self.counts = has_truth and (
            settings.measure is not None or (settings.loss is None and not settings.whole_steps)
        )

    def measure(
        self, coordinates: Coordinates, offsets: Any, batches: list[Example] | None = None
    ) -> Validation:
        """The means over these batches, or over the held-out ones."""
        settings, conditions = self._settings, None
        if settings.whole_steps and settings.measure is None:
            conditions = hints.in_validation(settings.hints, coordinates.basis.dtype)
        steps = settings.whole_steps or settings.steps
        objective = objective_of(settings, coordinates, steps, settings.validation_runs, conditions)
        return _means(
            [
                evaluate(validated, objective, offsets, batch, self._mesh)
                for batch in batches or self.batches
            ]
        )

    def rank(self, figures: Validation) -> tuple[float, float]:
        """Higher is better: by the problems solved, where there are any to count, then by the loss.

        A tenth of error counts as 2% of them, so that it decides once nearly all are solved.
        """
        loss, success, solved = figures
        if not self.counts or not success * self.runs >= FEWEST_SUCCESSES:
            return 0, -loss
        return solved * (1 - loss * (self._settings.measure is None)), -loss

    def trial(self, coordinates: Coordinates, offsets: Any, share: float = 1) -> Any:
        """A rank on this share of the problems. To count, it scores only the best starts."""
        settings = self._settings
        batches = [take(it, slice(max(8, int(share * len(it.key))))) for it in self.batches]
        if not self.counts or settings.whole_steps:
            return self.rank(self.measure(coordinates, offsets, batches))
        objective = objective_of(settings, coordinates, settings.steps, settings.validation_runs)
        parts = [evaluate(_of_the_answers, objective, offsets, it, self._mesh) for it in batches]
        return self.rank(_means(parts))


def _of_the_answers(shared: tuple[Objective, Array], examples: Example) -> Validation:
    """The figures of what `solve` would return, with its loop. The best start stands for all."""
    (objective, offsets), (problems, truth, _) = shared, examples
    solver, count, lanes = objective.coordinates.solver(offsets), len(truth), objective.restarts
    transform = transform_for(problems, solver, suits_lanes_last(solver, count * lanes))
    runs = Runs(solver, lanes=lanes, key=np.zeros(2, np.uint32), transform=transform)
    # Each problem is another attempt, so that it has starts of its own.
    attempts = (examples.key[:, 0] % 2**16).astype(jnp.int32)
    ones = jnp.ones(count, jnp.int32)
    work = Work(problems, attempts, lanes * ones, objective.steps * ones, None, ())
    ended = runs.advance(runs.begin(work), work.steps[0])
    x = jax.vmap(Model.answer)(ended.models, runs.best(work, ended).x)
    known = is_present(truth)
    hits = jnp.where(known, successes(objective.measure, x, problems, truth), np.nan)
    errors = jnp.where(known, jnp.nan_to_num(jax.vmap(error_of)(x, problems, truth), nan=1), 0)
    return Validation(errors / ERROR_PER_RESIDUAL, hits, hits)


def _means(parts: list[Validation]) -> Validation:
    losses, *shares = (np.concatenate(part) for part in zip(*parts, strict=True))
    known = np.isfinite(shares[0])
    success, solved = (float(part[known].mean()) if known.any() else np.nan for part in shares)
    return Validation(
        float(np.nan_to_num(losses.mean(), nan=np.inf, posinf=np.inf)), success, solved
    )
