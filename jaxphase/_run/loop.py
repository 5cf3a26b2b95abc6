"""The one loop that runs every solver, and the runs that it takes from their starts to the best."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._backend import blocks, lanes_last
from jaxphase._backend.dft import Transform
from jaxphase._backend.programs import Part
from jaxphase._problem.build import build_model
from jaxphase._problem.data import samples_of
from jaxphase._problem.model import Model, Signal
from jaxphase._problem.problem import Problem
from jaxphase._run.states import restored, stored
from jaxphase._util.arrays import (
    AnyArray,
    is_key,
    over_rows,
    picked,
    rescaled,
    select,
    take,
    wrap_key,
)
from jaxphase._util.pytree import Node, static
from jaxphase._util.status import Status
from jaxphase._verdict.claims import Ending, digits
from jaxphase.priors._base import needs_whole_grid
from jaxphase.solvers import Chain, Solver
from jaxphase.solvers._base import prepared

# Steps between looks for an overflow, and the share of the dtype's exponents that is in range.
_WATCHED_STEPS = 256
_USABLE_RANGE = 0.32
# The default tolerance, in roundings of the signal's norm.
_DEFAULT_ROUNDINGS = 16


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
    traced_once = jax.jit(function)

    def of_problem(model: Model, *per_start: Any) -> Any:
        return jax.vmap(lambda *args: traced_once(model, *args, *shared))(*per_start)

    return over_rows(of_problem)


def run(
    solver: Solver, lanes: Lanes, until: Array, tolerances: Array | None, in_step: bool = True
) -> Lanes:
    """Step until the clock reads `until`, or every lane's progress is within its tolerance.

    The loop is outside the vmap, and a stopped lane keeps its state. `in_step` says that each
    lane's step count is the clock, so that schedules are read once and `cond` on it branches.
    """
    if type(solver) is Chain and in_step:
        return _run_by_stages(solver, lanes, until)

    def step_lane(model: Model, tolerance: Any, clock: Array, lane: _Run) -> _Run:
        k = clock if in_step else lane.steps
        state, running = solver.step(model, lane.state, k), lane.running
        if tolerance is not None:
            running &= solver.progress(model, lane.state, state, k) > tolerance
            state = select(lane.running, state, lane.state)
        return _Run(state, lane.steps + lane.running.astype(jnp.int32), running)

    def loop(step: Callable[..., _Run], problems: Any, runs: _Run) -> tuple[_Run, Array]:
        return blocks.while_loop(
            lambda now: (now[1] < until) & now[0].running.any(),
            lambda now: (step(*problems, now[1], now[0]), now[1] + 1),
            (runs, lanes.clock),
        )

    problems, runs = (lanes.models, tolerances), _Run(lanes.states, lanes.steps, lanes.running)
    shape, step = lanes.steps.shape, None
    if lanes.models.transform.lanes_last and suits_lanes_last(solver, math.prod(shape)):
        example = *take(problems, 0), lanes.clock, take(runs, (0, 0))
        step = lanes_last.vmap_last(step_lane, example)
    if step is None:
        step = jax.vmap(jax.vmap(step_lane, (None, None, None, 0)), (0, 0, None, 0))
        runs, clock = loop(step, problems, runs)
    else:
        runs, clock = loop(step, lanes_last.for_lanes(problems, shape), lanes_last.to_back(runs))
        runs = lanes_last.to_front(runs, shape)
    return lanes._replace(states=runs.state, steps=runs.steps, running=runs.running, clock=clock)


def suits_lanes_last(solver: Solver, lanes: int) -> bool:
    """Whether this many runs of `solver` on a short signal are faster with the lanes last."""
    return solver.is_entrywise() and lanes_last.pays(lanes)


def _run_by_stages(chain: Chain, lanes: Lanes, until: Array) -> Lanes:
    """A chain is asked which stage is due once a stage, and not at every step."""

    def cycle(now: Lanes) -> Lanes:
        for stage in range(len(chain.solvers)):
            due, left = chain.due(now.clock)
            steps = jnp.where(due == stage, jnp.minimum(left, until - now.clock), 0)
            # At step 0 no stage takes over.
            first = jnp.where(steps > 0, now.clock, 0)
            entered = over_lanes(functools.partial(chain.entered, stage), first)
            now = now._replace(states=entered(now.models, now.states))
            with blocks.of_length(chain.steps[stage]):
                now = run(chain.within(stage), now, now.clock + steps, None)
        return now

    return lax.while_loop(lambda now: (now.clock < until) & now.running.any(), cycle, lanes)


def run_within_range(
    solver: Solver, lanes: Lanes, until: Array, tolerances: Array | None, in_step: bool = True
) -> Lanes:
    """`run`, where a lane that overflows stops at its last state that did not.

    A test at every step would slow all runs. So it comes after a stretch of steps, and a stretch
    that fails it is taken again one step at a time.
    """

    def stretch(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        old, careful_until = carry
        length = jnp.where(old.clock < careful_until, 1, _WATCHED_STEPS).astype(jnp.int32)
        end = old.clock + jnp.minimum(length, until - old.clock)
        new = run(solver, old, end, tolerances, in_step)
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


def draft_of(solver: Solver, model: Model, state: Any, k: Array) -> tuple[Array, Array]:
    """A lane's answer and its residual, which is inf if the lane is lost."""
    estimate = solver.estimate(model, state, k)
    x = model.truncate(estimate, in_loop=False)
    residual = model.residual(model.lift(x))
    return x, jnp.where(jnp.isfinite(residual + jnp.abs(estimate).max()), residual, jnp.inf)


