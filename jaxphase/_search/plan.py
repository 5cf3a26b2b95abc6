"""An attempt: a team of restarts on one problem, reduced to its best answer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._backend.dft import Transform
from jaxphase._problem.model import Model, Signal
from jaxphase._problem.problem import Problem
from jaxphase._run.loop import Lanes, advance, advance_within_range, over_lanes
from jaxphase._run.states import restored, stored
from jaxphase._search.parts import (
    Allowance,
    Candidate,
    Ending,
    Judge,
    Lengths,
    Refinement,
    View,
    random_start,
)
from jaxphase._util.arrays import rescaled, select, take, wrap_key
from jaxphase._util.pytree import Node, static
from jaxphase._util.status import Status
from jaxphase.solvers._base import Solver, prepared

# The default tolerance, in roundings of the signal's norm.
_DEFAULT_ROUNDINGS = 16
_PLAIN_VIEW, _NO_REFINEMENT = View(), Refinement()


class Work(NamedTuple):
    """A slice of attempts. Every leaf has one row an attempt."""

    problems: Problem
    attempts: Array
    active: Array
    steps: Array
    starts: Array | None
    resumed: tuple[Array, ...]


class Chosen(NamedTuple):
    """Each attempt's best lane, on its way to being a candidate."""

    models: Model
    x: Any
    ending: Ending
    state: tuple[Array, ...]
    # Those of every lane.
    residuals: Array
    history: tuple[Array, ...]


