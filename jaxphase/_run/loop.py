"""The two loops that run every solver: `while_loop` to solve and `scan` to unroll."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxphase._backend.lanes_last import to_back, to_front, vmap_last
from jaxphase._backend.parallel import on_cpu
from jaxphase._problem.model import Model
from jaxphase._util.arrays import is_key, select, take
from jaxphase.solvers import Solver

# Steps between looks for an overflow, and the share of the dtype's exponents that is in range.
_WATCHED_STEPS = 256
_USABLE_RANGE = 0.32
# Fewer runs than this do not fill a vector register.
_FEWEST_LANES_LAST = 8


class Lanes(NamedTuple):
    """Runs in lockstep. All but `models` and `clock` have the axes (problems, starts)."""

    models: Model
    states: Any
    steps: Array
    running: Array
    overflowed: Array
    clock: Array
    # If a history is kept: each lane's residuals, and the steps from one of them to the next.
    history: tuple[Array, ...] = ()


class _Run(NamedTuple):
    state: Any
    steps: Array
    running: Array


def over_lanes(function: Callable[..., Any], *shared: Any) -> Callable[..., Any]:
    """Map `function(model, *per_start)` over problems and their starts."""
    # Mapping a finished trace is quicker than mapping each `jax.numpy` call within it.
    traced_once = jax.jit(function)

    def of_problem(model: Model, *per_start: Any) -> Any:
        return jax.vmap(lambda *args: traced_once(model, *args, *shared))(*per_start)

    return jax.vmap(of_problem)


def advance(
    solver: Solver, lanes: Lanes, until: Array, tolerances: Array | None, in_step: bool = True
) -> Lanes:
    """Step until the clock reads `until`, or every lane's progress is within its tolerance.

    The loop is outside the vmap, and a stopped lane keeps its state. `in_step` says that each
    lane's step count is the clock, so that schedules are read once and `cond` on it branches.
    """

    def step_lane(model: Model, tolerance: Any, clock: Array, run: _Run) -> _Run:
        k = clock if in_step else run.steps
        state, running = solver.step(model, run.state, k), run.running
        if tolerance is not None:
            running &= solver.progress(model, run.state, state, k) > tolerance
            state = select(run.running, state, run.state)
        return _Run(state, run.steps + run.running.astype(jnp.int32), running)

    def loop(step: Callable[..., _Run], problems: Any, runs: _Run) -> tuple[_Run, Array]:
        return lax.while_loop(
            lambda now: (now[1] < until) & now[0].running.any(),
            lambda now: (step(*problems, now[1], now[0]), now[1] + 1),
            (runs, lanes.clock),
        )

    models, states, shape, step = lanes.models, lanes.states, lanes.steps.shape, None
    last = models.transform.lanes_last and suits_lanes_last(solver, math.prod(shape))
    problems, runs = (models, tolerances), _Run(states, lanes.steps, lanes.running)
    if last:
        step = vmap_last(step_lane, (*take(problems, 0), lanes.clock, take(runs, (0, 0))))
    if step is None:
        step = jax.vmap(jax.vmap(step_lane, (None, None, None, 0)), (0, 0, None, 0))
        runs, clock = loop(step, problems, runs)
    else:
        # One problem is shared by all lanes; several are copied to theirs.
        problems = take(problems, 0) if shape[0] == 1 else to_back(_per_lane(problems, shape[1]))
        runs, clock = loop(step, problems, to_back(runs))
        runs = to_front(runs, shape)
    return lanes._replace(states=runs.state, steps=runs.steps, running=runs.running, clock=clock)


def advance_within_range(
    solver: Solver, lanes: Lanes, until: Array, tolerances: Array | None, in_step: bool = True
) -> Lanes:
    """`advance`, where a lane that overflows stops at its last state that did not.

    A test at every step would slow all runs. So it comes after a stretch of steps, and a stretch
    that fails it is taken again one step at a time.
    """

    def stretch(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        old, careful_until = carry
        length = jnp.where(old.clock < careful_until, 1, _WATCHED_STEPS).astype(jnp.int32)
        end = old.clock + jnp.minimum(length, until - old.clock)
        new = advance(solver, old, end, tolerances, in_step)
        burst = old.running & jax.vmap(jax.vmap(_left_range))(old.states, new.states)
        again = burst.any() & (new.clock - old.clock > 1)
        states, steps = select(
            again | burst | old.overflowed, (old.states, old.steps), (new.states, new.steps)
        )
        running = jnp.where(again, old.running, new.running & ~burst)
        clock = jnp.where(again, old.clock, new.clock)
        overflowed = old.overflowed | (burst & ~again)
        now = Lanes(old.models, states, steps, running, overflowed, clock, old.history)
        return now, jnp.where(again, new.clock, careful_until)

    return lax.while_loop(
        lambda carry: (carry[0].clock < until) & carry[0].running.any(),
        stretch,
        (lanes, lanes.clock),
    )[0]


def _left_range(before: Any, after: Any) -> Array:
    """Single numbers are not looked at: an error that is not yet known is rightly infinite."""
    left = jnp.asarray(False)
    for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        if new.ndim and not is_key(new) and jnp.issubdtype(new.dtype, jnp.inexact):
            limit = float(jnp.finfo(new.dtype).max) ** _USABLE_RANGE
            left |= jnp.all(jnp.abs(old) <= limit) & ~jnp.all(jnp.abs(new) <= limit)
    return left


def suits_lanes_last(solver: Solver, lanes: int) -> bool:
    """Whether this many runs of `solver` on a short signal are faster under `vmap_last`."""
    return solver.is_entrywise() and lanes >= _FEWEST_LANES_LAST and on_cpu()


def _per_lane(problems: Any, starts: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[:, None].repeat(starts, 1), problems)


def scan_steps(step: Callable[[Any, Array], Any], state: Any, steps: int, checkpoint: bool) -> Any:
    """`lax.scan` over `range(steps)`, keeping only about `2 sqrt(steps)` states for gradients."""
    indices = jnp.arange(steps, dtype=jnp.int32)
    if not checkpoint or steps < 4:
        return lax.scan(step, state, indices)
    length = math.isqrt(steps)
    whole = steps - steps % length
    lean_step = jax.checkpoint(step, prevent_cse=False)
    block = jax.checkpoint(lambda state, ks: lax.scan(lean_step, state, ks), prevent_cse=False)
    state, values = lax.scan(block, state, indices[:whole].reshape(-1, length))
    values = jax.tree.map(lambda leaf: leaf.reshape(whole, *leaf.shape[2:]), values)
    if whole < steps:
        state, rest = lax.scan(lean_step, state, indices[whole:])
        values = jax.tree.map(lambda *parts: jnp.concatenate(parts), values, rest)
    return state, values
