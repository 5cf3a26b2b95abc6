"""Compare a search's attempts: which confirm its best answer, and which rival it.

Like the queue, it is written for both NumPy and `jax.numpy`.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxphase._core.arrays import select, take
from jaxphase._core.status import Status
from jaxphase._engine.parts import Candidate
from jaxphase._problems.problem import Problem, is_fourier, signal_dtype
from jaxphase._similarity import distance

# A rival's cost is within this of the best: a likelihood ratio of 20.
_RIVAL_MARGIN = 6.0
# An image that another run comes this close to is reproducible, whatever its noise.
_REPRODUCIBLE = 0.9
# An image within its noise stays solved if another run comes this close.
_CONFIRMING = 0.96
_IDENTICAL, _EXACT = 0.005, 2e-5
# Two runs repeat each other within this distance, a correlation of 0.92, and this ratio of scores.
_ALIKE, _LEVEL = 0.4, 1.03
# A closer fit than this may yet become exact, however often it is repeated.
_ROUGH = 0.02


class Tally(NamedTuple):
    """For each problem, what the other attempts say of its best answer."""

    # Plausible answers in all, and those that are the best one.
    seen: Any
    agreeing: Any
    # The least distance of another attempt from the best; inf if there was none.
    nearest: Any
    # Whether another attempt came to much the same image, at much the same score.
    repeated: Any
    rivals: Any
    costs: Any


def empty(xp: ModuleType, problems: Problem) -> Tally:
    """The tally before any attempt. Only sparse Fourier problems keep several rivals."""
    (size,), dtype = problems.batch, problems.amplitude.dtype
    slots = 3 if is_fourier(problems) and problems.ndim == 1 else int(bool(problems.sparsity))
    return Tally(
        xp.zeros(size, np.int32),
        xp.zeros(size, np.int32),
        xp.full(size, np.inf, dtype),
        xp.zeros(size, bool),
        xp.zeros((size, slots, *problems.signal_shape), signal_dtype(problems)),
        xp.full((size, slots), np.inf, dtype),
    )


def updated(
    xp: ModuleType,
    problems: Problem,
    tally: Tally,
    before: Candidate,
    best: Candidate,
    round_: tuple[Candidate, Any, Any],
) -> Tally:
    """The tally after a round: its candidates, their problems' rows, and which are not `best`."""
    found, rows, others = round_
    replaced = (before.score != best.score) & (before.residual < np.inf)
    news = (best.score != before.score) & best.claim.plausible
    tally = tally._replace(seen=tally.seen + news.astype(np.int32))

    def apart(x: Any, reference: Any, needed: Any) -> Any:
        if xp is not np:
            return distance(xp, x, reference, problems)
        # On the host, most rounds have nothing to compare.
        result = np.full(len(x), np.inf, tally.nearest.dtype)
        if needed.any():
            result[needed] = distance(np, x[needed], reference[needed], problems)
        return result

    def matters(own: Candidate) -> Any:
        return own.claim.plausible | (own.claim.cost == np.inf)

    open_ = ~best.final
    from_before = apart(before.x, best.x, replaced & open_ & matters(before))
    from_before = xp.where(replaced & matters(before), from_before, np.inf)
    moved = replaced & ~(from_before <= best.claim.reach)
    others = others & (matters(found) & (found.residual < np.inf))[None] & open_[:, None]
    gaps = xp.where(others, apart(found.x, best.x[rows], others.any(0))[None], np.inf)
    solutions = others & found.claim.plausible[None]
    same = solutions & (gaps <= best.claim.reach[:, None])
    repeats = (gaps < _ALIKE) & (found.score[None] < _LEVEL * best.score[:, None])
    repeats_before = (from_before < _ALIKE) & (before.score < _LEVEL * best.score)
    agreeing = xp.where(moved, 0, tally.agreeing) + news.astype(np.int32)
    tally = tally._replace(
        seen=tally.seen + solutions.sum(1, dtype=np.int32),
        agreeing=agreeing + same.sum(1, dtype=np.int32),
        nearest=xp.minimum(gaps.min(1), xp.where(replaced, from_before, tally.nearest)),
        repeated=repeats.any(1) | xp.where(replaced, repeats_before, tally.repeated),
    )
    if not tally.costs.shape[1]:
        return tally

    # The cheapest different solution of this round may be kept.
    costs = xp.where(solutions & ~same, found.claim.cost[None], np.inf)
    cost, x = costs.min(1), found.x[xp.argmin(costs, 1)]
    deposed = moved & before.claim.plausible & (before.claim.cost < cost)
    cost, x = select(deposed, (before.claim.cost, before.x), (cost, x))
    if xp is np and not (np.isfinite(cost).any() or (moved & (tally.costs < np.inf).any(1)).any()):
        return tally
    slots, reach = tally.costs.shape[1], best.claim.reach[:, None]
    kept = tally.rivals.reshape(-1, *x.shape[1:])

    def is_kept(own: Any, asked: Any) -> Any:
        needed = ((tally.costs < np.inf) & asked[:, None]).ravel()
        gaps = apart(kept, xp.repeat(own, slots, 0), needed)
        return (needed & (gaps < np.inf)).reshape(-1, slots) & (gaps.reshape(-1, slots) <= reach)

    costs = xp.where(is_kept(best.x, moved), np.inf, tally.costs)
    # A rival that was kept with some faint extra entries gives way to its sparser self.
    alike = is_kept(x, cost < np.inf)
    costs = xp.where(alike & (cost[:, None] < costs), np.inf, costs)
    fresh = ~(alike & (costs < np.inf)).any(1) & (cost < costs.max(1))
    place = fresh[:, None] & (xp.arange(slots)[None] == xp.argmax(costs, 1)[:, None])
    rivals = select(place, xp.broadcast_to(x[:, None], tally.rivals.shape), tally.rivals)
    return tally._replace(rivals=rivals, costs=xp.where(place, cost[:, None], costs))


