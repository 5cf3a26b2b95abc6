"""Hand out attempts to the unfinished problems of a group, and keep each problem's best.

Written against the functions that NumPy and `jax.numpy` share, so one scheduler serves both the
host loop and the traced one.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxphase._problem.data import signal_dtype
from jaxphase._problem.problem import Problem
from jaxphase._search.parts import STEP_BASE, Candidate, Claim
from jaxphase._search.plan import Plan, Work
from jaxphase._util.arrays import namespace, select, take
from jaxphase._util.status import Status
from jaxphase._verdict import tally

RECORDED_RESTARTS = 1024


class Group(NamedTuple):
    """Problems that share the lanes, with any starts or states that the user gave for them."""

    problems: Problem
    starts: Any
    resumed: tuple[Any, ...]


class Standing(NamedTuple):
    """Where each problem of a group stands."""

    best: Candidate
    attempted: Any
    residuals: Any
    tally: tally.Tally | None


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


def _attempts_left(plan: Plan, standing: Standing) -> Any:
    left, done = plan.attempts - standing.attempted, standing.attempted
    if plan.allowance is None:
        return left
    xp = namespace(left)
    affordable = plan.allowance.attempts(standing.best.spent, plan.lengths.of(done))
    return xp.minimum(left, xp.maximum(affordable, (done == 0).astype(np.int32)))


def unfinished(plan: Plan, standing: Standing) -> Any:
    """Which problems still get attempts."""
    waiting = ~standing.best.final & (_attempts_left(plan, standing) > 0)
    if plan.enough_attempts is None or standing.tally is None or not plan.ends_when_solved:
        return waiting
    has_had_enough = standing.attempted >= plan.enough_attempts
    return waiting & ~(has_had_enough & tally.has_reached_floor(standing.tally, standing.best))


def assign(
    xp: ModuleType, plan: Plan, group: Group, standing: Standing, teams: int
) -> tuple[Work, Any]:
    """The next `teams` attempts, lowest attempt numbers first, and the problem of each."""
    waiting = unfinished(plan, standing)
    order = xp.argsort(xp.where(waiting, standing.attempted, 2**31 - 1), stable=True)
    turn, place = xp.divmod(xp.arange(teams, dtype=np.int32), xp.sum(waiting, dtype=np.int32))
    rows = order[place]
    active = turn < _attempts_left(plan, standing)[rows]
    attempts = standing.attempted[rows] + xp.where(active, turn, 0)
    # Lanes run in lockstep, so attempts of another length wait for the next round.
    steps = xp.asarray(plan.lengths.of(attempts), np.int32)
    active &= steps == steps[0]
    starts = standing.best.x[rows] if plan.view.follows_best else None
    if group.starts is not None and plan.given_starts is not None:
        lanes = attempts[:, None] * plan.lanes + xp.arange(plan.lanes, dtype=np.int32)[None]
        starts = group.starts[rows[:, None], xp.clip(lanes, 0, group.starts.shape[1] - 1)]
    problems, resumed = take((group.problems, group.resumed), rows)
    return Work(problems, attempts, active, xp.full(teams, steps[0]), starts, resumed), rows


def merge(
    xp: ModuleType,
    plan: Plan,
    group: Group,
    standing: Standing,
    work: Work,
    rows: Any,
    outcome: tuple[Candidate, Any],
) -> Standing:
    """The standing after a round. A final answer wins, the earliest first; else the lowest."""
    found, residuals = outcome
    best, teams = standing.best, len(rows)
    owns = (xp.arange(len(best.final), dtype=rows.dtype)[:, None] == rows[None]) & work.active[None]
    largest = np.finfo(found.residual.dtype).max
    earliness = xp.arange(-teams, 0, dtype=found.residual.dtype)
    rank = xp.where(found.final, earliness, xp.minimum(found.score, largest))
    winner = xp.argmin(xp.where(owns, rank[None], np.inf), 1)
    challenger = take(found, winner)
    # While an answer awaits further finds, another is only a find or a rival, unless it is better.
    ends = challenger.final & ~(best.claim.plausible & (best.claim.finds > 2) & (plan.tol is None))
    better = owns.any(1) & (ends | (challenger.score < best.score))
    better |= owns.any(1) & (best.residual == np.inf)
    if plan.is_search:
        claim = plan.judge.reviewed(xp, group.problems, challenger, better)
        is_final = claim.finds == challenger.claim.finds
        is_final |= False if plan.tol is None else challenger.residual <= plan.tol
        challenger = challenger._replace(claim=claim, final=challenger.final & is_final)

    spent = best.spent + xp.where(owns[..., None], found.spent[None], 0).sum(1, dtype=np.int32)
    carry, low = xp.divmod(spent[:, 1], np.int32(STEP_BASE))
    best = select(better, challenger, best)._replace(spent=xp.stack([spent[:, 0] + carry, low], 1))
    counts = standing.tally
    if counts is not None and not plan.view.follows_best:
        won = better[:, None] & (xp.arange(teams, dtype=winner.dtype)[None] == winner[:, None])
        counts = tally.updated(
            xp, group.problems, counts, standing.best, best, (found, rows, owns & ~won)
        )
        complete = tally.is_complete(counts, best) & plan.ends_when_solved
        best = best._replace(final=best.final | complete)
    attempted = standing.attempted + owns.sum(1, dtype=np.int32)
    return Standing(best, attempted, _record(xp, plan, standing, owns, residuals), counts)


def _record(xp: ModuleType, plan: Plan, standing: Standing, owns: Any, residuals: Any) -> Any:
    if standing.residuals is None:
        return None
    # A problem's attempts in a round are consecutive, and `stride` teams apart.
    attempt, lane = np.divmod(np.arange(standing.residuals.shape[1], dtype=np.int32), plan.lanes)
    stride = xp.sum(unfinished(plan, standing), dtype=np.int32)
    turn = attempt[None] - standing.attempted[:, None]
    ran = (turn >= 0) & (turn < owns.sum(1, dtype=np.int32)[:, None])
    team = xp.where(ran, xp.argmax(owns, 1).astype(np.int32)[:, None] + turn * stride, 0)
    return xp.where(ran, residuals[team, lane[None]], standing.residuals)


def with_state(xp: ModuleType, best: Candidate, like: Candidate) -> Candidate:
    """`best` with room for the solver state that attempts such as `like` return."""
    size = len(best.final)
    state = jax.tree.map(lambda leaf: xp.zeros((size, *leaf.shape[1:]), leaf.dtype), like.state)
    return best._replace(state=best.state or state)


def opening(xp: ModuleType, plan: Plan, problems: Problem, recorded: int) -> Standing:
    """The standing before any attempt, with room for the residuals of `recorded` restarts."""
    best = no_candidates(xp, problems)
    size = len(best.final)
    if points := plan.history_points:
        residuals = xp.full((size, points), np.inf, best.residual.dtype)
        best = best._replace(history=(residuals, xp.zeros((size, points), np.int32)))
    residuals = xp.full((size, recorded), np.inf, best.residual.dtype) if recorded else None
    counts = tally.empty(xp, problems) if plan.is_search else None
    return Standing(best, xp.zeros(size, np.int32), residuals, counts)
