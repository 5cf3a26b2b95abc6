"""A search is a list of stages, which share a budget. Each makes one plan from its share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxphase._backend.layout import slice_lanes
from jaxphase._problem.data import footprint
from jaxphase._problem.problem import Problem
from jaxphase._search.parts import Lengths
from jaxphase._search.plan import Plan
from jaxphase.operators import Matrix


class Budget(NamedTuple):
    """The most steps for one problem, and the user's limit on the starts."""

    steps: int
    restarts: int | None

    def lanes(self, problem: Problem, most: int, steps_a_lane: int) -> int:
        """How many restarts form an attempt."""
        room = max(slice_lanes(footprint(problem)), 4 * isinstance(problem.operator, Matrix))
        return max(1, min(most, room, self.restarts or most, self.steps // steps_a_lane))

    def growing(self, lanes: int, ends: tuple[int, int], per_length: int, extra: int) -> Lengths:
        """Lengths that double between `ends`, if each attempt finishes with `extra` steps."""
        left, attempts, length = self.steps, 0, ends[0]
        longest = max(0, min(ends[1], (left - extra) // lanes))
        while length < longest and left >= per_length * (lanes * length + extra):
            attempts += per_length
            left -= per_length * (lanes * length + extra)
            length *= 2
        attempts += max(1, left) // max(1, lanes * min(length, longest) + extra)
        return Lengths(*map(np.int32, (self.starts(attempts, lanes), longest, ends[0], per_length)))

    def starts(self, attempts: int, lanes: int = 1) -> int:
        """The restarts of this many attempts, or of one at least, within the limit."""
        return min(max(attempts, 1) * lanes, self.restarts or 2**31 - 1, 2**31 - 1)


class Stage(NamedTuple):
    """One way to look for an answer, with the steps that it gets by default."""

    name: str
    steps: int
    plan: Callable[[Budget], Plan]
    # Whether it runs only on the chance that the problem is of another kind than it seems.
    is_last_resort: bool = False

    def scaled(self, share: float) -> "Stage":
        """The same, with this share of its usual steps."""
        return self._replace(steps=int(share * self.steps))


def shares_of(stages: list[Stage], budget: int | None) -> list[int]:
    """The stages share a budget as they do their usual steps.

    A last resort has many cheap steps, so of a small budget it gets little until the others have
    their usual ones.
    """
    if budget is None:
        return [stage.steps for stage in stages]
    usual = sum(stage.steps for stage in stages)
    main = sum(stage.steps for stage in stages if not stage.is_last_resort)
    for_main = max(main * budget // usual, min(main, budget * 3 // 4))
    return [
        budget - for_main if stage.is_last_resort else stage.steps * for_main // main
        for stage in stages
    ]
