"""The paper's protocol, and the base of every search: take an attempt's best lane and judge it."""

import jax.numpy as jnp
from jax import Array

from jaxphase._core.pytree import nodes
from jaxphase._core.status import Status
from jaxphase._engine.plan import STEP_BASE, Candidate, Plan
from jaxphase._model import Model
from jaxphase._problems.problem import Problem
from jaxphase._recipes.verdict import judge
from jaxphase.priors import Prior

# In a search, a solution outranks a closer fit that had too much freedom to count as one.
_SOLVED_PREFERENCE = 1e-6


class JudgedPlan(Plan):
    """A search may override `refine` and `score`."""

    def refine(self, problem: Problem, model: Model, x: Array) -> tuple[Model, Array, Array]:
        """The attempt's answer from its best lane's: its model, its box, and the steps it took."""
        return model, x, jnp.int32(0)

    def score(self, model: Model, residual: Array, x: Array) -> Array:
        """What attempts are ranked by."""
        return residual

    def has_prior(self) -> bool:
        """Whether something narrows the choice that a count of the nonzeros would miss."""
        return not self.untuned and any(isinstance(node, Prior) for node in nodes(self.solver))

    def conclude(
        self, problem: Problem, model: Model, x: Array, unsolved: Array, steps: Array
    ) -> Candidate:
        model, refined, extra = self.refine(problem, model, x)
        # All-zero data have the answer zero, whatever a solver made of them.
        blank = ~jnp.any(problem.amplitude > 0)
        finite = jnp.isfinite(jnp.abs(x).max() + jnp.abs(refined).max())
        usable = problem.valid & (finite | blank)
        signal = model.lift(jnp.where(usable & ~blank, refined, 0))
        status, claim = judge(problem, model, signal, unsolved, not self.has_prior(), self.untuned)
        status = jnp.where(usable, status, Status.DIVERGED)
        status = jnp.where(problem.valid, status, Status.BAD_INPUT).astype(jnp.int32)
        residual = jnp.where(usable, model.residual(signal), jnp.inf)
        claim = claim._replace(plausible=claim.plausible & usable & self.untuned)
        final = ~problem.valid
        if self.ends_when_solved:
            final |= claim.plausible & (claim.finds == 1)
            final |= False if self.tol is None else residual <= self.tol
        digits = jnp.stack(jnp.divmod(jnp.append(steps, extra), STEP_BASE)).sum(1, dtype=jnp.int32)
        score = self.score(model, residual, signal.box)
        weighed = jnp.where(jnp.isfinite(claim.cost), claim.cost * _SOLVED_PREFERENCE**2, score)
        score = jnp.where(claim.plausible, weighed * _SOLVED_PREFERENCE, score)
        return Candidate(
            model.answer(signal.box), residual, score, status, claim, final, digits, ()
        )
