"""Solvers run one after another."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend import blocks
from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import as_count, wrap_key
from jaxphase._util.pytree import static
from jaxphase.solvers._base import Solver, never, require_solver


class ChainState(NamedTuple):
    stages: tuple[Any, ...]
    key: Array

    def with_stage(self, stage: int, state: Any) -> "ChainState":
        return self._replace(stages=(*self.stages[:stage], state, *self.stages[stage + 1 :]))


class _Stage(Solver):
    """Stage `number` of a chain, which begins at step `first` of each `period`."""

    solver: Solver
    number: int = static()
    first: int = static()
    period: int = static()

    def step(self, model: Model, state: ChainState, k: Array) -> ChainState:
        own = self.solver.step(model, state.stages[self.number], k % self.period - self.first)
        return state.with_stage(self.number, own)


class Chain(Solver):
    """Run each of `solvers` for its number of `steps`, `repeat` times over, as one solver.

    Each stage starts from the estimate of the one before, at step 0 of its own schedules. A run
    lasts `sum(steps) * repeat` steps unless `max_steps` says otherwise, and never stops early.

    >>> import jaxphase as jp
    >>> recipe = jp.Chain([jp.HIO(), jp.FISTAPH()], steps=[80, 20], repeat=3)
    """

    solvers: Sequence[Solver]
    steps: Sequence[int] = static()
    repeat: int = static(1)

    def __post_init__(self) -> None:
        lists = isinstance(self.solvers, Sequence) and np.ndim(self.steps) == 1
        if not lists or len(self.solvers) != len(self.steps) or not self.solvers:
            raise ValueError(
                "Chain needs a list of solvers and as many step counts, "
                "such as Chain([HIO(), FISTAPH()], steps=[80, 20])."
            )
        for solver in self.solvers:
            require_solver(solver)
        vars(self).update(
            solvers=tuple(self.solvers),
            steps=tuple(as_count("Chain's steps", steps) for steps in self.steps),
            repeat=as_count("Chain's repeat", self.repeat),
        )

    def _locate(self, k: Array) -> tuple[Array, Array]:
        """The stage that takes step `k`, and that stage's own count."""
        firsts = jnp.asarray(np.cumsum([0, *self.steps[:-1]]), jnp.int32)
        position = k % sum(self.steps)
        stage = jnp.sum(position >= firsts, dtype=jnp.int32) - 1
        return stage, position - firsts[stage]

    def _switch(self, stage: Array, branch: Callable[[int], Any]) -> Any:
        return lax.switch(stage, [lambda i=i: branch(i) for i in range(len(self.solvers))])

    def init(self, model: Model, start: Signal, key: Array) -> ChainState:
        # Later stages get their real state when they take over.
        shapes = (jax.eval_shape(solver.init, model, start, key) for solver in self.solvers[1:])
        stages = (
            self.solvers[0].init(model, start, key),
            *jax.tree.map(jnp.zeros_like, tuple(shapes)),
        )
        return ChainState(stages, jax.random.key_data(key))

    def due(self, k: Array) -> tuple[Array, Array]:
        """The stage that takes step `k`, and how many steps it has left."""
        stage, stage_k = self._locate(k)
        return stage, jnp.asarray(self.steps, jnp.int32)[stage] - stage_k

    def entered(self, stage: int, model: Model, state: ChainState, k: Array) -> ChainState:
        """The state once `stage` has taken over, if step `k` is its first."""

        def take_over() -> Any:
            done = jnp.int32(self.steps[stage - 1])
            x = self.solvers[stage - 1].estimate(model, state.stages[stage - 1], done)
            key = jax.random.fold_in(wrap_key(state.key), k)
            return self.solvers[stage].init(model, model.lift(x), key)

        is_first = (self._locate(k)[1] == 0) & (k > 0)
        return state.with_stage(
            stage, blocks.cond(is_first, take_over, lambda: state.stages[stage])
        )

    def within(self, stage: int) -> Solver:
        """The steps of a chain that has entered this stage."""
        return _Stage(self.solvers[stage], stage, sum(self.steps[:stage]), sum(self.steps))

    def step(self, model: Model, state: ChainState, k: Array) -> ChainState:
        return self._switch(
            self._locate(k)[0],
            lambda i: self.within(i).step(model, self.entered(i, model, state, k), k),
        )

    def estimate(self, model: Model, state: ChainState, k: Array) -> Array:
        stage, stage_k = self._locate(jnp.maximum(k - 1, 0))
        done = jnp.minimum(stage_k + 1, k)
        return self._switch(stage, lambda i: self.solvers[i].estimate(model, state.stages[i], done))

    def progress(self, model: Model, before: ChainState, after: ChainState, k: Array) -> Array:
        return never(model)

    def planned_steps(self) -> int:
        return self.trained_steps or sum(self.steps) * self.repeat

    def with_schedules(self, steps: int) -> Self:
        pairs = zip(self.solvers, self.steps, strict=True)
        return self.replace(solvers=[solver.with_schedules(length) for solver, length in pairs])
