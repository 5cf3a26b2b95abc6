"""From an attempt's answer to its candidate."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._backend.dft import WholeFFT
from jaxphase._problem.coefficients import OfCoefficients
from jaxphase._problem.data import has_support, is_fourier
from jaxphase._problem.model import Model, Signal
from jaxphase._problem.problem import Problem
from jaxphase._problem.trains import Train, signal_of
from jaxphase._search.merit import Merit
from jaxphase._search.parts import STEP_BASE, Candidate, Claim, Ending, Judge
from jaxphase._util.arrays import select, times
from jaxphase._util.pytree import static
from jaxphase._util.status import Status
from jaxphase._verdict.atoms import explains_by_atoms
from jaxphase._verdict.decision import CLOSE, decide
from jaxphase._verdict.echoes import NONE, STRONG, signs_of_echoes
from jaxphase._verdict.fit import ROUNDING
from jaxphase.priors import Prior

# In a search, a solution outranks a closer fit that had too much freedom to count as one.
_SOLVED_PREFERENCE = 1e-6
_RESIDUAL = Merit()
# The distance within which two of a solver's preferred answers are one.
_SAME = 0.05
_MISFIT_PER_FIND, _MOST_FINDS = 0.001, 12
_FINDS_OF_A_PICTURE = 6
# For an image, and for a sparse signal, whose search may well favour one of its factorisations.
_FINDS_IF_ECHOED = 5, 16


class Verdict(Judge):
    """The judge of a signal on the grid."""

    score: Merit = _RESIDUAL
    # A prior that leaves fewer unknowns than a count of the nonzeros would find.
    constraint: Prior | None = None
    searching: bool = static(True)

    def candidate(self, problem: Problem, model: Model, x: Array, ending: Ending) -> Candidate:
        # All-zero data have the answer zero, whatever a solver made of them.
        blank = ~jnp.any(problem.amplitude > 0)
        lost = (ending.lost | ~jnp.isfinite(jnp.abs(x).max())) & ~blank
        signal = model.lift(jnp.where(problem.valid & ~lost & ~blank, x, 0))
        return self._of_signal(problem, model, signal, ending._replace(lost=lost))

    def reviewed(self, xp: ModuleType, problems: Problem, found: Candidate, needed: Any) -> Claim:
        claim = found.claim
        wanted = xp.where(claim.dense, *_FINDS_IF_ECHOED).astype(np.int32)
        needed = needed & claim.plausible & (claim.finds < wanted)
        if not is_fourier(problems) or (xp is np and not needed.any()):
            return claim
        signs = signs_of_echoes(xp, problems, found, needed)
        return claim._replace(
            finds=xp.where(signs == STRONG, wanted, claim.finds),
            may_factor=claim.may_factor & ~(needed & (signs == NONE)),
        )

    def _of_signal(
        self, problem: Problem, model: Model, signal: Signal, ending: Ending, coordinates: int = 0
    ) -> Candidate:
        usable = problem.valid & ~ending.lost
        status, claim, uncertainty, rank = decide(
            problem, model, signal, ending.unsolved, coordinates, self.constraint, self.searching
        )
        status = jnp.where(usable, status, Status.DIVERGED)
        status = jnp.where(problem.valid, status, Status.BAD_INPUT).astype(jnp.int32)
        residual = jnp.where(usable, model.residual(signal), jnp.inf)
        claim = claim._replace(plausible=claim.plausible & usable & self.searching)
        digits = jnp.stack(jnp.divmod(ending.steps, STEP_BASE)).sum(1, dtype=jnp.int32)
        score = self.score.of(model, residual, signal.box)
        weighed = jnp.where(claim.dense, score, rank * _SOLVED_PREFERENCE**2)
        score = jnp.where(claim.plausible, weighed * _SOLVED_PREFERENCE, score)
        x = signal.box
        x = model.transform.signal(x) if isinstance(model.transform, OfCoefficients) else x
        final = claim.plausible & (claim.finds == 1)
        uncertainty = jnp.where(usable, uncertainty, jnp.inf)
        answer = model.answer(x)
        return Candidate(answer, residual, uncertainty, score, status, claim, final, digits, ())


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
        return select(sure, solved._replace(score=found.score * _SOLVED_PREFERENCE), found)

    def reviewed(self, xp: ModuleType, problems: Problem, found: Candidate, needed: Any) -> Claim:
        return found.claim


class PreferenceVerdict(Verdict):
    """For data that many signals fit, among which a trained solver has a preference.

    Refinement fits them from anywhere, so answers rank by how well the solver's own did. The search
    ends once it has found its best again, and the more often the worse that was. That is no proof,
    so the status is `AMBIGUOUS`.
    """

    def candidate(self, problem: Problem, model: Model, x: Array, ending: Ending) -> Candidate:
        found = super().candidate(problem, model, x, ending)
        fits = (found.status == Status.AMBIGUOUS.value) | (found.residual < CLOSE)
        yes, like = jnp.asarray(True), found.residual
        finds = jnp.clip(ending.drafted / _MISFIT_PER_FIND, 2, _MOST_FINDS).astype(jnp.int32)
        reach, unweighed = jnp.full_like(like, _SAME), jnp.full_like(like, jnp.inf)
        claim = Claim(
            yes, finds, reach, unweighed, like * 0, unique=~yes, dense=yes, may_factor=~yes
        )
        preferred = found._replace(
            status=jnp.int32(Status.AMBIGUOUS), score=ending.drafted * CLOSE, claim=claim
        )
        return select(fits & (found.status != Status.SOLVED.value), preferred, found)


class SpikeVerdict(Verdict):
    """Its candidates' `state` is the positions and amplitudes, in the user's layout and units."""

    def candidate(self, problem: Problem, model: Model, x: Train, ending: Ending) -> Candidate:  # type: ignore[override]
        usable = problem.valid & jnp.any(problem.amplitude > 0)
        train = select(usable, x, jax.tree.map(jnp.zeros_like, x))
        grid, dtype = model.transform.grid, train.positions.dtype
        whole = model.replace(transform=WholeFFT(grid, grid, model.real), mask=None)
        signal = signal_of(whole, train)
        ending = ending._replace(lost=ending.lost & usable)
        found = self._of_signal(problem, whole, signal, ending, len(grid))
        # A fit that spills over the support is no answer, however close.
        fits = jnp.all(train.positions < np.asarray(model.shape, dtype)[None] + 0.5)
        fits |= not has_support(problem) or model.mask is not None
        solved = found.status == Status.SOLVED.value
        positions = train.positions + model.origin.astype(dtype)[None]
        positions %= np.asarray(grid, dtype)[None]
        return found._replace(
            x=whole.answer(whole.transform.inverse(signal.spectrum)),
            status=jnp.where(solved & ~fits, np.int32(Status.AMBIGUOUS), found.status),
            score=jnp.where(solved & fits, found.score * _SOLVED_PREFERENCE, found.score),
            final=solved & fits & (found.claim.finds == 1),
            state=(
                jnp.where(train.amplitudes[:, None] != 0, positions, 0),
                times(train.amplitudes, model.scale),
            ),
        )
