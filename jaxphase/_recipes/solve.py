"""The entry point that turns a request into plans, and their outcome into a `Result`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxphase._core.arrays import as_count, as_key, is_concrete, is_tracing, namespace
from jaxphase._core.memory import require_memory
from jaxphase._core.pytree import schedules, schedules_valid
from jaxphase._core.status import Status
from jaxphase._core.warn import warn
from jaxphase._engine import drivers, parallel
from jaxphase._engine.layout import lay_out, slice_lanes
from jaxphase._engine.loops import suits_lanes_last
from jaxphase._engine.plan import STEP_BASE, Candidate, Plan
from jaxphase._engine.queue import RECORDED_RESTARTS, Group
from jaxphase._engine.result import Result
from jaxphase._problems.problem import Problem, flatten_batch, require_problem
from jaxphase._problems.starts import as_starts, signal_dtype
from jaxphase._recipes.choice import untuned_plans
from jaxphase.operators import _dft
from jaxphase.solvers import Solver
from jaxphase.solvers._base import needs_whole_grid, require_solver

_DEFAULT_STEPS = 1000
_DEFAULT_RESTARTS = 100
# Arrays the size of the grid that one run may hold at once, temporaries included.
_ARRAYS_PER_RUN = 32


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    key: Any = None,
    restarts: int | None = None,
    max_steps: int | None = None,
    tol: Any = None,
    x0: Any = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Result:
    """Recover the signal of a problem, or of each problem of a batch.

    With a solver, this is the paper's protocol: run every restart, truncate each to the
    problem's sparsity, and return the one of lowest residual. Without one, it picks a search that
    suits the problem and stops at the first verified solution.

    Args:
        problem: from `jaxphase.problem`.
        solver: the algorithm, or None for the untuned search.
        key: a random key or a seed; None is a fixed key.
        restarts: with a solver, how many starts: by default those in `x0`, or else 100, and
            fewer on grids of more than 1,024 samples. Without one, a limit on the starts.
        max_steps: with a solver, the limit for each restart (default 1,000). Without one, the
            budget for each problem over all its restarts.
        tol: with a solver, the threshold of its stopping rule, in the data's units; by default
            a few roundings of the dtype. Without one, a residual that is good enough to stop at.
            0 never stops early.
        x0: a start shaped like the data, several along an axis before the grid's, or a `Result`
            to go on from. Any further restarts are random.
        mesh: shard the problems and restarts over these devices.
        progress: report on standard error. It has no effect under `jit`.

    >>> import jaxphase as jp
    >>> x = jp.signals.sparse(0, 128, 12)
    >>> result = jp.solve(jp.problem(amplitude=jp.signals.measure(x), support=64, sparsity=12))
    >>> bool(result.solved), bool(jp.metrics.recovered(result.x, x))
    (True, True)
    """
    require_problem(problem)
    parallel.require_mesh(mesh)
    if solver is not None:
        require_solver(solver)
    restarts = None if restarts is None else as_count("restarts", restarts)
    max_steps = None if max_steps is None else as_count("max_steps", max_steps, least=0)
    stops_early = _stops_early(tol)
    tol = None if tol is None or not stops_early else tol * np.ones((), problem.amplitude.dtype)
    earlier, x0 = (x0, x0.x) if isinstance(x0, Result) else (None, x0)
    on_host = is_concrete((problem, solver, key, tol, x0)) and not is_tracing()
    key = _raw_key(key, earlier)

    flat = flatten_batch(parallel.to_host(problem) if on_host else problem)
    flat = flat.replace(_valid=flat._valid & schedules_valid(solver))
    starts, given = None, 0
    if x0 is not None:
        starts = as_starts(problem, x0)[0]
        starts = starts.reshape(-1, *starts.shape[len(problem.batch) :])
        given = starts.shape[1]
        if restarts is not None and restarts < given:
            raise ValueError(f"x0 holds {given} starts but restarts is {restarts}; drop restarts.")

    resumed: tuple[Any, ...] = ()
    if solver is None:
        plans, recipe = untuned_plans(
            flat,
            max_steps,
            restarts,
            given,
            key=key,
            tol=tol,
            stops_early=False,
            untuned=True,
            ends_when_solved=stops_early,
        )
        state_kind, recorded = "", 0
    else:
        samples = math.prod(problem.grid)
        restarts = restarts or given or max(1, min(_DEFAULT_RESTARTS, 102_400 // samples))
        steps = (solver._planned_steps() or _DEFAULT_STEPS) if max_steps is None else max_steps
        counts = np.int32(restarts), np.int32(steps)
        lanes = _even_lanes(slice_lanes(flat, not on_host), restarts)
        given_starts = np.int32(given) if given else None
        wide = suits_lanes_last(solver, lanes)
        kinds = [_state_kind(problem, solver, wide) for wide in (False, True)]
        if earlier is not None and restarts == 1 and earlier._state_kind in kinds:
            # A state belongs to the transform that made it.
            resumed, wide = _flat_state(problem, earlier, on_host), earlier._state_kind != kinds[0]
        plans = [
            Plan(
                solver, key, *counts, tol, lanes, stops_early, given_starts=given_starts, wide=wide
            )
        ]
        recipe, state_kind = type(solver).__name__, kinds[wide]
        recorded = min(restarts, RECORDED_RESTARTS)

    attempts = tuple(int(plan.attempts) for plan in plans)
    layouts = [
        lay_out(flat, plan, n, mesh, not on_host) for plan, n in zip(plans, attempts, strict=True)
    ]
    widest = max(p.lanes * own.teams * own.slices for p, own in zip(plans, layouts, strict=True))
    _require_room(flat, widest, recorded)
    group = Group(flat, starts, resumed)
    if on_host:
        stages = list(map(drivers.Stage, parallel.to_host(plans), layouts))
        best, residuals = drivers.run_on_host(stages, group, recorded, mesh, progress)
        _warn_if_wiped_out(flat, solver, best)
    else:
        best, residuals = drivers.run_traced(tuple(plans), group, attempts, recorded, mesh)

    iterations = _step_count(best.spent, earlier)
    fields = best.x, best.residual, best.status == Status.SOLVED.value, best.status
    fields, iterations = jax.tree.map(
        lambda leaf: leaf.reshape(problem.batch + leaf.shape[1:]),
        ((*fields, residuals, best.state), iterations),
    )
    x, residual, solved, status, residuals, state = jax.device_put(fields)
    return Result(x, residual, solved, status, iterations, residuals, state, state_kind, recipe)


def _stops_early(tol: Any) -> bool:
    if tol is None:
        return True
    if np.ndim(tol) or namespace(tol).asarray(tol).dtype.kind not in "iuf":
        raise TypeError(f"tol must be one real number or None, not {tol!r}.")
    if is_concrete(tol) and not float(tol) >= 0:
        raise ValueError(f"tol is {tol}; pass a positive tolerance, or 0 to never stop early.")
    return not is_concrete(tol) or float(tol) > 0


def _raw_key(key: Any, earlier: Result | None) -> Any:
    if (
        key is None
        and earlier is None
        and jax.config.values["jax_default_prng_impl"] == "threefry2x32"
    ):
        return np.zeros(2, np.uint32)
    key = as_key(key)
    if earlier is not None:
        # Going on must not repeat the restarts that have already failed.
        xp = namespace(earlier.iterations)
        key = jax.random.fold_in(key, xp.max(xp.asarray(earlier.iterations)).astype(np.uint32))
    return jax.random.key_data(key)


def _even_lanes(most: int, restarts: int) -> int:
    """Lanes to an attempt, such that the last attempt is nearly full too."""
    attempts = -(-restarts // most)
    # Two attempts keep two cores busy, once each has enough work to repay a thread.
    attempts += attempts % 2 if restarts > 1 and 4 * restarts > most else 0
    return -(-restarts // attempts)


def _state_kind(problem: Problem, solver: Solver, wide: bool) -> str:
    box = problem.grid if needs_whole_grid(solver) else problem._box
    transform = _dft.choose(problem.grid, box, problem.real, wide)
    shape = jax.tree.structure(solver)
    return f"{shape} {transform} {problem.sparsity} {problem._mask is None} {problem.batch}"


def _flat_state(problem: Problem, earlier: Result, on_host: bool) -> tuple[Any, ...]:
    state = parallel.to_host(earlier._state) if on_host else earlier._state
    return tuple(leaf.reshape(-1, *leaf.shape[len(problem.batch) :]) for leaf in state)


def _require_room(problem: Problem, runs: int, recorded: int) -> None:
    (total,), samples = problem.batch, math.prod(problem.grid)
    values = (6 * total + _ARRAYS_PER_RUN * runs) * samples + 2 * total * recorded
    require_memory(
        values * signal_dtype(problem).itemsize,
        f"solving {total:,} problem(s) on a grid of {problem.grid}",
        "solve fewer at a time, or crop or bin the data",
    )


def _step_count(spent: Any, earlier: Result | None) -> Any:
    before = 0 if earlier is None else earlier.iterations.ravel()
    dtype = jax.dtypes.canonicalize_dtype(np.int64)
    most = np.iinfo(dtype).max
    if isinstance(spent, np.ndarray):
        steps = spent[:, 0].astype(np.int64) * STEP_BASE + spent[:, 1] + np.asarray(before)
        return steps if steps.max() > most else jax.device_put(steps.astype(dtype))
    high, low = spent.astype(dtype).T
    steps = jnp.where(high > most // STEP_BASE, most, high * STEP_BASE + low)
    before = jnp.asarray(before, dtype)
    return jnp.minimum(steps, most - before) + before


def _warn_if_wiped_out(problem: Problem, solver: Solver | None, best: Candidate) -> None:
    if not any(name.endswith("lam") for name in schedules(solver)):
        return
    axes = tuple(range(1, best.x.ndim))
    wiped = ~best.x.any(axes) & np.isfinite(best.residual) & (best.residual > 0)
    if wiped.any():
        amplitude = np.asarray(problem.amplitude[wiped.argmax()], float)
        warn(
            "lambda wiped out the whole signal: the answer is all zeros. Lambda is in the data's "
            f"units, in which the signal's norm is {np.sqrt(np.mean(amplitude**2)):.3g}; "
            "try about a sixtieth of that."
        )
