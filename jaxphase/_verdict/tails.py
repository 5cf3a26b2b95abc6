"""Notice a signal that is only nearly sparse, whose search no exact fit will ever end.

Its attempts keep coming to the same large entries, at much the same misfit. So do those on an exact
signal with entries of very unequal size, but one of them soon fits. For NumPy or `jax.numpy`.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxphase._util.arrays import AnyArray
from jaxphase._util.selection import Segments
from jaxphase._util.status import Status
from jaxphase._verdict.claims import Candidate
from jaxphase._verdict.rules import RULES

# Attempts are compared from this one on, so that easy problems pay nothing.
FIRST_COMPARED = 32
# The best fit's lead is luck, so those within this ratio of its residual are as good. They repeat
# it if they lie within this distance.
_LEVEL, _ALIKE = 2.0, 0.45
# False minima of a hard problem lie above this residual, and are not worth comparing.
_MOST_RESIDUAL = 0.2
# A fit that fewer of the attempts repeat than this may be a lucky one of the wrong entries.
_LEAST_SHARE = 0.1
# Half of what is left out turns the phases, which the residual does not show, and the entries
# that are kept take up some of the rest.
_ERROR_PER_RESIDUAL = 2.0


class Repeats(NamedTuple):
    """For each problem, the inexact sparse fits that repeat its best one."""

    number: Any
    # The sum of their squared distances from it.
    squares: Any
    # The number when the present stage began.
    earlier: Any


def none(xp: ModuleType, size: int, dtype: DTypeLike) -> Repeats:
    """Those before any attempt."""
    return Repeats(*(xp.zeros(size, kind) for kind in (np.int32, dtype, np.int32)))


def _is_partial(fit: Candidate) -> Any:
    return ~fit.claim.plausible & ~fit.claim.dense & (fit.residual < _MOST_RESIDUAL)


def updated(
    xp: ModuleType,
    repeats: Repeats,
    before: Candidate,
    best: Candidate,
    round_: tuple[Candidate, Any, Any],
    apart: Callable[[Any, Any, Any], Any],
) -> Repeats:
    """After a round: its candidates, their problems' rows, and which of them are compared."""
    found, rows, compared = round_
    level = _LEVEL * best.residual
    compared = compared & _is_partial(best)[rows] & (found.residual < level[rows])
    replaced = (before.score != best.score) & (repeats.number > 0)
    if xp is np and not (compared.any() or replaced.any()):
        return repeats
    is_progress = ~(apart(before.x, best.x, replaced) < _ALIKE) | (before.residual > level)
    number, squares, earlier = (xp.where(replaced & is_progress, 0, it) for it in repeats)
    gaps, each = apart(found.x, best.x[rows], compared), Segments(xp, rows, len(level))
    is_repeat = compared & (gaps < _ALIKE)
    squares = squares + each.sum(xp.where(is_repeat, gaps, 0).astype(level.dtype) ** 2)
    return Repeats(number + each.sum(is_repeat), squares, earlier)


def is_exhausted(repeats: Repeats, best: Candidate) -> Any:
    """Whether more attempts of this stage would only repeat the best fit."""
    return (repeats.number - repeats.earlier >= RULES.repeats_to_end) & _is_partial(best)


def settled(
    xp: ModuleType, repeats: Repeats, best: Candidate, attempts: AnyArray
) -> tuple[Candidate, Any]:
    """A repeated fit is `UNVERIFIED`, with its error; and how many of its entries exceed that."""
    has_tail = (repeats.number >= RULES.repeats_to_tell_a_tail) & _is_partial(best)
    has_tail &= best.status != Status.AMBIGUOUS.value
    scatter = repeats.squares / xp.maximum(2 * repeats.number, 1).astype(repeats.squares.dtype)
    error = xp.sqrt(scatter + (_ERROR_PER_RESIDUAL * xp.minimum(best.residual, 1)) ** 2)
    sizes = xp.abs(best.x).reshape(len(error), -1)
    sizes = (sizes / xp.maximum(sizes.max(1, keepdims=True), np.finfo(sizes.dtype).tiny)) ** 2
    # No entry that is wrong can be larger than the whole error.
    sure = (sizes > (error**2 * sizes.sum(1))[:, None]).sum(1, dtype=np.int32)
    is_usual = (repeats.number - repeats.earlier) / xp.maximum(attempts, 1) > _LEAST_SHARE
    is_core = has_tail & is_usual
    best = best._replace(
        status=xp.where(
            is_core | (has_tail & is_exhausted(repeats, best)),
            np.int32(Status.UNVERIFIED),
            best.status,
        ),
        uncertainty=xp.where(is_core, error, xp.where(has_tail, np.inf, best.uncertainty)),
    )
    return best, xp.where(is_core, sure, 0)
