"""A search: stages in turn, each a queue of attempts for the problems that are unfinished."""

import functools
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxphase._backend import layout
from jaxphase._backend.executors import Executor
from jaxphase._backend.programs import run_whole
from jaxphase._problem.data import footprint
from jaxphase._problem.problem import Problem
from jaxphase._run.jobs import Group, Job, has_users_code
from jaxphase._search import queue
from jaxphase._search.plan import Plan
from jaxphase._search.queue import Standing
from jaxphase._util.arrays import AnyArray, select, take
from jaxphase._util.pytree import static
from jaxphase._verdict import mirrors, tails, tally
from jaxphase._verdict.claims import Candidate
from jaxphase._verdict.outcome import Outcome, is_present, outcome_of, with_rival
from jaxphase._verdict.screening import outliers_of, screened


class StagedSearch(Job):
    """It is laid out for so many `attempts` of each plan, and `compares` them unless told not."""

    ends_unevenly: ClassVar[bool] = True

    plans: tuple[Plan, ...]
    attempts: tuple[int, ...] = static()
    compares: bool = static(True)
    # Whether entries may be moved afterwards, which a prior of the user's might forbid.
    mends: bool = static(False)

    def of_group(
        self, executor: Executor, batch: Problem, group: Group, needed: ArrayLike
    ) -> Outcome:
        given = group.problems
        problems, suspect = executor.call(screened, given, static=(True,))
        group = group._replace(problems=problems)
        standing = executor.call(
            queue.opening, self.plans[0], problems, needed, static=(self.compares,)
        )
        for stage, widest in enumerate(self._layouts(batch, executor.mesh)):
            standing = executor.call(queue.next_stage, standing)
            for laid_out, least in widest.narrowing():
                standing = executor.repeat(
                    functools.partial(
                        executor.call, queue.offers_more, self.plans[stage], static=(least,)
                    ),
                    functools.partial(self._round, executor, stage, laid_out, group),
                    standing,
                )
        return executor.call(_outcome, given, problems, suspect, standing, static=(self.mends,))

    def _round(
        self,
        executor: Executor,
        stage: int,
        laid_out: layout.Layout,
        group: Group,
        standing: Standing,
    ) -> Standing:
        plan = self.plans[stage]
        round_ = executor.call(queue.assign, plan, group, standing, static=(laid_out.attempts,))

        def span() -> tuple[float, float]:
            left = np.asarray(executor.call(queue.attempts_left, plan, standing))
            handed_out = np.count_nonzero(round_.work.runs) / len(left)
            shares = 1 - (left.mean() - np.array([0, handed_out])) / int(plan.attempts)
            return tuple((stage + shares) / len(self.plans))

        executor.expect(span)
        found = executor.attempts(plan, round_.work, laid_out)
        return executor.call(queue.merge, plan, group.problems, standing, round_, found)

    def _layouts(self, problems: Problem, mesh: Mesh | None) -> list[layout.Layout]:
        samples, (count,) = footprint(problems), problems.batch
        return [
            layout.of_search(samples, plan.lanes, plan.lane_cost, attempts, count, mesh)
            for plan, attempts in zip(self.plans, self.attempts, strict=True)
        ]

    def sizes(self, problems: Problem, mesh: Mesh | None) -> tuple[int, int]:
        pairs = list(zip(self._layouts(problems, mesh), self.plans, strict=True))
        lanes = (layout.lanes_at_once(laid_out, plan.lanes, mesh) for laid_out, plan in pairs)
        return max(laid_out.group for laid_out, _ in pairs), max(lanes)

    def _opening(self, plan: Plan, problems: Problem) -> Standing:
        return queue.opening(jnp, self.compares, plan, problems, jnp.ones(problems.batch, bool))

    def rehearsal(self, group: Group) -> list[Candidate]:
        return [
            run_whole(
                plan, queue.assign(jnp, 1, plan, group, self._opening(plan, group.problems)).work
            )
            for plan in self.plans
            if has_users_code((plan, group.problems.operator))
        ]

    def blank(self, group: Group) -> Outcome:
        # The errors of the user's code must be raised here, and not in a callback.
        self.rehearsal(take(group, slice(1)))
        best, _, counts = self._opening(self.plans[0], group.problems)
        if counts is None:
            return outcome_of(jnp, best, best.x)
        outliers = group.problems.amplitude < 0
        return outcome_of(
            jnp,
            best,
            best.x,
            rivals=counts.rivals,
            agreement=counts.nearest,
            outliers=outliers,
            sure_entries=counts.seen,
        )


def _outcome(
    xp: ModuleType,
    mends: bool,
    given: Problem,
    problems: Problem,
    suspect: AnyArray,
    standing: Standing,
) -> Outcome:
    """`problems` are the `given` ones without their `suspect` entries."""
    best, _, counts = standing
    if counts is None:
        return outcome_of(xp, *with_rival(xp, problems, best))
    best, rivals, agreement = tally.settled(xp, problems, counts, best)
    best, sure = tails.settled(xp, counts.partial, best, standing.attempted)
    best, built = with_rival(xp, problems, mirrors.allowed_for(xp, problems, best, mends))
    first = select(is_present(built), built, rivals[:, 0])
    rivals = xp.concatenate([first[:, None], rivals[:, 1:]], 1)
    outliers = xp.zeros(problems.amplitude.shape, bool)
    if suspect is not None:
        outliers = outliers_of(xp, given, suspect, best.x)
    return outcome_of(
        xp, best, first, rivals=rivals, agreement=agreement, outliers=outliers, sure_entries=sure
    )
