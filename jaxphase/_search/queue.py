"""Hand out attempts to the unfinished problems of a group, and keep each problem's best.

It is written for both NumPy and `jax.numpy`, and its work is linear in the attempts.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxphase._problem.problem import Problem
from jaxphase._run.jobs import Group
from jaxphase._run.loop import Work
from jaxphase._search.plan import Plan
from jaxphase._util.arrays import select, take
from jaxphase._util.selection import Segments
from jaxphase._verdict import tails, tally
from jaxphase._verdict.claims import Candidate, carried, no_candidates

_LAST = 2**31 - 1


class Standing(NamedTuple):
    """Where each problem of a group stands."""

    best: Candidate
    attempted: Any
    tally: tally.Tally | None


class Round(NamedTuple):
    """Attempts for the problems in the rows `served`. Each is for `served[places[i]]`."""

    work: Work
    served: Any
    places: Any


def opening(xp: ModuleType, compares: bool, plan: Plan, problems: Problem, needed: Any) -> Standing:
    """The standing before any attempt. A search that `compares` its attempts keeps a tally."""
    best, size = no_candidates(xp, problems), len(needed)
    best = best._replace(final=~needed, state=plan.judge.blank_state(xp, problems))
    if points := plan.history_points:
        residuals = xp.full((size, points), np.inf, best.residual.dtype)
        best = best._replace(history=(residuals, xp.zeros((size, points), np.int32)))
    return Standing(best, xp.zeros(size, np.int32), tally.empty(xp, problems) if compares else None)


def next_stage(xp: ModuleType, standing: Standing) -> Standing:
    """The same standing, for a plan of which no attempt has been made."""
    if (counts := standing.tally) is not None:
        counts = tally.for_next_stage(counts, standing.best)
    return Standing(standing.best, xp.zeros_like(standing.attempted), counts)


def attempts_left(xp: ModuleType, plan: Plan, standing: Standing) -> Any:
    """How many more attempts each problem may get."""
    (best, done, counts), left = standing, plan.attempts - standing.attempted
    if plan.allowance is not None:
        affordable = plan.allowance.attempts(best.spent, plan.lengths.of(done))
        left = xp.minimum(left, xp.maximum(affordable, (done == 0).astype(np.int32)))
    is_over = best.final
    if plan.enough_attempts is not None and counts is not None and plan.ends_when_solved:
        is_over = is_over | ((done >= plan.enough_attempts) & tally.has_reached_floor(counts, best))
    if counts is not None and plan.ends_when_solved:
        is_over = is_over | tails.is_exhausted(counts.partial, best)
    return xp.where(is_over, 0, xp.maximum(left, 0))


def _on_offer(xp: ModuleType, plan: Plan, standing: Standing) -> tuple[Any, Any]:
    """How many attempts each problem could get now, and their length.

    Lanes run in lockstep, so longer attempts wait until the shortest are done.
    """
    left, lengths = attempts_left(xp, plan, standing), plan.lengths.of(standing.attempted)
    steps = xp.where(left > 0, lengths, _LAST).min()
    left = xp.minimum(left, plan.lengths.alike(standing.attempted))
    return xp.where(lengths == steps, left, 0), steps


def offers_more(xp: ModuleType, least: int, plan: Plan, standing: Standing) -> Any:
    """Whether more than `least` attempts could be handed out."""
    return xp.minimum(_on_offer(xp, plan, standing)[0], least + 1).sum() > least


def assign(xp: ModuleType, teams: int, plan: Plan, group: Group, standing: Standing) -> Round:
    """The next `teams` attempts, lowest attempt numbers first."""
    offered, steps = _on_offer(xp, plan, standing)
    order = xp.argsort(xp.where(offered > 0, standing.attempted, _LAST), stable=True)
    turn, places = xp.divmod(xp.arange(teams, dtype=np.int32), xp.sum(offered > 0, dtype=np.int32))
    rows = order[places]
    active = turn < offered[rows]
    attempts = standing.attempted[rows] + xp.where(active, turn, 0)
    runs = xp.where(
        active, xp.minimum(plan.lengths.restarts - attempts * plan.lanes, plan.lanes), 0
    )
    starts = plan.starts_of(xp, group.starts, rows, attempts)
    starts = standing.best.x[rows] if plan.view.follows_best else starts
    steps = xp.full(teams, steps, np.int32)
    return Round(
        Work(take(group.problems, rows), attempts, runs, steps, starts, ()), order[:teams], places
    )


def merge(
    xp: ModuleType,
    plan: Plan,
    problems: Problem,
    standing: Standing,
    round_: Round,
    found: Candidate,
) -> Standing:
    """The standing after a round, in which only the problems that it served can change."""
    served = _merged(
        xp, plan, take(problems, round_.served), take(standing, round_.served), round_, found
    )

    def put(whole: Any, part: Any) -> Any:
        if xp is not np:
            return whole.at[round_.served].set(part.astype(whole.dtype))
        whole = whole.copy()
        whole[round_.served] = part
        return whole

    return jax.tree.map(put, standing, served)


def _merged(
    xp: ModuleType,
    plan: Plan,
    problems: Problem,
    standing: Standing,
    round_: Round,
    found: Candidate,
) -> Standing:
    """A final answer wins, the earliest first; else the lowest score."""
    best, active, rows = standing.best, round_.work.runs > 0, round_.places
    each, dtype = Segments(xp, rows, len(best.final)), found.residual.dtype
    earliness = xp.arange(-len(rows), 0, dtype=dtype)
    rank = xp.where(found.final, earliness, xp.fmin(found.score, np.finfo(dtype).max))
    winner, made = each.argmin(xp.where(active, rank, np.inf)), each.sum(active)
    challenger = take(found, winner)
    # While an answer awaits further finds, another is only a find or a rival, unless it is better.
    ends = challenger.final & ~(best.claim.plausible & (best.claim.finds > 2) & (plan.tol is None))
    better = (made > 0) & (ends | (challenger.score < best.score) | (best.residual == np.inf))
    if (counts := standing.tally) is not None:
        claim = plan.judge.reviewed(xp, problems, challenger, better)
        is_final = claim.finds == challenger.claim.finds
        is_final |= False if plan.tol is None else challenger.residual <= plan.tol
        challenger = challenger._replace(claim=claim, final=challenger.final & is_final)

    spent = carried(xp, best.spent + each.sum(xp.where(active[:, None], found.spent, 0)))
    best = select(better, challenger, best)._replace(spent=spent)
    if counts is not None and not plan.view.follows_best:
        won = better[rows] & (xp.arange(len(rows), dtype=winner.dtype) == winner[rows])
        others = found, rows, active & ~won
        counts = tally.updated(
            xp, problems, counts, standing.best, best, others, round_.work.attempts
        )
        complete = tally.is_complete(counts, best) & plan.ends_when_solved
        best = best._replace(final=best.final | complete)
    return Standing(best, standing.attempted + made, counts)
