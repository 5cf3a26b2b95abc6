"""The entry point that turns a request into a job, and its outcome into a `Result`."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxphase._backend import parallel
from jaxphase._backend.closures import is_transformed
from jaxphase._backend.dft import Transform
from jaxphase._backend.sharded import on_shards, placed_like
from jaxphase._problem.build import data_scale
from jaxphase._problem.data import flatten_batch
from jaxphase._problem.problem import Problem, as_starts, require_problem
from jaxphase._run import jobs
from jaxphase._run.implicit import with_gradients
from jaxphase._run.restarts import restarts_of
from jaxphase._run.result import Result
from jaxphase._run.states import state_kind
from jaxphase._run.unroll import signal_in
from jaxphase._search.choice import search_job, with_prior_as_facts
from jaxphase._util.arrays import as_count, is_concrete, is_tracing, namespace, take
from jaxphase._util.messages import warn
from jaxphase._util.pytree import nodes, require_valid_schedules, schedules, schedules_valid
from jaxphase._util.status import Status
from jaxphase._verdict.claims import STEP_BASE, Candidate
from jaxphase._verdict.outcome import Outcome, is_present
from jaxphase._verdict.rivals import magnitudes
from jaxphase.priors import L1, Box, MaxModulus, Modulus, Prior
from jaxphase.solvers import Solver
from jaxphase.solvers._base import require_solver

# An answer whose magnitudes are this many times too large or small is held there by its prior.
_WRONG_SCALE = 1.25


@dataclasses.dataclass
class _About:
    """What ran. It is found where the job is made, which may be within a `shard_map`."""

    recipe: str = ""
    state_kind: str = ""
    transform: Transform | None = None
    # The traced values that the user's code closes over.
    hidden: list[Any] = dataclasses.field(default_factory=list)


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    key: ArrayLike | None = None,
    restarts: int | None = None,
    max_steps: int | None = None,
    tol: ArrayLike | None = None,
    x0: ArrayLike | Result | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    prior: Prior | None = None,
    search: bool = False,
    history: bool = False,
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
        max_steps: with a solver, the limit for each restart (default: what it was trained for,
            or 1,000). In a search, the budget for each problem over all its restarts.
        tol: with a solver, the threshold of its stopping rule, in the data's units; by default
            a few roundings of the dtype. Without one, a residual that is good enough to stop at.
            0 never stops early.
        x0: a start shaped like the answer, several along an axis before the grid's, or a `Result`
            to go on from. Any further restarts are random.
        mesh: shard the problems and restarts over these devices.
        progress: report on standard error. It has no effect under `jit`.
        prior: for the untuned search, a prior on top of the problem's own.
        search: put `solver` inside the untuned search, with its polish, verdict and early stop.
        history: record how the residual of the winning run fell, for `plot.convergence`. It makes
            the steps slower.

    >>> import jaxphase as jp
    >>> x = jp.signals.sparse(0, 128, 12)
    >>> result = jp.solve(jp.problem(amplitude=jp.signals.measure(x), support=64, sparsity=12))
    >>> bool(result.solved), bool(jp.metrics.recovered(result.x, x))
    (True, True)
    """
    require_problem(problem)
    parallel.require_mesh(mesh)
    _check_method(solver, prior)
    restarts = None if restarts is None else as_count("restarts", restarts)
    max_steps = None if max_steps is None else as_count("max_steps", max_steps, least=0)
    stops_early = _stops_early(tol)
    tol = None if tol is None or not stops_early else tol * np.ones((), problem.amplitude.dtype)
    # The results of a whole batch may be several starts for one problem, and are then no more.
    is_same_run = isinstance(x0, Result) and np.size(x0.residual) in (1, math.prod(problem.batch))
    earlier = x0 if isinstance(x0, Result) and is_same_run else None
    x0 = signal_in(x0)
    on_host = is_concrete((problem, solver, prior, key, tol, x0)) and not is_tracing()
    # A user's code may close over traced values, though every argument is at hand.
    on_host &= not (is_transformed() and jobs.has_users_code((solver, prior, problem.operator)))
    searching = solver is None or bool(search)
    # The runs pass no gradient; that of their fixed point is attached afterwards.
    inputs = problem, solver, prior, tol, x0
    if not on_host:
        problem, solver, prior, tol, x0 = jax.tree.map(_without_gradient, inputs)

    given = flatten_batch(parallel.to_host(problem) if on_host else problem)
    given = given.replace(valid=given.valid & schedules_valid((solver, prior)))
    given, prior = with_prior_as_facts(given, prior)
    starts = _flat_starts(problem, x0, restarts)
    count = 0 if starts is None else starts.shape[1]
    options = jobs.SolveOptions(None, restarts, max_steps, None, stops_early, count, bool(history))
    about = _About()

    def outcome(shared: Any, rows: Any, mesh: Mesh | None) -> Outcome:
        (solver, prior, key, tol), (given, starts, earlier) = shared, rows
        asked, job = options._replace(key=key, tol=tol), jobs.Job()
        if searching:
            (job, about.recipe), resumed = search_job(given, asked, solver, prior), ()
        else:
            job, resumed = restarts_of(given, solver, asked, earlier)
            about.recipe, about.transform = type(solver).__name__, job.runs.transform
            about.state_kind = state_kind(given, solver, about.transform)
        group = jobs.Group(given, starts, resumed)
        if on_host:
            return jobs.on_host(job, group, mesh, progress)
        about.hidden = jobs.hidden_values(job, group)
        return jobs.traced(job, group, mesh, bool(about.hidden))

    shared = solver, prior, jobs.raw_key(key, earlier and earlier.iterations), tol
    rows = given, starts, _flat_earlier(earlier, given)
    best, extras = on_shards(outcome, shared, rows, mesh)
    if on_host:
        _warn_if_wiped_out(given, solver, best)
        _warn_of_scale(given, solver or prior, best)
    else:
        differentiated = None if searching else inputs[1]
        flat = flatten_batch(inputs[0])
        best = with_gradients(best, flat, differentiated, inputs[1:], about.transform, about.hidden)
    residuals = extras.pop("restart_residuals", None)
    fields = best.x, best.residual, best.status == Status.SOLVED.value, best.status
    fields, iterations = jax.tree.map(
        lambda leaf: leaf.reshape(problem.batch + leaf.shape[1:]),
        ((*fields, residuals, best.state, extras), _step_count(best.spent, earlier)),
    )
    fields = placed_like(fields, problem.amplitude, len(problem.batch))
    x, residual, solved, status, residuals, state, extras = fields
    result = Result(
        x,
        residual,
        solved,
        status,
        iterations,
        residuals,
        state,
        about.state_kind,
        about.recipe,
        **extras,
        trained_steps=None if searching else _length_reached(solver, max_steps),
        has_l1=not searching and any(isinstance(node, L1) for node in nodes(solver)),
    )
    return result if earlier is None or is_concrete(earlier) else _laid_out_like(earlier, result)


