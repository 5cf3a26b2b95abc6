"""Fienup's hybrid input-output and its relatives.

With `S` the projection onto support, sign and sparsity and `P` the one onto the magnitudes,
their iterate `x` is not an answer: it wanders until `S` and `P` agree. Each keeps the best
answer that it has seen.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._problem.model import Model, Signal
from jaxphase._util.arrays import is_concrete, norm, times
from jaxphase._util.pytree import Schedule, at_step, schedule
from jaxphase.priors import Prior
from jaxphase.solvers._base import Solver, never


class ReflectionState(NamedTuple):
    x: Signal
    latest: Array
    best: Array
    best_error: Array


class Reflecting(Solver):
    """The bookkeeping that these solvers share; a subclass defines `_update`."""

    beta: Schedule = schedule(0.9)
    prior: Prior | None = None

    def _update(
        self, model: Model, x: Signal, beta: Array, k: Array
    ) -> tuple[Signal, Array, Array]:
        """The next iterate, a feasible answer, and a bound on that answer's misfit."""
        raise NotImplementedError

    def _feasible(self, model: Model, x: Array, k: Array) -> Array:
        return model.truncate(x if self.prior is None else model.prox(self.prior, x, k))

    def init(self, model: Model, start: Signal, key: Array) -> ReflectionState:
        answer = self._feasible(model, start.box, jnp.int32(0))
        return ReflectionState(start, answer, answer, never(model))

    def step(self, model: Model, state: ReflectionState, k: Array) -> ReflectionState:
        x, answer, error = self._update(model, state.x, at_step(self.beta, k, model.scale), k)
        error = lax.stop_gradient(error)
        best = jnp.where(error < state.best_error, answer, state.best)
        return ReflectionState(x, answer, best, jnp.minimum(error, state.best_error))

    def estimate(self, model: Model, state: ReflectionState, k: Array) -> Array:
        # Near a solution the bound drowns in rounding, so let the true misfit decide.
        best, latest = model.constrain(state.best), model.constrain(state.latest)
        newer = model.misfit(model.lift(latest)) < model.misfit(model.lift(best))
        return jnp.where(newer, latest, best)

    def progress(
        self, model: Model, before: ReflectionState, after: ReflectionState, k: Array
    ) -> Array:
        move = after.x - before.x
        return norm(move.box) + jnp.sqrt(model.energy(move.spectrum))

    def forget(self, state: ReflectionState) -> ReflectionState:
        return state._replace(best_error=jnp.full_like(state.best_error, jnp.inf))


class HIO(Reflecting):
    """Hybrid input-output (Fienup, 1982).

    `x[k+1] = P(x)` wherever that satisfies the constraints, and `x - beta P(x)` elsewhere.
    With a sparsity it takes the projector form, `x - beta P(x) + S((1 + beta) P(x) - x)`, which is
    the same for a support alone: choosing the entries from `P(x)` itself stagnates.
    """

    def _update(
        self, model: Model, x: Signal, beta: Array, k: Array
    ) -> tuple[Signal, Array, Array]:
        y = model.project(x)
        answer = self._feasible(model, y.box, k)
        pushed = x - y * beta
        if model.sparsity is None:
            kept = jnp.where(answer != 0, answer - pushed.box, 0)
        else:
            kept = self._feasible(model, y.box - pushed.box, k)
        return pushed + model.lift(kept), answer, model.gap(y, answer)


class RAAR(Reflecting):
    """Relaxed averaged alternating reflections (Luke, 2005).

    `x[k+1] = beta (S(2 P(x) - x) + x) + (1 - 2 beta) P(x)`.
    """

    def _update(
        self, model: Model, x: Signal, beta: Array, k: Array
    ) -> tuple[Signal, Array, Array]:
        y = model.project(x)
        reflected = model.lift(self._feasible(model, 2 * y.box - x.box, k))
        answer = self._feasible(model, y.box, k)
        return (reflected + x) * beta + y * (1 - 2 * beta), answer, model.gap(y, answer)


class RRR(Reflecting):
    """Relaxed reflect-reflect (Elser, Lan and Bendory, 2018).

    `x[k+1] = x + beta (P(2 S(x) - x) - S(x))`.
    """

    beta: Schedule = schedule(0.5)

    def _update(
        self, model: Model, x: Signal, beta: Array, k: Array
    ) -> tuple[Signal, Array, Array]:
        answer = model.lift(self._feasible(model, x.box, k))
        return (
            x + (model.project(answer * 2 - x) - answer) * beta,
            answer.box,
            model.distance(answer),
        )


class DifferenceMap(Reflecting):
    """The difference map (Elser, 2003); `beta` must not be 0.

    `x[k+1] = x + beta (S(P(x) + (P(x) - x) / beta) - P(S(x) - (S(x) - x) / beta))`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_concrete(self.beta) and not np.all(self.beta):
            raise ValueError("DifferenceMap divides by beta, which is 0; use a value near 1.")

    def _update(
        self, model: Model, x: Signal, beta: Array, k: Array
    ) -> tuple[Signal, Array, Array]:
        y, s = model.project(x).box, model.lift(self._feasible(model, x.box, k))
        answer = model.lift(self._feasible(model, y + times(y - x.box, 1 / beta), k))
        difference = answer - model.project(s - (s - x) * (1 / beta))
        return x + difference * beta, answer.box, model.distance(answer)
