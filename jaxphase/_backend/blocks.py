"""Control flow that does not stall an accelerator.

XLA copies a predicate to the host, and waits for it, at every turn of a `while` of unknown length
and at every `cond`. So on an accelerator loops ask once for a block of turns, and both sides of a
choice are computed. On a CPU asking is free, and these are JAX's own.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

from jax import Array, lax

from jaxphase._backend.layout import evenly
from jaxphase._backend.machine import on_cpu
from jaxphase._util.arrays import select

STEPS, _LONGEST = 32, 64
_steps = contextvars.ContextVar("steps", default=0)
Carry = TypeVar("Carry")


@contextlib.contextmanager
def of_length(steps: int) -> Iterator[None]:
    """For loops that take about this many steps, which then fill their blocks."""
    token = _steps.set(min(evenly(steps, _LONGEST), _steps.get() or _LONGEST))
    try:
        yield
    finally:
        _steps.reset(token)


def while_loop(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], start: Carry, cost: int = 1
) -> Carry:
    """`lax.while_loop`, for a `body` that takes `cost` steps of a solver."""
    if on_cpu():
        return lax.while_loop(goes_on, body, start)

    def turn(now: Carry, _: None) -> tuple[Carry, None]:
        return select(goes_on(now), body(now), now), None

    return lax.while_loop(
        goes_on,
        lambda now: lax.scan(turn, now, length=-(-(_steps.get() or STEPS) // cost))[0],
        start,
    )


def fori_loop(count: Array, body: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
    """`lax.fori_loop` from 0 to a traced `count`."""
    return while_loop(
        lambda now: now[0] < count, lambda now: (now[0] + 1, body(*now)), (count * 0, start)
    )[1]


def cond(holds: Array, if_true: Callable[[], Carry], if_false: Callable[[], Carry]) -> Carry:
    """`lax.cond`, for use at every step."""
    return lax.cond(holds, if_true, if_false) if on_cpu() else select(holds, if_true(), if_false())
