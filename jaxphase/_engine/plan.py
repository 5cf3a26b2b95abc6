"""An attempt: a team of restarts on one problem, reduced to its best answer."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxphase._core.arrays import rescaled, select, take, wrap_key
from jaxphase._core.pytree import Node, static
from jaxphase._core.status import Status
from jaxphase._engine.loops import Lanes, advance, advance_within_range, over_lanes
from jaxphase._engine.states import restored, stored
from jaxphase._model import Model, Signal, build_model
from jaxphase._problems.problem import Problem
from jaxphase.operators._dft import Transform
from jaxphase.priors._base import needs_whole_grid
from jaxphase.solvers import Solver

# Step counts are held as two digits of this base, so that no 32-bit counter overflows.
STEP_BASE = 2**16
# The default tolerance, in roundings of the signal's norm.
_DEFAULT_ROUNDINGS = 16


class Work(NamedTuple):
    """A slice of attempts. Every leaf has one row an attempt."""

    problems: Problem
    attempts: Array
    active: Array
    steps: Array
    starts: Array | None
    resumed: tuple[Array, ...]


class Claim(NamedTuple):
    """What a candidate needs from other attempts before it is believed."""

    # Whether it would be a solution if it were found again.
    plausible: Array
    # How many solutions to find, itself included, before the search ends.
    finds: Array
    # The relative distance within which another answer is the same one.
    reach: Array
    # Twice the negative log-probability, up to a constant; inf if it cannot be weighed.
    cost: Array
    # False if other solutions must exist, even though none may be found.
    unique: Array


class Candidate(NamedTuple):
    """The outcome of an attempt, or the best outcome for a problem so far."""

    x: Array
    residual: Array
    # What candidates are ranked by: the residual, unless they differ in how free they were.
    score: Array
    status: Array
    claim: Claim
    # Whether the search for this problem should end here.
    final: Array
    spent: Array
    state: tuple[Array, ...]


class Chosen(NamedTuple):
    """Each attempt's best lane, on its way to being a candidate."""

    models: Model
    # NaN if all of the lanes were lost.
    x: Array
    unsolved: Array
    state: tuple[Array, ...]
    # These two are of every lane.
    steps: Array
    residuals: Array


