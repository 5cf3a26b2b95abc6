"""What comes before and after a group's attempts, on the host and under tracing alike."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxphase._problem.problem import Problem
from jaxphase._search.parts import Candidate, Screen
from jaxphase._search.queue import Group, Standing
from jaxphase._util.arrays import select
from jaxphase._util.status import Status
from jaxphase._verdict import tally

_EXPLAINED = Status.SOLVED, Status.UNVERIFIED, Status.AMBIGUOUS
_HISTORY = "history", "history_steps"


class Outcome(NamedTuple):
    """Where each problem ends. The `extras` are fields of a `Result`."""

    best: Candidate
    residuals: Any
    extras: dict[str, Any]


def screened_run(
    xp: ModuleType, screen: Screen, group: Group, run: Callable[[Group], Standing]
) -> Outcome:
    """Screening makes many arrays the size of its data, so it too works a group at a time."""
    problems, suspect = screen.screened(xp, group.problems)
    best, _, residuals, counts = run(group._replace(problems=problems))
    if counts is not None:
        best, rivals, agreement = tally.settled(xp, problems, counts, best)
    built = screen.rival(xp, problems, best, best.status == Status.SOLVED.value)
    has_rival = _is_present(built)
    status = xp.where(has_rival, np.int32(Status.AMBIGUOUS), best.status)
    extras: dict[str, Any] = {}
    if counts is not None:
        first = select(has_rival, built, rivals[:, 0])
        has_rival = _is_present(first)
        rivals = xp.concatenate([first[:, None], rivals[:, 1:]], 1)
        outliers = xp.zeros(problems.amplitude.shape, bool)
        if suspect is not None:
            outliers = screen.outliers(xp, group.problems, suspect, best.x)
        extras = {"rivals": rivals, "agreement": agreement, "outliers": outliers}
    # Nothing bounds the error of an answer that has a rival, or that explains nothing.
    is_bounded = ~has_rival & xp.isin(status, np.array(_EXPLAINED, np.int32))
    extras["uncertainty"] = xp.where(is_bounded, best.uncertainty, np.inf)
    extras |= zip(_HISTORY, best.history, strict=False)
    return Outcome(best._replace(status=status, history=()), residuals, extras)


def _is_present(signals: Any) -> Any:
    return (signals != 0).reshape(len(signals), -1).any(1)


def blank_outcome(problems: Problem, standing: Standing) -> Outcome:
    """An outcome with the shapes that `screened_run` gives it, from the opening standing."""
    best, _, residuals, counts = standing
    extras = {"uncertainty": best.uncertainty}
    if counts is not None:
        outliers = problems.amplitude < 0
        extras |= {"rivals": counts.rivals, "agreement": counts.nearest, "outliers": outliers}
    extras |= zip(_HISTORY, best.history, strict=False)
    return Outcome(best._replace(history=()), residuals, extras)
