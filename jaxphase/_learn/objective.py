"""The loss of runs from random starts, and two estimates of its gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxphase._core.arrays import nonzero, wrap_key
from jaxphase._core.pytree import Node, static
from jaxphase._engine.loops import scan_steps
from jaxphase._learn.examples import Example
from jaxphase._learn.parameters import Coordinates
from jaxphase._model import Model
from jaxphase._problems.problem import Problem
from jaxphase._similarity import likeness
from jaxphase.metrics import relative_error
from jaxphase.solvers._base import Solver, solver_model

Loss = Callable[[Array, Problem, Array | None], Array]

_PERTURBATION = 0.06
# Beyond this many stored samples a run, the backward pass recomputes instead.
_CHECKPOINT_ABOVE = 2**15
# A truncated estimate this well correlated with the truth has recovered it.
SUCCESS = 0.96


class Objective(Node):
    """A soft minimum, over a problem's restarts, of the error of the truncated estimate.

    Only the best restart matters to a user, and the mean error rewards timid schedules that
    never solve anything.
    """

    coordinates: Coordinates
    temperature: Any
    steps: int = static()
    restarts: int = static()
    loss: Loss | None = static()
    # Whether the true signals are only the untuned search's answers, where it has found any.
    labelled: bool = static(False)
    # Steps before those that are differentiated, and whether a run gets a hint of the truth.
    roaming: int = static(0)
    hints: bool = static(True)

    def run(self, solver: Solver, example: Example, key: Array) -> tuple[Model, Array]:
        """The truncated estimate of one restart."""
        model = solver_model(example.problem, solver)
        state = solver.init(model, *model.random_start(key))
        state, _ = scan_steps(
            lambda state, k: (solver.step(model, state, k), None),
            state,
            self.steps,
            checkpoint=self.steps * model.size > _CHECKPOINT_ABOVE,
        )
        return model, model.truncate(solver.estimate(model, state, jnp.int32(self.steps)))

    def error(self, example: Example, model: Model, x: Array) -> Array:
        """The error of such an estimate."""
        if self.loss is not None:
            value = jnp.asarray(self.loss(model.answer(x), example.problem, example.truth))
            if value.shape != ():
                raise ValueError(f"loss returned shape {value.shape}; it must return a scalar.")
            return value.astype(model.scale.dtype)
        if example.truth is not None and not self.labelled:
            # A wrong signal's error is about five times its residual: keep one temperature.
            operator = example.problem.operator
            return relative_error(model.answer(x), example.truth, operator=operator) / 5
        return model.residual(model.lift(x))

    def keys(self, example: Example) -> Array:
        """One key a restart."""
        return jax.random.split(wrap_key(example.key), self.restarts)

    def soft_minimum(self, errors: Array) -> Array:
        """The loss of a problem. A restart that overflowed counts as the worst of the others."""
        finite = jnp.isfinite(errors)
        worst = jnp.max(errors, where=finite, initial=-jnp.inf)
        errors = jnp.where(finite, errors, lax.stop_gradient(worst))
        temperature = jnp.asarray(self.temperature, errors.dtype)
        best = lax.stop_gradient(jnp.min(errors))
        return best - temperature * jnp.log1p(jnp.mean(jnp.expm1((best - errors) / temperature)))

    def value(self, offsets: Array, example: Example) -> Array:
        """The loss of one problem."""
        solver = self.coordinates.solver(offsets)
        errors = jax.vmap(lambda key: self.error(example, *self.run(solver, example, key)))(
            self.keys(example)
        )
        return self.soft_minimum(errors)


def validated(shared: tuple[Objective, Array], examples: Example) -> tuple[Array, Array]:
    """The loss of each problem, and its share of successful restarts (NaN with no truth)."""
    objective, offsets = shared
    solver = objective.coordinates.solver(offsets)

    def of_restart(example: Example, key: Array) -> tuple[Array, Array]:
        model, x = objective.run(solver, example, key)
        return objective.error(example, model, x), model.answer(x)

    def of_problem(example: Example) -> tuple[Array, Array]:
        errors, answers = jax.vmap(of_restart, (None, 0))(example, objective.keys(example))
        loss = objective.soft_minimum(errors)
        if example.truth is None:
            return loss, loss * jnp.nan
        hits = likeness(jnp, answers, example.truth[None], example.problem) > SUCCESS
        return loss, jnp.where(
            jnp.any(example.truth != 0), jnp.mean(hits.astype(loss.dtype)), jnp.nan
        )

    return jax.vmap(of_problem)(examples)


def backpropagated(shared: tuple[Objective, Array], examples: Example) -> tuple[Array, Array]:
    """Each problem's loss and gradient, with every restart's gradient clipped on its own.

    A restart that passes near a zero of the spectrum, or between two basins, has a huge gradient
    that says nothing about the others. Clipping the sum would keep its direction.
    """
    objective, offsets = shared

    def of_problem(example: Example) -> tuple[Array, Array]:
        def error(offsets: Array, key: Array) -> Array:
            solver = objective.coordinates.solver(offsets)
            return objective.error(example, *objective.run(solver, example, key))

        of_restarts = jax.vmap(jax.value_and_grad(error), (None, 0))
        errors, gradients = of_restarts(offsets, objective.keys(example))
        gradients = gradients.reshape(len(errors), -1)
        sizes = jnp.sqrt(jnp.sum(gradients**2, 1))
        usable = jnp.isfinite(sizes)
        limit = jnp.quantile(jnp.where(usable, sizes, 0), 0.5)
        loss, weights = jax.value_and_grad(objective.soft_minimum)(errors)
        weights *= jnp.minimum(1, limit / nonzero(sizes))
        total = jnp.sum(weights[:, None] * gradients, 0, where=usable[:, None])
        return loss, total.reshape(offsets.shape)

    return jax.vmap(of_problem)(examples)


def evolved(shared: tuple[Objective, Array], examples: Example) -> tuple[Array, Array]:
    """Each problem's loss, and an antithetic estimate of the Gaussian-smoothed gradient.

    It needs no derivative, so it is blind to chaos, and sees through hard thresholds.
    """
    objective, offsets = shared

    def of_problem(example: Example) -> tuple[Array, Array]:
        key = jax.random.fold_in(wrap_key(example.key), objective.restarts)
        direction = jax.random.normal(key, offsets.shape, offsets.dtype)
        pair = jnp.stack([offsets + _PERTURBATION * direction, offsets - _PERTURBATION * direction])
        ahead, behind = jax.vmap(objective.value, (0, None))(pair, example)
        return (ahead + behind) / 2, direction * (ahead - behind) / (2 * _PERTURBATION)

    return jax.vmap(of_problem)(examples)
