"""The two loops that run every solver: `while_loop` to solve and `scan` to unroll."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxphase._core.arrays import as_count, as_key, rescaled, select, take
from jaxphase._core.memory import require_memory
from jaxphase._core.pytree import Node, schedules_valid
from jaxphase._engine.lanes_last import to_back, to_front, vmap_last
from jaxphase._engine.parallel import on_cpu
from jaxphase._model import Model, build_model, from_grid, to_grid
from jaxphase._problems.problem import Problem, flatten_batch, require_problem
from jaxphase._problems.starts import as_starts
from jaxphase.solvers._base import Solver, needs_whole_grid, require_solver

# Fewer runs than this do not fill a vector register.
_FEWEST_LANES_LAST = 8


class Lanes(NamedTuple):
    """Runs in lockstep. `states`, `steps` and `running` have the axes (problems, starts)."""

    models: Model
    states: Any
    steps: Array
    running: Array
    clock: Array


class _Run(NamedTuple):
    state: Any
    steps: Array
    running: Array


def over_lanes(function: Callable[..., Any], *shared: Any) -> Callable[..., Any]:
    """Map `function(model, *per_start)` over problems and their starts."""

    def of_problem(model: Model, *per_start: Any) -> Any:
        return jax.vmap(lambda *args: function(model, *args, *shared))(*per_start)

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

    problems, runs = (lanes.models, tolerances), _Run(lanes.states, lanes.steps, lanes.running)
    shape, step = lanes.steps.shape, None
    if lanes.models._transform.lanes_last and suits_lanes_last(solver, math.prod(shape)):
        step = vmap_last(step_lane, (*take(problems, 0), lanes.clock, take(runs, (0, 0))))
    if step is None:
        step = jax.vmap(jax.vmap(step_lane, (None, None, None, 0)), (0, 0, None, 0))
        runs, clock = loop(step, problems, runs)
    else:
        # One problem is shared by all lanes; several are copied to theirs.
        problems = take(problems, 0) if shape[0] == 1 else to_back(_per_lane(problems, shape[1]))
        runs, clock = loop(step, problems, to_back(runs))
        runs = to_front(runs, shape)
    return Lanes(lanes.models, runs.state, runs.steps, runs.running, clock)


def suits_lanes_last(solver: Solver, lanes: int) -> bool:
    """Whether this many runs of `solver` on a short signal are faster under `vmap_last`."""
    return solver._is_entrywise() and lanes >= _FEWEST_LANES_LAST and on_cpu()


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
    values = values.reshape(whole, *values.shape[2:])
    if whole < steps:
        state, rest = lax.scan(lean_step, state, indices[whole:])
        values = jnp.concatenate([values, rest])
    return state, values


class Unrolled(Node):
    """What `unroll` returns.

    Attributes:
        x: the solver's estimate after the last step, not truncated.
        objective: the solver's objective after each step, along the last axis.
        valid: False where a traced input was bad or the run overflowed; `x` is then meaningless.
    """

    x: Array
    objective: Array
    valid: Array


def unroll(
    problem: Problem,
    solver: Solver,
    x0: Any,
    steps: int,
    *,
    key: Any = None,
    checkpoint: bool = True,
) -> Unrolled:
    """Run exactly `steps` steps from `x0`, differentiably.

    Derivatives, forward and reverse, reach the solver's schedules, `x0` and the measurements.

    Args:
        problem: one problem or a batch.
        solver: any solver.
        x0: shaped like the data, or with an axis of several starts before the grid's.
        steps: how many steps.
        key: for solvers that draw random numbers.
        checkpoint: recompute steps in the backward pass, so that its memory grows with
            `sqrt(steps)` rather than `steps`.

    >>> import jax, jaxphase as jp, numpy as np
    >>> problem = jp.problem(amplitude=abs(np.fft.fft([3.0, 0, -4, 1], 8)), support=4)
    >>> def loss(solver):
    ...     return jp.unroll(problem, solver, np.arange(8.0), 10).objective[-1]
    >>> bool(jax.grad(loss)(jp.FISTAPH(jp.priors.L1(0.2))).prior.lam > 0)
    True
    """
    require_problem(problem)
    require_solver(solver)
    steps = as_count("steps", steps, least=0)
    starts, several = as_starts(problem, x0)
    lead = starts.shape[: -problem.ndim]
    require_memory(
        math.prod(lead)
        * problem.amplitude.dtype.itemsize
        * (2 * steps + 12 * math.prod(problem.grid)),
        f"unrolling {math.prod(lead):,} runs for {steps:,} steps",
        "unroll fewer at a time, or use solve, which works in chunks",
    )
    return _unroll(problem, solver, starts, as_key(key), steps, several, checkpoint)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _unroll(
    problem: Problem,
    solver: Solver,
    starts: Array,
    key: Array,
    steps: int,
    several: bool,
    checkpoint: bool,
) -> Unrolled:
    def run(problem: Problem, x0: Array) -> Unrolled:
        model = build_model(problem, needs_whole_grid(solver))

        def step(state: Any, k: Array) -> tuple[Any, Array]:
            state = solver.step(model, state, k)
            return state, solver.objective(model, state, k + 1)

        state = solver.init(model, from_grid(model, x0), key)
        state, objective = scan_steps(step, state, steps, checkpoint)
        objective = rescaled(objective, model.scale, solver._objective_degree)
        x = to_grid(model, solver.estimate(model, state, jnp.int32(steps)))
        return Unrolled(
            x, objective, problem._valid & schedules_valid(solver) & jnp.isfinite(x).all()
        )

    lead = starts.shape[: -problem.ndim] if several else problem.batch
    starts = starts.reshape(-1, *starts.shape[len(problem.batch) :])
    runs = jax.vmap(jax.vmap(run, (None, 0)))(flatten_batch(problem), starts)
    return jax.tree.map(lambda leaf: leaf.reshape(lead + leaf.shape[2:]), runs)
