"""How a stage spends its steps."""

from typing import NamedTuple

import numpy as np

from jaxphase._engine.layout import slice_lanes
from jaxphase._engine.parts import Lengths
from jaxphase._problems.problem import Problem
from jaxphase.operators import Matrix


class Budget(NamedTuple):
    """The most steps for one problem, and the user's limit on the starts."""

    steps: int
    restarts: int | None

    def lanes(self, problem: Problem, most: int, steps_a_lane: int) -> int:
        """How many restarts form an attempt."""
        room = max(slice_lanes(problem), 4 * isinstance(problem.operator, Matrix))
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