def random_start(model: Model, index: Array, key: Array) -> tuple[Signal, Array]:
    """The start of restart `index`, and a key for its solver."""
    return model.random_start(key)


class Work(NamedTuple):
    """Attempts, one to a row of every leaf. An attempt is a team of restarts on one problem."""

    problems: Problem
    # Its number among its problem's attempts, and how many of its lanes are to run.
    attempts: Array
    runs: Array
    steps: Array
    starts: Array | None
    resumed: tuple[Array, ...]


class Chosen(NamedTuple):
    """Each attempt's best lane."""

    x: Any
    ending: Ending
    state: tuple[Array, ...]
    # Those of every lane.
    residuals: Array
    history: tuple[Array, ...]


class Runs(Node):
    """Restarts of a solver, `lanes` to an attempt.

    Start `i` draws from `fold_in(key, i)` alone, so an answer does not depend on the batch, the
    machine or the order of the work.
    """

    solver: Solver
    _: KW_ONLY
    lanes: int = static(1)
    start: Callable[[Model, Array, Array], tuple[Signal, Array]] = static(random_start)
    key: Any = None
    # None is the default tolerance.
    tol: ArrayLike | None = None
    # Whether a lane ends by its solver's stopping rule.
    stops_early: bool = static(False)
    # How many of the restarts begin at the user's `x0`, if any do.
    given_starts: ArrayLike | None = None
    # Whether the lanes go on from saved states, each with a step count of its own.
    resumes: bool = static(False)
    # How many residuals to record along each run; 0 for none.
    history_points: int = static(0)
    # The lanes' DFT, if not the one that suits a single run.
    transform: Transform | None = static(None)
    # Whether the solver is a user's, and so may overflow.
    watched: bool = static(False)
    # Whether all but the loops is so little work that it does not repay an optimising compiler.
    is_light: bool = static(False)

    def samples(self, work: Work) -> int:
        """The size of the work's largest arrays, over all its lanes."""
        return self.lanes * len(work.runs) * samples_of(work.problems)

    def starts_of(self, xp: ModuleType, given: Any, rows: AnyArray, attempts: AnyArray) -> Any:
        """The user's starts for the lanes of these attempts, on these `rows` of the problems."""
        if given is None or self.given_starts is None:
            return None
        lanes = attempts[:, None] * self.lanes + xp.arange(self.lanes, dtype=attempts.dtype)[None]
        return given[rows[:, None], xp.clip(lanes, 0, given.shape[1] - 1)]

    def models(self, work: Work) -> Model:
        """What each attempt's lanes run on."""

        def model_of(problem: Problem) -> Model:
            model = build_model(problem, needs_whole_grid(self.solver), self.transform)
            return prepared(model, self.solver)

        return over_rows(model_of)(work.problems)

    def draft(self, model: Model, state: Any, k: Array) -> tuple[Any, Array]:
        """A lane's answer, and the residual by which the best is chosen."""
        return draft_of(self.solver, model, state, k)

    def _exists(self, work: Work) -> Array:
        return jnp.arange(self.lanes, dtype=jnp.int32)[None] < work.runs[:, None]

    def begin(self, work: Work) -> Lanes:
        """The lanes before their first step."""

        def init(model: Model, index: Array, x0: Array | None, saved: tuple[Array, ...]) -> Any:
            start, key = self.start(model, index, jax.random.fold_in(wrap_key(self.key), index))
            if x0 is not None and self.given_starts is not None:
                start = select(index < self.given_starts, model.start(x0), start)
            state = self.solver.init(model, start, key)
            return restored(saved, state) if saved else (jnp.int32(0), state)

        models, starts = self.models(work), None if self.given_starts is None else work.starts
        indices = (
            work.attempts[:, None] * self.lanes + jnp.arange(self.lanes, dtype=jnp.int32)[None]
        )
        saved = tuple(leaf[:, None] for leaf in work.resumed)
        steps, states = over_lanes(init)(models, indices, starts, saved)
        running = self._exists(work) & work.problems.valid[:, None]
        lanes = Lanes(models, states, steps, running, jnp.zeros_like(running), jnp.int32(0))
        if not self.history_points:
            return lanes
        stride = (jnp.maximum(work.steps[0], 1) - 1) // max(self.history_points - 1, 1) + 1
        room = jnp.zeros((*steps.shape, self.history_points), models.scale.dtype)
        return self._recorded(lanes._replace(history=(room, stride)))

    def _recorded(self, lanes: Lanes) -> Lanes:
        """The lanes, with their present residuals in this point of the history and all later."""
        (history, stride), draft = lanes.history, functools.partial(draft_of, self.solver)
        residuals = over_lanes(draft)(lanes.models, lanes.states, lanes.steps)[1]
        is_ahead = jnp.arange(self.history_points, dtype=jnp.int32) >= -(-lanes.clock // stride)
        history = jnp.where(is_ahead[None, None], residuals[..., None], history)
        return lanes._replace(history=(history, stride))

    def advance(self, lanes: Lanes, until: Array) -> Lanes:
        """The lanes once their clock reads `until`, or they have all stopped."""
        tolerances, scale = None, lanes.models.scale
        degree = self.solver.progress_degree
        if self.stops_early and self.tol is None:
            relative = _DEFAULT_ROUNDINGS * jnp.finfo(scale.dtype).eps
            tolerances = jnp.full_like(scale, relative ** min(degree, 2))
        elif self.stops_early and self.tol is not None:
            tolerances = rescaled(jnp.full_like(scale, self.tol), 1 / scale, degree)
        loop = run_within_range if self.watched else run
        if not self.history_points:
            return loop(self.solver, lanes, until, tolerances, not self.resumes)

        def to_next_point(now: Lanes) -> Lanes:
            end = jnp.minimum((now.clock // now.history[1] + 1) * now.history[1], until)
            with blocks.of_length(1):
                return self._recorded(loop(self.solver, now, end, tolerances, not self.resumes))

        return lax.while_loop(
            lambda now: (now.clock < until) & now.running.any(), to_next_point, lanes
        )

    def conclusion(self) -> list[Part]:
        """What is done with the lanes once they have run."""
        return [Part(Runs.best, self.is_light)]

    def best(self, work: Work, lanes: Lanes) -> Chosen:
        """The lane of each attempt that fits most closely."""
        if self.stops_early or self.resumes:
            drafts, residuals = over_lanes(self.draft)(lanes.models, lanes.states, lanes.steps)
        else:
            drafts, residuals = over_lanes(self.draft, lanes.clock)(lanes.models, lanes.states)
        residuals = jnp.where(self._exists(work), residuals, jnp.inf)
        steps = lanes.steps - (work.resumed[0][:, None] if work.resumed else 0)
        unsolved = jnp.where(lanes.running, Status.OUT_OF_STEPS, Status.STALLED)
        lost = jnp.isinf(residuals) | (lanes.overflowed & (lanes.steps == 0))
        unsolved = jnp.where(lost | lanes.overflowed, Status.DIVERGED, unsolved).astype(jnp.int32)
        history: tuple[Array, ...] = ()
        if self.history_points:
            points = jnp.arange(self.history_points, dtype=jnp.int32) * lanes.history[1]
            history = lanes.history[0], jnp.minimum(points[None, None], steps[..., None])
        each = drafts, (unsolved, lost, residuals), stored(lanes.steps, lanes.states), history
        x, (unsolved, lost, closest), state, history = picked(each, jnp.argmin(residuals, 1))
        return Chosen(
            x, Ending(unsolved, lost, closest, digits(jnp, steps)), state, residuals, history
        )
