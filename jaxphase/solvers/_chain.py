"""Solvers run one after another."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import as_count, wrap_key
from jaxphase._util.pytree import static
from jaxphase.solvers._base import Solver, never, require_solver


class ChainState(NamedTuple):
    stages: tuple[Any, ...]
    key: Array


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

    def step(self, model: Model, state: ChainState, k: Array) -> ChainState:
        stage, stage_k = self._locate(k)

        def advance(i: int) -> tuple[Any, ...]:
            def take_over() -> Any:
                done = jnp.int32(self.steps[i - 1])
                x = self.solvers[i - 1].estimate(model, state.stages[i - 1], done)
                key = jax.random.fold_in(wrap_key(state.key), k)
                return self.solvers[i].init(model, model.lift(x), key)

            stage_state = lax.cond((stage_k == 0) & (k > 0), take_over, lambda: state.stages[i])
            stage_state = self.solvers[i].step(model, stage_state, stage_k)
            return (*state.stages[:i], stage_state, *state.stages[i + 1 :])

        return ChainState(self._switch(stage, advance), state.key)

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
