"""An attempt of a search: a team of runs on one problem, whose best is refined and judged."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxphase._backend.programs import Part
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._run.loop import Chosen, Lanes, Runs, Work
from jaxphase._search.parts import Allowance, Lengths, Refinement, View
from jaxphase._util.arrays import over_rows
from jaxphase._util.pytree import static
from jaxphase._verdict.claims import Candidate, carried, digits, with_history
from jaxphase._verdict.judge import Verdict
from jaxphase.solvers._base import prepared

_PLAIN_VIEW, _NO_REFINEMENT = View(), Refinement()


class Plan(Runs):
    """The runs of one stage, and what becomes of the best of each attempt."""

    lengths: Lengths
    judge: Verdict
    view: View = _PLAIN_VIEW
    refinement: Refinement = _NO_REFINEMENT
    allowance: Allowance | None = None
    # Whether a problem ends at its first solution.
    ends_when_solved: bool = static(False)
    # If given, so many attempts are enough for a problem on which independent runs agree.
    enough_attempts: ArrayLike | None = None
    # How many ordinary lanes one of this plan's costs as much as.
    lane_cost: int = static(1)

    @property
    def attempts(self) -> Any:
        """How many attempts a problem may get."""
        return (self.lengths.restarts - 1) // self.lanes + 1

    def models(self, work: Work) -> Model:
        def model_of(problem: Problem) -> Model:
            return prepared(self.view.model(problem, self.solver, self.transform), self.solver)

        models = over_rows(model_of)(work.problems)
        if self.view.follows_best and work.starts is not None:
            return jax.vmap(self.view.following)(models, work.starts, work.attempts)
        return models

    def begin(self, work: Work) -> Lanes:
        lanes = super().begin(work)
        suits = jax.vmap(self.view.suits)(lanes.models)
        return lanes._replace(running=lanes.running & suits[:, None])

    def draft(self, model: Model, state: Any, k: Array) -> tuple[Any, Array]:
        return self.refinement.draft(self.solver, model, state, k)

    def conclusion(self) -> list[Part]:
        if not self.is_light:
            return [Part(Plan.conclude, False)]
        return [Part(Plan.choose, True), Part(Plan.refine, False), Part(Plan.assess, True)]

    def conclude(self, work: Work, lanes: Lanes) -> Candidate:
        """Each attempt's best answer."""
        return self.assess(work, self.refine(work, self.choose(work, lanes)))

    def choose(self, work: Work, lanes: Lanes) -> tuple[Model, Chosen]:
        """The first part of `conclude`."""
        models = lanes.models.replace(precomputed=None)
        if self.transform is not None:
            models = over_rows(lambda one: self.view.model(one, self.solver, None))(work.problems)
        return models, self.best(work, lanes)._replace(state=())

    def refine(self, work: Work, draft: tuple[Model, Chosen]) -> tuple[Model, Chosen]:
        """The second part of `conclude`, and the only one with loops."""
        models, (x, ending, _, _, history) = draft
        models, x, steps = over_rows(self.refinement.refined)(
            work.problems, models, x, work.attempts
        )
        ending = ending._replace(spent=carried(jnp, ending.spent + digits(jnp, steps[:, None])))
        history = (history[0], history[1].at[:, -1].add(steps)) if history else ()
        return models, draft[1]._replace(x=x, ending=ending, history=history)

    def assess(self, work: Work, refined: tuple[Model, Chosen]) -> Candidate:
        """The last part of `conclude`."""
        models, chosen = refined
        found = over_rows(self.judge.candidate)(work.problems, models, chosen.x, chosen.ending)
        enough = found.final if self.tol is None else found.final | (found.residual <= self.tol)
        final = ~work.problems.valid | (enough & self.ends_when_solved)
        return with_history(jnp, found._replace(final=final), chosen.history)
