"""Compare a search's attempts: which confirm its best answer, and which rival it.

Like the queue, it is written for both NumPy and `jax.numpy`.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxphase._problem.data import is_fourier, signal_dtype
from jaxphase._problem.problem import Problem
from jaxphase._problem.similarity import distance, error
from jaxphase._util.arrays import AnyArray, select, take
from jaxphase._util.selection import Segments
from jaxphase._util.status import Status
from jaxphase._verdict import tails
from jaxphase._verdict.claims import Candidate
from jaxphase._verdict.fit import ROUNDING
from jaxphase._verdict.rules import RULES

# A closer fit than this may yet become exact, however often it is repeated.
_ROUGH = 0.02


class Tally(NamedTuple):
    """For each problem, what the other attempts say of its best answer."""

    # Plausible answers in all, and those that are the best one.
    seen: Any
    agreeing: Any
    # The least distance of another attempt from the best; inf if there was none.
    nearest: Any
    # The largest relative error between the best answer and a find of it.
    scatter: Any
    # How many other attempts came to much the same image at much the same score, and whether any
    # came to another image.
    repeats: Any
    is_disputed: Any
    rivals: Any
    costs: Any
    partial: tails.Repeats


def empty(xp: ModuleType, problems: Problem) -> Tally:
    """The tally before any attempt. Only 1-D Fourier problems keep several rivals."""
    (size,), dtype = problems.batch, problems.amplitude.dtype
    slots = 3 if is_fourier(problems) and problems.ndim == 1 else 1
    return Tally(
        xp.zeros(size, np.int32),
        xp.zeros(size, np.int32),
        xp.full(size, np.inf, dtype),
        xp.zeros(size, dtype),
        xp.zeros(size, np.int32),
        xp.zeros(size, bool),
        xp.zeros((size, slots, *problems.signal_shape), signal_dtype(problems)),
        xp.full((size, slots), np.inf, dtype),
        tails.none(xp, size, dtype),
    )


def updated(
    xp: ModuleType,
    problems: Problem,
    tally: Tally,
    before: Candidate,
    best: Candidate,
    round_: tuple[Candidate, Any, Any],
    attempts: AnyArray,
) -> Tally:
    """The tally after a round: its candidates, their problems' rows, and which are not `best`."""
    found, rows, others = round_
    each = Segments(xp, rows, len(best.final))
    if xp is np and best.final.all() and not (before.claim.plausible & ~before.final).any():
        # Every search has ended at its first solution, which leaves nothing to compare.
        return tally._replace(agreeing=tally.agreeing + (best.claim.plausible & ~before.final))
    replaced = (before.score != best.score) & (before.residual < np.inf)
    news = (best.score != before.score) & best.claim.plausible
    tally = tally._replace(seen=tally.seen + news.astype(np.int32))

    def apart(x: AnyArray, reference: AnyArray, needed: AnyArray, measure: Any = distance) -> Any:
        if xp is not np:
            return measure(xp, x, reference, problems)
        # On the host, most rounds have nothing to compare.
        result = np.full(len(x), np.inf, tally.nearest.dtype)
        if needed.any():
            result[needed] = measure(np, x[needed], reference[needed], problems)
        return result

    def matters(candidate: Candidate) -> Any:
        return candidate.claim.plausible | candidate.claim.dense

    open_ = ~best.final
    late = found, rows, others & open_[rows] & (attempts >= tails.FIRST_COMPARED)
    tally = tally._replace(partial=tails.updated(xp, tally.partial, before, best, late, apart))
    from_before = apart(before.x, best.x, replaced & open_ & matters(before))
    from_before = xp.where(replaced & matters(before), from_before, np.inf)
    moved = replaced & ~(from_before <= best.claim.reach)
    others = others & matters(found) & (found.residual < np.inf) & open_[rows]
    gaps = xp.where(others, apart(found.x, best.x[rows], others), np.inf)
    solutions = others & found.claim.plausible
    same = solutions & (gaps <= best.claim.reach[rows])
    repeats = (gaps < RULES.repeating_distance) & (
        found.score < RULES.repeating_score * best.score[rows]
    )
    repeats_before = (from_before < RULES.repeating_distance) & (
        before.score < RULES.repeating_score * best.score
    )
    earlier_repeats = xp.where(
        replaced, xp.where(repeats_before, tally.repeats + 1, 0), tally.repeats
    )
    errors, error_before = gaps, from_before
    is_found_again = replaced & ~moved & before.claim.plausible
    if not problems.sparsity:
        # Runs on an image may agree but for a fraction of a sample, which is still an error.
        errors = apart(found.x, best.x[rows], same, error)
        error_before = apart(before.x, best.x, is_found_again, error)
    scatter = xp.where(is_found_again, error_before, xp.where(replaced, 0, tally.scatter))
    agreeing = xp.where(moved, 0, tally.agreeing) + news.astype(np.int32)
    tally = tally._replace(
        seen=tally.seen + each.sum(solutions),
        agreeing=agreeing + each.sum(same),
        nearest=xp.minimum(each.min(gaps), xp.where(replaced, from_before, tally.nearest)),
        scatter=xp.maximum(scatter, -each.min(xp.where(same, -errors, 0))),
        repeats=each.sum(repeats) + earlier_repeats.astype(np.int32),
        is_disputed=tally.is_disputed | (each.sum(_differ(gaps)) > 0) | _differ(from_before),
    )

    # The cheapest different solution of this round may be kept.
    different = solutions & (gaps > best.claim.apart[rows])
    costs = xp.where(different, found.claim.cost, np.inf)
    cost, x = each.min(costs), found.x[each.argmin(costs)]
    deposed = replaced & (from_before > best.claim.apart) & before.claim.plausible
    deposed &= before.claim.cost < cost
    cost, x = select(deposed, (before.claim.cost, before.x), (cost, x))
    if xp is np and not (np.isfinite(cost).any() or (moved & (tally.costs < np.inf).any(1)).any()):
        return tally
    slots, reach = tally.costs.shape[1], best.claim.apart[:, None]
    kept = tally.rivals.reshape(-1, *x.shape[1:])

    def is_kept(signal: AnyArray, asked: Any) -> Any:
        needed = ((tally.costs < np.inf) & asked[:, None]).ravel()
        gaps = apart(kept, xp.repeat(signal, slots, 0), needed)
        return (needed & (gaps < np.inf)).reshape(-1, slots) & (gaps.reshape(-1, slots) <= reach)

    costs = xp.where(is_kept(best.x, moved), np.inf, tally.costs)
    # A rival that was kept with some faint extra entries gives way to its sparser self.
    alike = is_kept(x, cost < np.inf)
    costs = xp.where(alike & (cost[:, None] < costs), np.inf, costs)
    fresh = ~(alike & (costs < np.inf)).any(1) & (cost < costs.max(1))
    place = fresh[:, None] & (xp.arange(slots)[None] == xp.argmax(costs, 1)[:, None])
    rivals = select(place, xp.broadcast_to(x[:, None], tally.rivals.shape), tally.rivals)
    return tally._replace(rivals=rivals, costs=xp.where(place, cost[:, None], costs))