class Plan(Node):
    """Run restarts of a solver, `lanes` to an attempt; refine the best of each, and judge it.

    Start `i` draws from `fold_in(key, i)` alone, so an answer does not depend on the batch, the
    machine or the order of the work.
    """

    solver: Solver
    lengths: Lengths
    judge: Judge
    lanes: int = static(1)
    view: View = _PLAIN_VIEW
    start: Callable[[Model, Array, Array], tuple[Signal, Array]] = static(random_start)
    refinement: Refinement = _NO_REFINEMENT
    allowance: Allowance | None = None

    key: Any = None
    # None is the default tolerance.
    tol: ArrayLike | None = None
    # Whether a lane ends by its solver's stopping rule, and a problem at its first solution.
    stops_early: bool = static(False)
    ends_when_solved: bool = static(False)
    # If given, so many attempts are enough for a problem on which independent runs agree.
    enough_attempts: ArrayLike | None = None
    # A search compares its attempts with each other, and keeps no solver's state.
    is_search: bool = static(False)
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
    # How many ordinary lanes one of this plan's costs as much as.
    lane_cost: int = static(1)

    @property
    def attempts(self) -> Any:
        """How many attempts a problem may get."""
        return (self.lengths.restarts - 1) // self.lanes + 1

    def _indices(self, work: Work) -> tuple[Array, Array]:
        """Each lane's restart number, and whether there is such a restart."""
        first, offset = work.attempts[:, None] * self.lanes, jnp.arange(self.lanes, dtype=jnp.int32)
        return first + offset[None], (offset[None] < self.lengths.restarts - first) & work.active[
            :, None
        ]

    def begin(self, work: Work) -> Lanes:
        """The lanes before their first step."""

        def model_of(problem: Problem) -> Model:
            return prepared(self.view.model(problem, self.solver, self.transform), self.solver)

        def init(model: Model, index: Array, x0: Array | None, saved: tuple[Array, ...]) -> Any:
            start, key = self.start(model, index, jax.random.fold_in(wrap_key(self.key), index))
            if x0 is not None and self.given_starts is not None:
                start = select(index < self.given_starts, model.start(x0), start)
            state = self.solver.init(model, start, key)
            return restored(saved, state) if saved else (jnp.int32(0), state)

        models = jax.vmap(jax.jit(model_of))(work.problems)
        if self.view.follows_best and work.starts is not None:
            models = jax.vmap(self.view.following)(models, work.starts, work.attempts)
            work = work._replace(starts=None)
        indices, exists = self._indices(work)
        saved = tuple(leaf[:, None] for leaf in work.resumed)
        steps, states = over_lanes(init)(models, indices, work.starts, saved)
        running = exists & (work.problems.valid & jax.vmap(self.view.suits)(models))[:, None]
        lanes = Lanes(models, states, steps, running, jnp.zeros_like(running), jnp.int32(0))
        if not self.history_points:
            return lanes
        stride = (jnp.maximum(work.steps[0], 1) - 1) // max(self.history_points - 1, 1) + 1
        room = jnp.zeros((*steps.shape, self.history_points), models.scale.dtype)
        return self._recorded(lanes._replace(history=(room, stride)))

    def _recorded(self, lanes: Lanes) -> Lanes:
        """The lanes, with their present residuals in this point of the history and all later."""
        (history, stride), draft = (
            lanes.history,
            functools.partial(_NO_REFINEMENT.draft, self.solver),
        )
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
        loop = advance_within_range if self.watched else advance
        if not self.history_points:
            return loop(self.solver, lanes, until, tolerances, not self.resumes)

        def to_next_point(now: Lanes) -> Lanes:
            end = jnp.minimum((now.clock // now.history[1] + 1) * now.history[1], until)
            return self._recorded(loop(self.solver, now, end, tolerances, not self.resumes))

        return lax.while_loop(
            lambda now: (now.clock < until) & now.running.any(), to_next_point, lanes
        )

    def conclude(self, work: Work, lanes: Lanes) -> tuple[Candidate, Array]:
        """Each attempt's best answer, and the residual of every lane."""
        return self.assess(work, self.refine(work, self.choose(work, lanes)))

    def choose(self, work: Work, lanes: Lanes) -> Chosen:
        """The first part of `conclude`."""

        def draft(model: Model, state: Any, k: Array) -> tuple[Any, Array]:
            return self.refinement.draft(self.solver, model, state, k)

        if self.stops_early or self.resumes:
            drafts, residuals = over_lanes(draft)(lanes.models, lanes.states, lanes.steps)
        else:
            drafts, residuals = over_lanes(draft, lanes.clock)(lanes.models, lanes.states)
        residuals = jnp.where(self._indices(work)[1], residuals, jnp.inf)
        best = jnp.arange(len(residuals)), jnp.argmin(residuals, 1)
        steps = lanes.steps - (work.resumed[0][:, None] if work.resumed else 0)
        unsolved = jnp.where(lanes.running[best], Status.OUT_OF_STEPS, Status.STALLED)
        lost = jnp.isinf(residuals[best]) | (lanes.overflowed & (lanes.steps == 0))[best]
        unsolved = jnp.where(lost | lanes.overflowed[best], Status.DIVERGED, unsolved)
        models = lanes.models.replace(precomputed=None)
        if self.is_search and self.transform is not None:
            single = jax.jit(lambda problem: self.view.model(problem, self.solver, None))
            models = jax.vmap(single)(work.problems)
        state = () if self.is_search else stored(*take((lanes.steps, lanes.states), best))
        ending = Ending(unsolved, lost, residuals[best], steps)
        history: tuple[Array, ...] = ()
        if self.history_points:
            points = jnp.arange(self.history_points, dtype=jnp.int32) * lanes.history[1]
            history = lanes.history[0][best], jnp.minimum(points[None], steps[best][:, None])
        return Chosen(models, take(drafts, best), ending, state, residuals, history)

    def refine(self, work: Work, chosen: Chosen) -> Chosen:
        """The second part of `conclude`, and the only one with loops."""
        refined = jax.vmap(jax.jit(self.refinement.refined))
        models, x, steps = refined(work.problems, chosen.models, chosen.x, work.attempts)
        ending = chosen.ending._replace(steps=jnp.column_stack([chosen.ending.steps, steps]))
        return chosen._replace(models=models, x=x, ending=ending)

    def assess(self, work: Work, chosen: Chosen) -> tuple[Candidate, Array]:
        """The last part of `conclude`."""
        candidate = jax.vmap(jax.jit(self.judge.candidate))
        found = candidate(work.problems, chosen.models, chosen.x, chosen.ending)
        enough = found.final if self.tol is None else found.final | (found.residual <= self.tol)
        final = ~work.problems.valid | (enough & self.ends_when_solved)
        found = found._replace(final=final, state=found.state or chosen.state)
        if chosen.history:
            # The last point is the answer's, after any refinement.
            residuals, steps = chosen.history
            steps = steps.at[:, -1].add(chosen.ending.steps[:, -1])
            found = found._replace(history=(residuals.at[:, -1].set(found.residual), steps))
        return found, chosen.residuals


def run_whole(plan: Plan, work: Work) -> tuple[Candidate, Array]:
    """A slice of attempts from start to end, under tracing."""
    return plan.conclude(work, plan.advance(plan.begin(work), work.steps[0]))