def _laid_out_like(earlier: Result, result: Result) -> Result:
    """The result in the form of the one that it goes on from, so that a loop can carry it."""
    if (result.state_kind, result.batch) != (earlier.state_kind, earlier.batch):
        return result
    before, now = earlier.restart_residuals, result.restart_residuals
    if before is not None and now is not None and now.shape[-1] == 1:
        # The other restarts stay where they were.
        is_best = jax.nn.one_hot(jnp.argmin(before, -1), before.shape[-1], dtype=bool)
        result = result.replace(restart_residuals=jnp.where(is_best, now, before))
    return result.replace(recipe=earlier.recipe, trained_steps=earlier.trained_steps)


def _length_reached(solver: Solver | None, max_steps: int | None) -> int | None:
    """The length that the solver was trained for, if its runs were at least that long."""
    length = solver and solver.trained_steps
    return length if length and (max_steps is None or max_steps >= length) else None


def _check_method(solver: Solver | None, prior: Prior | None) -> None:
    if solver is not None:
        require_solver(solver)
    if prior is not None and not isinstance(prior, Prior):
        raise TypeError(f"prior must be one of jaxphase.priors, such as L0(5), not {prior!r}.")
    if prior is not None and solver is not None:
        raise ValueError(
            "prior= is for the untuned search; give a solver its own, as FISTAPH(prior)."
        )
    require_valid_schedules((solver, prior)[solver is None])


