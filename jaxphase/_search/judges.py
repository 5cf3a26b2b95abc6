"""What ranks a stage's attempts, and the verdicts on answers of a special kind."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._backend.dft import WholeFFT
from jaxphase._problem.data import has_support, signal_dtype
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._problem.trains import Train, signal_of
from jaxphase._search.refinements.descent import noise_variance, with_lambda
from jaxphase._search.refinements.smoothing import strength
from jaxphase._util.arrays import AnyArray, count, select, times
from jaxphase._util.pytree import static
from jaxphase._util.status import Status
from jaxphase._verdict.atoms import explains_by_atoms
from jaxphase._verdict.claims import Candidate, Claim, Ending
from jaxphase._verdict.fit import ROUNDING
from jaxphase._verdict.judge import SOLVED_PREFERENCE, Ranking, Verdict
from jaxphase._verdict.rules import RULES as VERDICT
from jaxphase.priors import Prior, TotalVariation
from jaxphase.solvers._smoothing import total_variation

# The distance within which two of a solver's preferred answers are one.
_SAME = 0.05
_MISFIT_PER_FIND, _MOST_FINDS = 0.001, 12
_FINDS_OF_A_PICTURE = 6


class SmoothVerdict(Verdict):
    """Under noise, a picture that is partly its own twin fits nearly as well as the right one.

    Runs share such traps, so an answer must be found several times before the search ends.
    """

    def candidate(self, problem: Problem, model: Model, x: Array, ending: Ending) -> Candidate:
        found = super().candidate(problem, model, x, ending)
        least = jnp.where(found.residual <= ROUNDING, 1, _FINDS_OF_A_PICTURE).astype(jnp.int32)
        finds = jnp.maximum(found.claim.finds, least)
        claim = found.claim._replace(finds=finds)
        return found._replace(claim=claim, final=found.final & (finds == 1))


class CrystalVerdict(Verdict):
    """A few bright pixels never fit a crystal's data to their noise, but a few atoms do."""

    def candidate(self, problem: Problem, model: Model, x: Array, ending: Ending) -> Candidate:
        found = super().candidate(problem, model, x, ending)
        sure = jnp.isfinite(found.residual) & explains_by_atoms(model, x)
        claim = found.claim._replace(plausible=sure, finds=jnp.int32(1), unique=sure)
        solved = found._replace(status=jnp.int32(Status.SOLVED), claim=claim, final=sure)
        return select(sure, solved._replace(score=found.score * SOLVED_PREFERENCE), found)

    def reviewed(
        self, xp: ModuleType, problems: Problem, found: Candidate, needed: AnyArray
    ) -> Claim:
        return found.claim


class PreferenceVerdict(Verdict):
    """For data that many signals fit, among which a trained solver has a preference.

    Refinement fits them from anywhere, so answers rank by how well the solver's own did. The search
    ends once it has found its best again, and the more often the worse that was. That is no proof,
    so the status is `AMBIGUOUS`.
    """

    def candidate(self, problem: Problem, model: Model, x: Array, ending: Ending) -> Candidate:
        found = super().candidate(problem, model, x, ending)
        fits = (found.status == Status.AMBIGUOUS.value) | (found.residual < VERDICT.close_residual)
        yes, like = jnp.asarray(True), found.residual
        finds = jnp.clip(ending.drafted / _MISFIT_PER_FIND, 2, _MOST_FINDS).astype(jnp.int32)
        reach, unweighed = jnp.full_like(like, _SAME), jnp.full_like(like, jnp.inf)
        claim = Claim(
            yes, finds, reach, unweighed, like * 0, unique=~yes, dense=yes, may_factor=~yes
        )
        preferred = found._replace(
            status=jnp.int32(Status.AMBIGUOUS),
            score=ending.drafted * VERDICT.close_residual,
            claim=claim,
        )
        return select(fits & (found.status != Status.SOLVED.value), preferred, found)


class SpikeVerdict(Verdict):
    """Its candidates' `state` is the positions and amplitudes, in the user's layout and units."""

    def blank_state(self, xp: ModuleType, problems: Problem) -> tuple[Any, ...]:
        shape = (*problems.batch, problems.sparsity)
        positions = xp.zeros((*shape, problems.ndim), problems.amplitude.dtype)
        return positions, xp.zeros(shape, signal_dtype(problems))

    def candidate(self, problem: Problem, model: Model, x: Train, ending: Ending) -> Candidate:  # type: ignore[override]
        usable = problem.valid & jnp.any(problem.amplitude > 0)
        train = select(usable, x, jax.tree.map(jnp.zeros_like, x))
        grid, dtype = model.transform.grid, train.positions.dtype
        whole = model.replace(transform=WholeFFT(grid, grid, model.real), mask=None)
        signal = signal_of(whole, train)
        ending = ending._replace(lost=ending.lost & usable)
        found = self.of_signal(problem, whole, signal, ending, len(grid))
        # A fit that spills over the support is no answer, however close.
        fits = jnp.all(train.positions < np.asarray(model.shape, dtype)[None] + 0.5)
        fits |= not has_support(problem) or model.mask is not None
        solved = found.status == Status.SOLVED.value
        positions = train.positions + model.origin.astype(dtype)[None]
        positions %= np.asarray(grid, dtype)[None]
        return found._replace(
            x=whole.answer(whole.transform.inverse(signal.spectrum)),
            status=jnp.where(solved & ~fits, np.int32(Status.AMBIGUOUS), found.status),
            score=jnp.where(solved & fits, found.score * SOLVED_PREFERENCE, found.score),
            final=solved & fits & (found.claim.finds == 1),
            state=(
                jnp.where(train.amplitudes[:, None] != 0, positions, 0),
                times(train.amplitudes, model.scale),
            ),
        )


class Merit(Ranking):
    """The residual, with the prior's penalty added in the same units."""

    prior: Prior | None = None
    counts_area: bool = static(False)
    handicap: float = static(1.0)

    def of(self, model: Model, residual: Array, x: Array) -> Array:
        if self.prior is not None:
            penalty = model.penalty(with_lambda(model, x, self.prior), x, 2**30)
            residual = jnp.sqrt(residual**2 + 2 * penalty)
        return self.handicap * (by_area(residual, x) if self.counts_area else residual)


class SmoothMerit(Merit):
    """What `Smoothing` lowers."""

    def of(self, model: Model, residual: Array, x: Array) -> Array:
        assert isinstance(self.prior, TotalVariation)
        lam = strength(model, self.prior, noise_variance(model, x))
        return jnp.sqrt(2 * model.distance(model.lift(x)) + 2 * lam * total_variation(model, x))


def by_area(residual: Array, x: Array) -> Array:
    """A larger support fits anything better, so the area counts against an answer."""
    return residual * jnp.sqrt(jnp.maximum(count(x != 0, residual.dtype), 1) / x.size)
