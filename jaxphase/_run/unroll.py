"""A fixed number of steps, differentiably."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._backend import kept
from jaxphase._backend.dft import Transform
from jaxphase._backend.machine import require_device_memory
from jaxphase._problem.data import flatten_batch, samples_of
from jaxphase._problem.problem import Problem, as_starts, require_problem
from jaxphase._run.guards import with_checked_derivative
from jaxphase._run.result import Result
from jaxphase._run.states import restored, resumable_kinds, state_kind, stored, transform_for
from jaxphase._util.arrays import Shape, as_count, as_key, key_words, rescaled, wrap_key
from jaxphase._util.pytree import (
    Batched,
    Node,
    added_later,
    require_valid_schedules,
    schedules_valid,
)
from jaxphase.solvers._base import Solver, require_solver, solver_model

# The derivative of a chaotic run grows by a like factor at each step. Up to here it stays in range.
_SAFE_STEPS = 100
_OVERFLOW = (
    "the derivative of this unroll has overflowed: the run is chaotic, so its derivative grows at "
    "every step. Use fewer steps or less momentum, or wrap the solver in training.smoothed."
)


class Unrolled(Node, Batched):
    """What `unroll` returns. Pass it to `unroll` as `x0` to go on from where it ended.

    Attributes:
        x: the solver's estimate after the last step, not truncated.
        objective: the solver's objective after each step, along the last axis.
        valid: False where a traced input was bad or the run overflowed; `x` is then meaningless.
        trajectory: if asked for, the estimate after each step, on an axis before the signal's.
    """

    x: Array
    objective: Array
    valid: Array
    trajectory: Array | None = added_later()
    state: tuple[Array, ...] = added_later(())
    state_kind: str = added_later("", static=True)

    @property
    def batch(self) -> Shape:
        """The axes of the problems and of their starts."""
        return self.valid.shape

    def __repr__(self) -> str:
        return repr(self.replace(state=(), state_kind="")) if self.state else super().__repr__()


def signal_in(x0: Any) -> Any:
    """The answer, if `x0` is the outcome of an earlier call, and otherwise `x0` itself."""
    if isinstance(x0, list | tuple) and any(isinstance(item, Batched) for item in x0):
        return [signal_in(item) for item in x0]
    if isinstance(x0, Node) and not hasattr(x0, "x"):
        raise TypeError(f"x0 must be a signal or a result, not a {type(x0).__name__}.")
    return x0.x if isinstance(x0, Node) else x0  # type: ignore[attr-defined]


class _Options(NamedTuple):
    steps: int
    runs: int
    checkpoint: bool
    trajectory: bool
    transform: Transform | None


def unroll(
    problem: Problem,
    solver: Solver,
    x0: ArrayLike | Unrolled | Result | None = None,
    steps: int | None = None,
    *,
    key: ArrayLike | None = None,
    checkpoint: bool = True,
    restarts: int | None = None,
    trajectory: bool = False,
) -> Unrolled:
    """Run exactly `steps` steps from `x0`, differentiably.

    Derivatives, forward and reverse, reach the solver's schedules and weights, `x0`, the
    measurements and the operator.

    Args:
        problem: one problem or a batch.
        solver: any solver.
        x0: shaped like the answer, or with an axis of several starts before the signal's. Or what
            `unroll` or `solve` returned, to go on from. None draws random starts.
        steps: how many steps; by default as many as the solver was trained for.
        key: for random starts, and for solvers that draw random numbers.
        checkpoint: recompute steps in the backward pass, so that its memory grows with
            `sqrt(steps)` rather than `steps`.
        restarts: with no `x0`, how many starts to draw, on an axis after the batch's.
        trajectory: keep the estimate after each step.

    >>> import jax, jaxphase as jp, numpy as np
    >>> problem = jp.problem(amplitude=abs(np.fft.fft([3.0, 0, -4, 1], 8)), support=4)
    >>> def loss(solver):
    ...     return jp.unroll(problem, solver, np.arange(8.0), 10).objective[-1]
    >>> bool(jax.grad(loss)(jp.FISTAPH(jp.priors.L1(0.2))).prior.lam > 0)
    True
    """
    require_problem(problem)
    require_solver(solver)
    require_valid_schedules(solver)
    if steps is None and (steps := solver.planned_steps()) is None:
        raise TypeError("pass steps: only a trained solver or a Chain has a length of its own.")
    steps = as_count("steps", steps, least=0)
    starts, transform = None, transform_for(problem, solver)
    resumed: tuple[Array, ...] = ()
    if x0 is None:
        lead = problem.batch + (() if restarts is None else (as_count("restarts", restarts),))
    elif restarts is not None:
        raise ValueError("restarts draws random starts, but x0 is given; drop one of them.")
    else:
        starts, several = as_starts(problem, signal_in(x0))
        lead = starts.shape[: -problem.ndim] if several else problem.batch
        if isinstance(x0, Unrolled | Result) and x0.batch == lead:
            kinds = resumable_kinds(problem, solver)
            if x0.state_kind in kinds:
                resumed, transform = x0.state, kinds[x0.state_kind]
    each = 2 * steps + (12 + steps * trajectory) * samples_of(problem)
    require_device_memory(
        math.prod(lead) * problem.amplitude.dtype.itemsize * each,
        f"unrolling {math.prod(lead):,} runs for {steps:,} steps",
        "unroll fewer at a time, or use solve, which works in chunks",
    )
    runs = math.prod(lead) // math.prod(problem.batch)
    options = _Options(steps, runs, bool(checkpoint), bool(trajectory), transform)
    unrolled = kept.call(
        _unroll if steps <= _SAFE_STEPS else _guarded,
        problem,
        solver,
        starts,
        resumed,
        as_key(key),
        static=(lead, options),
    )
    return unrolled.replace(state_kind=state_kind(problem, solver, transform))


def _guarded(lead: Shape, options: _Options, *inputs: Any) -> Unrolled:
    """Reverse derivatives are checked as they leave by the inputs, and forward ones at the end."""

    def checked(tree: Any) -> Any:
        return with_checked_derivative(tree, lambda _, d: ~jnp.isfinite(d).all(), None, _OVERFLOW)

    return checked(_unroll(lead, options, *checked(inputs)))


def _unroll(
    lead: Shape,
    options: _Options,
    problem: Problem,
    solver: Solver,
    starts: Array | None,
    resumed: tuple[Array, ...],
    key: Array,
) -> Unrolled:
    def run(
        problem: Problem, x0: Array | None, resumed: tuple[Array, ...], index: Array
    ) -> Unrolled:
        model = solver_model(problem, solver, options.transform)
        if x0 is None:
            start_key = jax.random.fold_in(wrap_key(key_words(key)), index)
            state = solver.init(model, *model.random_start(start_key))
        else:
            state = solver.init(model, model.start(x0), key)
        done, state = restored(resumed, state) if resumed else (jnp.int32(0), state)

        def step(state: Any, k: Array) -> tuple[Any, tuple[Array, Array | None]]:
            state = solver.step(model, state, done + k)
            x = solver.estimate(model, state, done + k + 1) if options.trajectory else None
            return state, (solver.objective(model, state, done + k + 1), x)

        state, (objective, path) = scan_steps(step, state, options.steps, options.checkpoint)
        x = model.answer(solver.estimate(model, state, done + options.steps))
        return Unrolled(
            x,
            rescaled(objective, model.scale, solver.objective_degree),
            problem.valid & schedules_valid(solver) & jnp.isfinite(x).all(),
            trajectory=None if path is None else jax.vmap(model.answer)(path),
            state=stored(done + options.steps, state),
        )

    shape = math.prod(problem.batch), options.runs
    starts = None if starts is None else starts.reshape(shape + problem.signal_shape)
    resumed = tuple(leaf.reshape(shape + leaf.shape[len(lead) :]) for leaf in resumed)
    of_problem = jax.vmap(run, (None, 0, 0, 0))
    indices = jnp.arange(options.runs, dtype=jnp.int32)
    runs = jax.vmap(of_problem, (0, 0, 0, None))(flatten_batch(problem), starts, resumed, indices)
    return jax.tree.map(lambda leaf: leaf.reshape(lead + leaf.shape[2:]), runs)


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