def _differ(distances: AnyArray) -> Any:
    return (distances >= RULES.disputing_distance) & (distances < np.inf)


def _rivalling(tally: Tally, best: Candidate) -> Any:
    limit = best.claim.cost + best.claim.margin
    return (tally.costs < np.inf) & (tally.costs <= limit[:, None]) & best.claim.plausible[:, None]


def has_reached_floor(tally: Tally, best: Candidate) -> Any:
    """Whether the best answer's misfit seems to be the data's own, as several runs end on it.

    Two are enough while all runs agree. Where some do not, two may share a poor image by chance.
    """
    return (tally.repeats > tally.is_disputed.astype(np.int32)) & (best.residual > _ROUGH)


def for_next_stage(tally: Tally, best: Candidate) -> Tally:
    """Another method's failures say nothing against an answer on which this one's runs agree."""
    repeats = tally.repeats + has_reached_floor(tally, best).astype(np.int32)
    partial = tally.partial._replace(earlier=tally.partial.number)
    return tally._replace(repeats=repeats, is_disputed=tally.is_disputed & False, partial=partial)


def is_complete(tally: Tally, best: Candidate) -> Any:
    """Whether the best answer has been found often enough, or plainly has a rival."""
    claim = best.claim
    counted = (tally.agreeing >= claim.finds) | (
        _rivalling(tally, best).any(1) & (tally.seen >= 12)
    )
    # With no noise to compare with, the same fit twice is all that a search can show.
    identical = (best.status == Status.UNVERIFIED.value) & (
        tally.nearest < RULES.identical_distance
    )
    return (claim.plausible & counted) | identical


def settled(
    xp: ModuleType, problems: Problem, tally: Tally, best: Candidate
) -> tuple[Candidate, Any, Any]:
    """The best answer's final standing, its rivals (zeros where there are none) and agreement."""
    # Two finds each have their error, so their distance is larger than either.
    scatter = tally.scatter / 2**0.5
    uncertainty = xp.maximum(best.uncertainty, scatter)
    claim, compared = best.claim, tally.nearest < np.inf
    agreement = xp.where(compared, xp.maximum(1 - xp.minimum(tally.nearest, 2) ** 2 / 2, 0), 0)
    unexplained = (best.status == Status.OUT_OF_STEPS.value) | (best.status == Status.STALLED.value)
    reproduced = (
        claim.dense
        & (agreement > RULES.reproducing_agreement)
        & (best.residual < RULES.chance_residual)
    )
    # The steps may have run out before an answer was found as often as it needed to be.
    confirmed = tally.agreeing >= xp.minimum(
        claim.finds, xp.where(claim.dense, *RULES.most_confirmations)
    )
    is_routine = claim.finds <= 2
    excused = (best.residual <= ROUNDING) & ~claim.dense
    excused |= claim.dense & (
        (agreement >= RULES.confirming_agreement) | (not is_fourier(problems))
    )
    lacking = (best.status == Status.SOLVED.value) & ~confirmed & ~(is_routine & excused)
    is_pinned = claim.unique & (scatter < RULES.most_uncertainty)
    rivalling, status = _rivalling(tally, best), best.status
    for condition, outcome in (
        (lacking | (unexplained & reproduced), Status.UNVERIFIED),
        (claim.plausible & confirmed & (tally.agreeing > 1), Status.SOLVED),
        (rivalling.any(1) | (claim.plausible & ~is_pinned), Status.AMBIGUOUS),
    ):
        status = xp.where(condition, np.int32(outcome), status)
    order = xp.arange(len(status))[:, None], xp.argsort(tally.costs, 1)
    rivals = select(rivalling, tally.rivals, xp.zeros_like(tally.rivals))
    return best._replace(status=status, uncertainty=uncertainty), take(rivals, order), agreement