def _rivalling(tally: Tally, best: Candidate) -> Any:
    return (tally.costs < np.inf) & (tally.costs <= best.claim.cost[:, None] + _RIVAL_MARGIN)


def has_reached_floor(tally: Tally, best: Candidate) -> Any:
    """Whether the best answer's misfit seems to be the data's own, as two runs end on it."""
    return tally.repeated & (best.residual > _ROUGH)


def is_complete(tally: Tally, best: Candidate) -> Any:
    """Whether the best answer has been found often enough, or plainly has a rival."""
    claim = best.claim
    counted = (tally.agreeing >= claim.finds) | (
        _rivalling(tally, best).any(1) & (tally.seen >= 12)
    )
    # With no noise to compare with, the same fit twice is all that a search can show.
    identical = (best.status == Status.UNVERIFIED.value) & (tally.nearest < _IDENTICAL)
    return (claim.plausible & counted) | identical


def settled(
    xp: ModuleType, problems: Problem, tally: Tally, best: Candidate
) -> tuple[Any, Any, Any]:
    """The final status, the rivals (zeros where there are none), and the agreement."""
    compared, is_image = tally.nearest < np.inf, best.claim.cost == np.inf
    agreement = xp.where(compared, xp.maximum(1 - xp.minimum(tally.nearest, 2) ** 2 / 2, 0), 0)
    doubted = is_image & compared & (best.status == Status.SOLVED.value) & ~best.final
    doubted &= agreement < _CONFIRMING
    unexplained = (best.status == Status.OUT_OF_STEPS.value) | (best.status == Status.STALLED.value)
    # The steps may have run out before an answer that needed a second find had one.
    alone = (best.status == Status.SOLVED.value) & (best.claim.finds > 1) & (tally.agreeing < 2)
    alone &= (best.residual > _EXACT) & ~(is_image & (agreement >= _CONFIRMING))
    rivalling, status = _rivalling(tally, best), best.status
    for condition, outcome in (
        (alone & (is_fourier(problems) or bool(problems.sparsity)), Status.UNVERIFIED),
        (is_image & unexplained & (agreement > _REPRODUCIBLE), Status.UNVERIFIED),
        (doubted, Status.AMBIGUOUS),
        (best.claim.plausible & (tally.agreeing > 1), Status.SOLVED),
        (rivalling.any(1) | (best.claim.plausible & ~best.claim.unique), Status.AMBIGUOUS),
    ):
        status = xp.where(condition, np.int32(outcome), status)
    order = xp.arange(len(status))[:, None], xp.argsort(tally.costs, 1)
    rivals = select(rivalling, tally.rivals, xp.zeros_like(tally.rivals))
    return status, take(rivals, order), agreement
