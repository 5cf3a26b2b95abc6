"""What comes after a group's runs: the last word on each status. For NumPy or `jax.numpy`."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import AnyArray
from jaxphase._util.status import Status
from jaxphase._verdict.claims import Candidate
from jaxphase._verdict.rivals import built_rival

_EXPLAINED = Status.SOLVED, Status.UNVERIFIED, Status.AMBIGUOUS
_HISTORY = "history", "history_steps"


class Outcome(NamedTuple):
    """Where each problem ends. The `extras` are fields of a `Result`."""

    best: Candidate
    extras: dict[str, Any]


def with_rival(xp: ModuleType, problems: Problem, best: Candidate) -> tuple[Candidate, Any]:
    """The answers, `AMBIGUOUS` where a rival can be built from a solved one; and those rivals."""
    built = built_rival(xp, problems, best, best.status == Status.SOLVED.value)
    status = xp.where(is_present(built), np.int32(Status.AMBIGUOUS), best.status)
    return best._replace(status=status), built


def outcome_of(xp: ModuleType, best: Candidate, rival: Any, **extras: Any) -> Outcome:
    """Nothing bounds the error of an answer that has a `rival`, or that explains nothing."""
    is_bounded = ~is_present(rival) & xp.isin(best.status, np.array(_EXPLAINED, np.int32))
    extras["uncertainty"] = xp.where(is_bounded, best.uncertainty, np.inf)
    extras |= zip(_HISTORY, best.history, strict=False)
    return Outcome(best._replace(history=()), extras)


def is_present(signals: AnyArray) -> Any:
    """Which of these signals are not all zeros."""
    return (signals != 0).reshape(len(signals), -1).any(1)


def unanswered(like: Outcome) -> Outcome:
    """An outcome of these shapes in which no problem has an answer."""
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    blank.best.status[...], blank.best.residual[...] = Status.OUT_OF_STEPS, np.inf
    blank.extras["uncertainty"][...] = np.inf
    return blank