class Plan(Node):
    """Run `restarts` starts of a solver, `lanes` to an attempt. A subclass judges the best.

    Start `i` draws from `fold_in(key, i)` alone, so an answer does not depend on the batch, the
    machine or the order of the work.
    """

    solver: Solver
    key: Array
    restarts: Any
    steps: Any
    # None is the default tolerance; it is not read unless `stops_early`.
    tol: ArrayLike | None
    lanes: int = static()
    stops_early: bool = static()
    # An untuned search ends at its first solution, and compares its attempts with each other.
    untuned: bool = static(False)
    ends_when_solved: bool = static(False)
    # How many of the restarts begin at the user's `x0`, if any do.
    given_starts: ArrayLike | None = None
    # The DFT to use, if not the one that suits a single run.
    transform: Transform | None = static(None)
    # Whether the solver is a user's, and so may overflow.
    watched: bool = static(False)
    # Whether the lanes go on from saved states, each with a step count of its own.
    resumes: bool = static(False)
    # Whether all but the loops is so little work that it does not repay an optimising compiler.
    is_light: bool = static(False)

    # How many ordinary lanes one of this plan's costs as much as.
    slow_lanes: ClassVar[int] = 1
    # Whether attempts build on the best answer so far, and so cannot confirm it.
    follows_best: ClassVar[bool] = False

    @property
    def attempts(self) -> Any:
        """How many attempts a problem may get."""
        return (self.restarts - 1) // self.lanes + 1

    def length(self, attempts: Any) -> Any:
        """The number of steps of each of these attempts."""
        return attempts * 0 + self.steps

    def model(self, problem: Problem) -> Model:
        """The model that the lanes run on."""
        return build_model(problem, needs_whole_grid(self.solver), self.transform)

    def following(self, model: Model, best: Array, attempt: Array) -> Model:
        """The model of an attempt that builds on the answer `best`."""
        return model

    def start(self, model: Model, index: Array, key: Array) -> tuple[Signal, Array]:
        """The start of restart `index`, and a key for its solver."""
        return model.random_start(key)

    def finishing_model(self, problem: Problem, model: Model) -> Model:
        """The model for an attempt's best lane alone, given that of the lanes."""
        return model

    def refine(self, problem: Problem, model: Model, x: Array) -> tuple[Model, Array, Array]:
        """The attempt's answer from its best lane's: its model, its box, and the steps it took."""
        return model, x, jnp.int32(0)

    def refined(
        self, problem: Problem, model: Model, x: Array, steps: Array
    ) -> tuple[Model, Array, Array]:
        """`refine`, which leaves a lost box lost, with its steps after the lanes' own."""
        model, better, extra = self.refine(problem, model, x)
        better = jnp.where(jnp.isfinite(jnp.abs(x).max()), better, jnp.nan)
        return model, better, jnp.append(steps, extra)

    def conclude(
        self, problem: Problem, model: Model, x: Array, unsolved: Array, steps: Array
    ) -> Candidate:
        """A candidate, from the refined box (NaN if all lanes were lost) and the steps taken."""
        raise NotImplementedError

    def _indices(self, work: Work) -> tuple[Array, Array]:
        """Each lane's restart number, and whether there is such a restart."""
        first, offset = work.attempts[:, None] * self.lanes, jnp.arange(self.lanes, dtype=jnp.int32)
        return first + offset[None], (offset[None] < self.restarts - first) & work.active[:, None]

    def begin(self, work: Work) -> Lanes:
        """The lanes before their first step."""

        def init(model: Model, index: Array, x0: Array | None, saved: tuple[Array, ...]) -> Any:
            start, key = self.start(model, index, jax.random.fold_in(wrap_key(self.key), index))
            if x0 is not None and self.given_starts is not None:
                start = select(index < self.given_starts, model.start(x0), start)
            state = self.solver.init(model, start, key)
            return restored(saved, state) if saved else (jnp.int32(0), state)

        models = jax.vmap(jax.jit(self.model))(work.problems)
        if self.follows_best and work.starts is not None:
            models = jax.vmap(self.following)(models, work.starts, work.attempts)
            work = work._replace(starts=None)
        indices, exists = self._indices(work)
        saved = tuple(leaf[:, None] for leaf in work.resumed)
        steps, states = over_lanes(init)(models, indices, work.starts, saved)
        running = exists & work.problems.valid[:, None]
        return Lanes(models, states, steps, running, jnp.zeros_like(running), jnp.int32(0))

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
        return loop(self.solver, lanes, until, tolerances, in_step=not self.resumes)

    def finish(self, work: Work, lanes: Lanes) -> tuple[Candidate, Array]:
        """Each attempt's best answer, and the residual of every lane."""
        return self.judge(work, self.improve(work, self.choose(work, lanes)))

    def choose(self, work: Work, lanes: Lanes) -> Chosen:
        """The first part of `finish`."""

        def answer(model: Model, state: Any, *k: Array) -> tuple[Array, Array]:
            estimate = self.solver.estimate(model, state, *k)
            x = model.truncate(estimate, in_loop=False)
            residual = model.residual(model.lift(x))
            return x, jnp.where(jnp.isfinite(residual + jnp.abs(estimate).max()), residual, jnp.inf)

        if self.stops_early or self.resumes:
            answers, residuals = over_lanes(answer)(lanes.models, lanes.states, lanes.steps)
        else:
            answers, residuals = over_lanes(answer, lanes.clock)(lanes.models, lanes.states)
        residuals = jnp.where(self._indices(work)[1], residuals, jnp.inf)
        best = jnp.arange(len(residuals)), jnp.argmin(residuals, 1)
        steps = lanes.steps - (work.resumed[0][:, None] if work.resumed else 0)
        unsolved = jnp.where(lanes.running[best], Status.OUT_OF_STEPS, Status.STALLED)
        lost = jnp.isinf(residuals[best]) | (lanes.overflowed & (lanes.steps == 0))[best]
        unsolved = jnp.where(lost | lanes.overflowed[best], Status.DIVERGED, unsolved)
        chosen = select(lost, jnp.full_like(answers[best], jnp.nan), answers[best])
        models = jax.vmap(jax.jit(self.finishing_model))(work.problems, lanes.models)
        state = () if self.untuned else stored(*take((lanes.steps, lanes.states), best))
        return Chosen(models, chosen, unsolved, state, steps, residuals)

    def improve(self, work: Work, chosen: Chosen) -> Chosen:
        """The second part of `finish`, and the only one with loops."""
        refined = jax.vmap(jax.jit(self.refined))
        models, x, steps = refined(work.problems, chosen.models, chosen.x, chosen.steps)
        return chosen._replace(models=models, x=x, steps=steps)

    def judge(self, work: Work, chosen: Chosen) -> tuple[Candidate, Array]:
        """The last part of `finish`."""
        conclude = jax.vmap(jax.jit(self.conclude))
        found = conclude(work.problems, chosen.models, chosen.x, chosen.unsolved, chosen.steps)
        return found._replace(state=chosen.state), chosen.residuals


def run_whole(plan: Plan, work: Work) -> tuple[Candidate, Array]:
    """A slice of attempts from start to end, under tracing."""
    lanes = plan.advance(plan.begin(work), work.steps[0])
    return plan.finish(work, lanes)
