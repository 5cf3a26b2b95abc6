"""From an answer to its candidate: its status, its score and what it still needs."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._problem.coefficients import OfCoefficients
from jaxphase._problem.data import is_fourier
from jaxphase._problem.model import Model, Signal
from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import AnyArray
from jaxphase._util.pytree import Node, static
from jaxphase._util.status import Status
from jaxphase._verdict.claims import Candidate, Claim, Ending
from jaxphase._verdict.decision import decide
from jaxphase._verdict.echoes import NONE, STRONG, signs_of_echoes
from jaxphase._verdict.rules import RULES
from jaxphase.priors import Prior

# In a search, a solution outranks a closer fit that had too much freedom to count as one.
SOLVED_PREFERENCE = 1e-6


class Ranking(Node):
    """What candidates are ranked by. Lower is better."""

    def of(self, model: Model, residual: Array, x: Array) -> Array:
        """The score of the box `x`."""
        return residual


_RESIDUAL = Ranking()


class Verdict(Node):
    """The judge of a signal on the grid."""

    score: Ranking = _RESIDUAL
    # A prior that leaves fewer unknowns than a count of the nonzeros would find.
    constraint: Prior | None = None
    searching: bool = static(True)

    def candidate(self, problem: Problem, model: Model, x: Array, ending: Ending) -> Candidate:
        """Its `final` says that no other attempt is needed to believe it."""
        # All-zero data have the answer zero, whatever a solver made of them.
        blank = ~jnp.any(problem.amplitude > 0)
        lost = (ending.lost | ~jnp.isfinite(jnp.abs(x).max())) & ~blank
        signal = model.lift(jnp.where(problem.valid & ~lost & ~blank, x, 0))
        return self.of_signal(problem, model, signal, ending._replace(lost=lost))

    def reviewed(
        self, xp: ModuleType, problems: Problem, found: Candidate, needed: AnyArray
    ) -> Claim:
        """The claims of a search's new best answers, after a look in NumPy or `jax.numpy`."""
        claim = found.claim
        wanted = xp.where(claim.dense, *RULES.finds_if_echoed).astype(np.int32)
        needed = needed & claim.plausible & (claim.finds < wanted)
        if not is_fourier(problems) or (xp is np and not needed.any()):
            return claim
        signs = signs_of_echoes(xp, problems, found, needed)
        return claim._replace(
            finds=xp.where(signs == STRONG, wanted, claim.finds),
            may_factor=claim.may_factor & ~(needed & (signs == NONE)),
        )

    def blank_state(self, xp: ModuleType, problems: Problem) -> tuple[Any, ...]:
        """Room for the `state` of its candidates."""
        return ()

    def of_signal(
        self, problem: Problem, model: Model, signal: Signal, ending: Ending, coordinates: int = 0
    ) -> Candidate:
        """The same, where each nonzero has this many free `coordinates` too."""
        usable = problem.valid & ~ending.lost
        status, claim, uncertainty, rank = decide(
            problem, model, signal, ending.unsolved, coordinates, self.constraint, self.searching
        )
        status = jnp.where(usable, status, Status.DIVERGED)
        status = jnp.where(problem.valid, status, Status.BAD_INPUT).astype(jnp.int32)
        residual = jnp.where(usable, model.residual(signal), jnp.inf)
        claim = claim._replace(plausible=claim.plausible & usable & self.searching)
        score = self.score.of(model, residual, signal.box)
        weighed = jnp.where(claim.dense, score, rank * SOLVED_PREFERENCE**2)
        score = jnp.where(claim.plausible, weighed * SOLVED_PREFERENCE, score)
        x = signal.box
        x = model.transform.signal(x) if isinstance(model.transform, OfCoefficients) else x
        final = claim.plausible & (claim.finds == 1)
        uncertainty = jnp.where(usable, uncertainty, jnp.inf)
        answer = model.answer(x)
        return Candidate(
            answer, residual, uncertainty, score, status, claim, final, ending.spent, ()
        )
