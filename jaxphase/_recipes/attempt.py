"""The paper's protocol, and the base of every search: take an attempt's best lane and judge it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._core.arrays import namespace
from jaxphase._core.pytree import nodes
from jaxphase._core.status import Status
from jaxphase._engine.plan import STEP_BASE, Candidate, Plan
from jaxphase._model import Model, Signal
from jaxphase._problems.problem import Problem
from jaxphase._recipes.coefficients import OfCoefficients
from jaxphase._recipes.verdict import judge
from jaxphase.priors import Prior

# In a search, a solution outranks a closer fit that had too much freedom to count as one.
_SOLVED_PREFERENCE = 1e-6


class JudgedPlan(Plan):
    """A search may override `refine` and `score`."""

    def score(self, model: Model, residual: Array, x: Array) -> Array:
        """What attempts are ranked by."""
        return residual

    def has_prior(self) -> bool:
        """Whether something narrows the choice that a count of the nonzeros would miss."""
        return not self.untuned and any(isinstance(node, Prior) for node in nodes(self.solver))

    def unknowns_per_entry(self, model: Model) -> int:
        """How many real numbers describe one nonzero."""
        return 1 if model.real else 2

    def conclude(
        self, problem: Problem, model: Model, x: Array, unsolved: Array, steps: Array
    ) -> Candidate:
        # All-zero data have the answer zero, whatever a solver made of them.
        blank = ~jnp.any(problem.amplitude > 0)
        lost = ~jnp.isfinite(jnp.abs(x).max()) & ~blank
        signal = model.lift(jnp.where(problem.valid & ~lost & ~blank, x, 0))
        return self.judged(problem, model, signal, unsolved, steps, lost)

    def judged(
        self,
        problem: Problem,
        model: Model,
        signal: Signal,
        unsolved: Array,
        steps: Array,
        lost: Array | bool = False,
    ) -> Candidate:
        """The candidate for a finished answer."""
        each, usable = self.unknowns_per_entry(model), problem.valid & jnp.logical_not(lost)
        status, claim = judge(
            problem, model, signal, unsolved, each, not self.has_prior(), self.untuned
        )
        status = jnp.where(usable, status, Status.DIVERGED)
        status = jnp.where(problem.valid, status, Status.BAD_INPUT).astype(jnp.int32)
        residual = jnp.where(usable, model.residual(signal), jnp.inf)
        claim = claim._replace(plausible=claim.plausible & usable & self.untuned)
        final = ~problem.valid
        if self.ends_when_solved:
            final |= claim.plausible & (claim.finds == 1)
            final |= False if self.tol is None else residual <= self.tol
        digits = jnp.stack(jnp.divmod(steps, STEP_BASE)).sum(1, dtype=jnp.int32)
        score = self.score(model, residual, signal.box)
        weighed = jnp.where(jnp.isfinite(claim.cost), claim.cost * _SOLVED_PREFERENCE**2, score)
        score = jnp.where(claim.plausible, weighed * _SOLVED_PREFERENCE, score)
        x = (
            model.transform.signal(signal.box)
            if isinstance(model.transform, OfCoefficients)
            else signal.box
        )
        return Candidate(model.answer(x), residual, score, status, claim, final, digits, ())


class GrowingPlan(JudgedPlan):
    """Attempts that grow longer, so that easy problems end early and hard ones waste little."""

    shortest: Any = 32
    # Attempts of each length before the length doubles.
    per_length: Any = 32

    def length(self, attempts: Any) -> Any:
        xp = namespace(attempts, self.steps)
        return xp.minimum(self.shortest << xp.minimum(attempts // self.per_length, 16), self.steps)


def growing_counts(
    budget: int,
    lanes: int,
    lengths: tuple[int, int],
    per_length: int,
    extra: int,
    restarts: int | None,
) -> dict[str, Any]:
    """The fields of a `GrowingPlan` within `budget`, if each attempt ends with `extra` steps."""
    length, longest = lengths[0], max(0, min(lengths[1], (budget - extra) // lanes))
    attempts = 0
    while length < longest and budget >= per_length * (lanes * length + extra):
        attempts += per_length
        budget -= per_length * (lanes * length + extra)
        length *= 2
    attempts += max(1, budget) // max(1, lanes * min(length, longest) + extra)
    restarts = min(max(attempts, 1) * lanes, restarts or 2**31 - 1, 2**31 - 1)
    counts = {
        "restarts": restarts,
        "steps": longest,
        "shortest": lengths[0],
        "per_length": per_length,
    }
    return {name: np.int32(count) for name, count in counts.items()} | {"lanes": lanes}