def _without_gradient(leaf: object) -> Any:
    return leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf)


def _flat_starts(problem: Problem, x0: ArrayLike | None, restarts: int | None) -> Any:
    if x0 is None:
        return None
    starts = as_starts(problem, x0)[0]
    starts = starts.reshape(-1, *starts.shape[len(problem.batch) :])
    if restarts is not None and restarts < (count := starts.shape[1]):
        raise ValueError(f"x0 holds {count} starts but restarts is {restarts}; drop restarts.")
    return starts


def _flat_earlier(earlier: Result | None, flat: Problem) -> Result | None:
    """The result to go on from, with one batch axis, if it has a state for each problem."""
    if earlier is None or np.size(earlier.residual) != flat.batch[0]:
        return None
    rank, earlier = len(earlier.batch), jax.tree.map(_without_gradient, earlier)
    if any(np.shape(leaf)[:rank] != earlier.batch for leaf in jax.tree.leaves(earlier)):
        raise ValueError(
            "the fields of the result in x0 do not share one batch shape, so it cannot be carried "
            "on; pass x0=result.x to start from its answer."
        )
    return jax.tree.map(lambda leaf: leaf.reshape(*flat.batch, *leaf.shape[rank:]), earlier)


def _stops_early(tol: Any) -> bool:
    if tol is None:
        return True
    if np.ndim(tol) or namespace(tol).asarray(tol).dtype.kind not in "iuf":
        raise TypeError(f"tol must be one real number or None, not {tol!r}.")
    if is_concrete(tol) and not float(tol) >= 0:
        raise ValueError(f"tol is {tol}; pass a positive tolerance, or 0 to never stop early.")
    return not is_concrete(tol) or float(tol) > 0


def _step_count(spent: Any, earlier: Result | None) -> Any:
    before = 0 if earlier is None else earlier.iterations.ravel()
    dtype = jax.dtypes.canonicalize_dtype(np.int64)
    most = np.iinfo(dtype).max
    if is_concrete((spent, before)) and not is_tracing():
        spent = np.asarray(spent)
        steps = spent[:, 0].astype(np.int64) * STEP_BASE + spent[:, 1] + np.asarray(before)
        return steps if steps.max() > most else jax.device_put(steps.astype(dtype))
    high, low = spent.astype(dtype).T
    steps = jnp.where(high > most // STEP_BASE, most, high * STEP_BASE + low)
    before = jnp.asarray(before, dtype)
    return jnp.minimum(steps, most - before) + before


def _warn_if_wiped_out(problem: Problem, solver: Solver | None, best: Candidate) -> None:
    if not any(name.endswith("lam") for name in schedules(solver)):
        return
    is_empty, residual = parallel.to_host((~is_present(best.x), best.residual))
    wiped = is_empty & np.isfinite(residual) & (residual > 0)
    if wiped.any():
        norm = float(data_scale(problem[int(wiped.argmax())]))
        warn(
            "lambda wiped out the whole signal: the answer is all zeros. Lambda is in the data's "
            f"units, in which the signal's norm is {norm:.3g}; "
            "try about a sixtieth of that."
        )


def _warn_of_scale(problems: Problem, method: Solver | Prior | None, best: Candidate) -> None:
    """A prior that fixes the signal's size may contradict the energy of the data."""
    kinds = Box, MaxModulus, Modulus
    bounds = [type(node).__name__ for node in nodes(method) if isinstance(node, kinds)]
    misfits = np.nan_to_num(np.asarray(best.residual) if bounds else 0.0, posinf=0)
    if misfits.max() < 1 - 1 / _WRONG_SCALE:
        return
    problem, x = parallel.to_host(take((problems, best.x), np.array([misfits.argmax()])))
    fitted = magnitudes(np, problem, x).astype(float)
    ratio = np.linalg.norm(fitted) / np.linalg.norm(problem.amplitude.astype(float))
    if ratio > 0 and not 1 / _WRONG_SCALE < ratio < _WRONG_SCALE:
        warn(
            f"within the {bounds[0]} prior, the answer has {ratio:.3g} times the data's "
            "magnitudes, so the two may differ in scale; rescale one of them. The DFT here is not "
            "normalised."
        )
