"""The search for a crystal: runs that end when they lock on, and a short finish."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._core.status import Status
from jaxphase._engine.plan import Candidate
from jaxphase._model import Model
from jaxphase._problems.problem import Problem, has_support
from jaxphase._recipes.atoms import has_atoms
from jaxphase._recipes.dense import DensePlan, dense_plan
from jaxphase._recipes.finish import finish
from jaxphase.solvers import pretrained

# Atoms have tails beyond their brightest pixels, so a longer finish would only polish a bias.
_LEAST_GAIN = 0.3
# On a smaller grid, chance too may match the magnitudes.
_SURE_SIZE = 48 * 48


class CrystalPlan(DensePlan):
    """Nothing but a solution locks on, so a run that does so ends the search."""

    def refine(self, problem: Problem, model: Model, x: Array) -> tuple[Model, Array, Array]:
        return model, *finish(
            model, x, self.finishing_rounds, None, _LEAST_GAIN, doubts_first_round=True
        )

    def conclude(
        self, problem: Problem, model: Model, x: Array, unsolved: Array, steps: Array
    ) -> Candidate:
        found = super().conclude(problem, model, x, unsolved, steps)
        locked = (unsolved == Status.STALLED.value) & has_atoms(model) & (model.size >= _SURE_SIZE)
        unexplained = locked & (found.status == Status.STALLED.value)
        status = jnp.where(unexplained, np.int32(Status.UNVERIFIED), found.status)
        return found._replace(status=status, final=found.final | (locked & self.ends_when_solved))


def may_be_crystal(problem: Problem) -> bool:
    """Whether this is a periodic, non-negative image, as `AtomFinder` was trained on."""
    return problem.ndim == 2 and problem.nonnegative and not has_support(problem)


def crystal_plan(problem: Problem, budget: int, restarts: int | None, **shared: Any) -> DensePlan:
    """Runs of the shipped solver within `budget` steps."""
    shared |= {"stops_early": shared["ends_when_solved"], "kind": CrystalPlan}
    return dense_plan(problem, budget, restarts, pretrained("atoms"), (256, 2048), **shared)
