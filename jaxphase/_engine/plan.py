"""An attempt: a team of restarts on one problem, reduced to its best answer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxphase._core.arrays import rescaled, select, take
from jaxphase._core.pytree import Node, static
from jaxphase._core.status import Status
from jaxphase._engine.loops import Lanes, advance, over_lanes
from jaxphase._model import Model, build_model, from_grid, random_start, to_grid
from jaxphase._problems.problem import Problem
from jaxphase._recipes.verdict import judge
from jaxphase.solvers import Solver
from jaxphase.solvers._base import needs_whole_grid

# Step counts are held as two digits of this base, so that no 32-bit counter overflows.
STEP_BASE = 2**16
# The default tolerance, in roundings of the signal's norm.
_DEFAULT_ROUNDINGS = 16
# In a search, a solution outranks a closer fit that had too much freedom to count as one.
_SOLVED_PREFERENCE = 1e-6


class Work(NamedTuple):
    """A slice of attempts. Every leaf has one row an attempt."""

    problems: Problem
    attempts: Array
    active: Array
    steps: Array
    starts: Array | None
    resumed: tuple[Any, ...]


class Candidate(NamedTuple):
    """The outcome of an attempt, or the best outcome for a problem so far."""

    x: Array
    residual: Array
    # What candidates are ranked by: the residual, unless they differ in how free they were.
    score: Array
    status: Array
    plausible: Array
    # Whether the search for this problem should end here.
    final: Array
    spent: Array
    state: tuple[Any, ...]


class Plan(Node):
    """Run `restarts` starts of a solver, `lanes` to an attempt, and truncate: the paper's way.

    Start `i` draws from `fold_in(key, i)` alone, so an answer does not depend on the batch, the
    machine or the order of the work.
    """

    solver: Solver
    key: Any
    restarts: Any
    steps: Any
    # None is the default tolerance; it is not read unless `stops_early`.
    tol: Any
    lanes: int = static()
    stops_early: bool = static()
    # An untuned search ends at its first solution, and is stricter about what counts as one.
    untuned: bool = static(False)
    ends_when_solved: bool = static(False)
    # How many of the restarts begin at the user's `x0`, if any do.
    given_starts: Any = None
    # Whether to use the transform that suits many lanes.
    wide: bool = static(False)

    @property
    def attempts(self) -> Any:
        """How many attempts a problem may get."""
        return (self.restarts - 1) // self.lanes + 1

    def length(self, attempts: Any) -> Any:
        """The number of steps of each of these attempts."""
        return attempts * 0 + self.steps

    def _model(self, problem: Problem) -> Model:
        return build_model(problem, needs_whole_grid(self.solver), wide=self.wide)

    def _indices(self, work: Work) -> tuple[Array, Array]:
        """Each lane's restart number, and whether there is such a restart."""
        first, offset = work.attempts[:, None] * self.lanes, jnp.arange(self.lanes, dtype=jnp.int32)
        return first + offset[None], (offset[None] < self.restarts - first) & work.active[:, None]

    def begin(self, work: Work) -> Lanes:
        """The lanes before their first step."""

        def init(model: Model, index: Array, x0: Array | None) -> Any:
            key = jax.random.fold_in(jax.random.wrap_key_data(self.key), index)
            start, key = random_start(model, key)
            if x0 is not None:
                start = select(index < self.given_starts, from_grid(model, x0), start)
            return self.solver.init(model, start, key)

        models = jax.vmap(self._model)(work.problems)
        indices, exists = self._indices(work)
        states, steps = over_lanes(init)(models, indices, work.starts), jnp.zeros_like(indices)
        if work.resumed:
            steps, *leaves = (leaf[:, None] for leaf in work.resumed)
            fresh, structure = jax.tree.flatten(states)
            states = jax.tree.unflatten(structure, map(_restored, leaves, fresh))
        running = exists & work.problems._valid[:, None]
        return Lanes(models, states, steps, running, jnp.int32(0))

    def advance(self, lanes: Lanes, until: Array, resumed: bool) -> Lanes:
        """The lanes once their clock reads `until`, or they have all stopped."""
        tolerances, scale = None, lanes.models.scale
        degree = self.solver._progress_degree
        if self.stops_early and self.tol is None:
            relative = _DEFAULT_ROUNDINGS * jnp.finfo(scale.dtype).eps
            tolerances = jnp.full_like(scale, relative ** min(degree, 2))
        elif self.stops_early:
            tolerances = rescaled(jnp.full_like(scale, self.tol), 1 / scale, degree)
        return advance(self.solver, lanes, until, tolerances, in_step=not resumed)

    def finish(self, work: Work, lanes: Lanes) -> tuple[Candidate, Array]:
        """Each attempt's best answer, and the residual of every lane."""

        def answer(model: Model, state: Any, *k: Array) -> tuple[Array, Array]:
            estimate = self.solver.estimate(model, state, *k)
            x = model.truncate(estimate, in_loop=False)
            residual = model.residual(model.lift(x))
            return x, jnp.where(jnp.isfinite(residual + jnp.abs(estimate).max()), residual, jnp.inf)

        if self.stops_early or work.resumed:
            answers, residuals = over_lanes(answer)(lanes.models, lanes.states, lanes.steps)
        else:
            answers, residuals = over_lanes(answer, lanes.clock)(lanes.models, lanes.states)
        residuals = jnp.where(self._indices(work)[1], residuals, jnp.inf)
        best = jnp.arange(len(residuals)), jnp.argmin(residuals, 1)
        steps = lanes.steps - (work.resumed[0][:, None] if work.resumed else 0)
        unsolved = jnp.where(lanes.running[best], Status.OUT_OF_STEPS, Status.STALLED)
        unsolved = jnp.where(jnp.isinf(residuals[best]), Status.DIVERGED, unsolved)
        candidates = jax.vmap(self._conclude)(
            work.problems, lanes.models, answers[best], unsolved, steps
        )
        if not self.untuned:
            leaves = jax.tree.leaves(take((lanes.steps, lanes.states), best))
            candidates = candidates._replace(state=tuple(map(_storable, leaves)))
        return candidates, residuals

    def _refine(self, problem: Problem, model: Model, x: Array) -> tuple[Model, Array, Array]:
        """The attempt's answer from its best lane's: its model, its box, and the steps it took."""
        return model, x, jnp.int32(0)

    def _score(self, residual: Array, x: Array) -> Array:
        return residual

    def _conclude(
        self, problem: Problem, model: Model, x: Array, unsolved: Array, steps: Array
    ) -> Candidate:
        model, x, extra = self._refine(problem, model, x)
        valid = problem._valid
        usable = valid & (unsolved != Status.DIVERGED)
        # All-zero data have the answer zero, whatever a solver made of them.
        blank = ~jnp.any(problem.amplitude > 0)
        signal = model.lift(jnp.where(usable & ~blank, x, 0))
        usable |= valid & blank
        status, plausible, decisive = judge(
            model, signal, problem.noise, unsolved, unique=self.untuned
        )
        status = jnp.where(valid, jnp.where(usable, status, Status.DIVERGED), Status.BAD_INPUT)
        residual = jnp.where(usable, model.residual(signal), jnp.inf)
        final, plausible = ~valid, plausible & usable & self.untuned
        if self.ends_when_solved:
            final |= usable & decisive
            final |= False if self.tol is None else residual <= self.tol
        digits = jnp.stack(jnp.divmod(jnp.append(steps, extra), STEP_BASE)).sum(1, dtype=jnp.int32)
        x, score = to_grid(model, signal.box), self._score(residual, signal.box)
        score *= jnp.where(plausible, _SOLVED_PREFERENCE, 1)
        return Candidate(x, residual, score, status.astype(jnp.int32), plausible, final, digits, ())


def run_whole(plan: Plan, work: Work) -> tuple[Candidate, Array]:
    """A slice of attempts from start to end, under tracing."""
    lanes = plan.advance(plan.begin(work), work.steps[0], bool(work.resumed))
    return plan.finish(work, lanes)


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _storable(leaf: Array) -> Array:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _restored(saved: Array, like: Array) -> Array:
    return jax.random.wrap_key_data(saved) if _is_key(like) else saved.astype(like.dtype)
