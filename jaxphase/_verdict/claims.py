"""An answer, with what speaks for it and what it still needs."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxphase._problem.data import signal_dtype
from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import AnyArray
from jaxphase._util.status import Status

# Step counts are held as two digits of this base, so that no 32-bit counter overflows.
STEP_BASE = 2**16


class Claim(NamedTuple):
    """What a candidate needs from other attempts before it is believed."""

    # Whether it would be a solution if it were found again.
    plausible: Array
    # How many solutions to find, itself included, before the search ends.
    finds: Array
    # The relative distance within which another answer is the same one.
    reach: Array
    # Twice the negative log-probability, up to a constant, and by how much a rival's may exceed it.
    cost: Array
    margin: Array
    # False if other solutions must exist, even though none may be found.
    unique: Array
    # Whether it is an image, and not a few entries.
    dense: Array
    # Whether it is worth trying to write it as a convolution of sparser signals.
    may_factor: Array

    @property
    def apart(self) -> Any:
        """The distance from which another answer is a rival. Runs on an image scatter more."""
        return self.reach * (1 + 0.75 * self.dense.astype(self.reach.dtype))


class Candidate(NamedTuple):
    """The outcome of an attempt, or the best outcome for a problem so far."""

    x: Array
    residual: Array
    # The relative error that the noise allows; inf if nothing bounds it.
    uncertainty: Array
    # What candidates are ranked by: the residual, unless they differ in how free they were.
    score: Array
    status: Array
    claim: Claim
    # Whether the search for this problem should end here.
    final: Array
    spent: Array
    state: tuple[Array, ...]
    # If it was asked for: residuals along the way, and the step of each.
    history: tuple[Array, ...] = ()


class Ending(NamedTuple):
    """How an attempt's runs ended."""

    # The status that it keeps if nothing speaks for its answer.
    unsolved: Array
    # Whether no lane had a finite estimate.
    lost: Array
    # The residual of the best lane's own answer, before any refinement.
    drafted: Array
    # The steps of all its lanes and of the refinement, in `digits`.
    spent: Array


def digits(xp: ModuleType, steps: AnyArray) -> Any:
    """The sum of `steps` along their last axis, as a high and a low digit."""
    return carried(xp, xp.stack(xp.divmod(steps, np.int32(STEP_BASE)), -1).sum(-2, dtype=np.int32))


def carried(xp: ModuleType, spent: AnyArray) -> Any:
    """A sum of `digits`, with its low digit back in range."""
    carry, low = xp.divmod(spent[..., 1], np.int32(STEP_BASE))
    return xp.stack([spent[..., 0] + carry, low], -1)


def no_candidates(xp: ModuleType, problems: Problem) -> Candidate:
    """The standing of problems on which nothing has run."""
    (size,) = problems.batch
    unknown, no = xp.full(size, np.inf, problems.amplitude.dtype), xp.zeros(size, bool)
    return Candidate(
        x=xp.zeros((size, *problems.signal_shape), signal_dtype(problems)),
        residual=unknown,
        uncertainty=unknown,
        score=unknown,
        status=xp.full(size, Status.DIVERGED.value, np.int32),
        claim=Claim(no, xp.zeros(size, np.int32), unknown, unknown, unknown, ~no, no, no),
        final=no,
        spent=xp.zeros((size, 2), np.int32),
        state=(),
    )


def with_history(xp: ModuleType, found: Candidate, history: tuple[Any, ...]) -> Candidate:
    """The candidates with the history of their runs, if one was kept. It ends at the answer."""
    if not history:
        return found
    residuals = xp.concatenate([history[0][:, :-1], found.residual[:, None]], 1)
    return found._replace(history=(residuals, history[1]))
