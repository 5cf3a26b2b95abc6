"""What `learn` trains on: anything that can start a run, step it and score it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxphase._learn.measures import LEAST_LIKENESS, Measure, error_of, success_of
from jaxphase._learn.smoothing import smoothed
from jaxphase._problem.data import samples_of
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import Shape
from jaxphase._util.pytree import Node, static
from jaxphase.solvers._base import Solver, solver_model

Loss = Callable[[Array, Problem, Array | None], Array]

# A wrong signal's error is about five times its residual: keep one temperature.
ERROR_PER_RESIDUAL = 5
# Errors well under this are all as good as none.
_NEGLIGIBLE_ERROR = 0.01


class Score(NamedTuple):
    """How a run stands."""

    loss: Array
    # How like the truth its answer is, up to 1.
    likeness: Array
    # What a user, who has no truth, would pick the best of several runs by. Lower is better.
    residual: Array
    # What is added to the loss at the end of the run only.
    finish: Array | float = 0.0
    # Whether it has recovered the signal. None leaves that to the likeness.
    success: Array | None = None

    @property
    def succeeded(self) -> Array:
        """From 0 to 1."""
        return self.likeness > LEAST_LIKENESS if self.success is None else self.success


class Lesson(Node):
    """One example to train on. A sampler may return a batch of them, stacked on a first axis."""

    # At how many points of a run it is scored.
    looks: ClassVar[int] = 1

    @property
    def batch(self) -> Shape:
        """The leading axes: `()` for a single example."""
        raise NotImplementedError

    @property
    def samples(self) -> int:
        """The size of one run's largest arrays, by which the work is divided."""
        raise NotImplementedError

    def start(self, solver: Solver, key: Array) -> tuple[Any, Any]:
        """What is fixed for a run, and its first state."""
        raise NotImplementedError

    def step(self, solver: Solver, fixed: Any, state: Any, k: Array) -> Any:
        """The state after step `k`."""
        return solver.step(fixed, state, k)

    def score(self, solver: Solver, fixed: Any, state: Any, k: Array) -> Score:
        """How the run stands after `k` steps."""
        raise NotImplementedError

    def has_truth(self) -> Array | bool:
        """Whether the likeness in its scores means anything."""
        return True


class Retrieval(Lesson):
    """A phase retrieval problem. Its `truth` is None or zeros where that is unknown."""

    problem: Problem
    truth: Any

    @property
    def batch(self) -> Shape:
        return self.problem.batch

    @property
    def samples(self) -> int:
        return samples_of(self.problem)

    def has_truth(self) -> Array | bool:
        return self.truth is not None and jnp.any(self.truth != 0)


class AsSolved(Retrieval):
    """A run as `solve` makes it: from a random start, to a truncated estimate."""

    loss: Loss | None = static()
    # Whether the true signals are only the untuned search's answers, where it has found any.
    labelled: bool = static()
    measure: Measure | None = static()

    def start(self, solver: Solver, key: Array) -> tuple[Model, Any]:
        model = solver_model(self.problem, solver)
        return model, solver.init(model, *model.random_start(key))

    def score(self, solver: Solver, fixed: Model, state: Any, k: Array) -> Score:
        box = fixed.truncate(solver.estimate(fixed, state, k))
        x, residual = fixed.answer(box), fixed.residual(fixed.lift(box))
        if self.truth is None:
            return Score(self._error(x, residual), jnp.zeros_like(residual), residual)
        success = success_of(self.measure, lax.stop_gradient(x), self.problem, self.truth)
        return Score(self._error(x, residual), success, residual, success=success)

    def _error(self, x: Array, residual: Array) -> Array:
        if self.loss is not None:
            value = jnp.asarray(self.loss(x, self.problem, self.truth))
            if value.shape != ():
                raise ValueError(f"loss returned shape {value.shape}; it must return a scalar.")
            return value.astype(residual.dtype)
        if self.truth is None or self.labelled:
            return residual
        return error_of(x, self.problem, self.truth) / ERROR_PER_RESIDUAL


class Unaided(AsSolved):
    """The same run, smoothed. It is scored by the digits of its error, so small entries count."""

    def start(self, solver: Solver, key: Array) -> tuple[Model, Any]:
        model = solver_model(self.problem, solver)
        return model, smoothed(solver).init(model, *model.random_start(key))

    def step(self, solver: Solver, fixed: Model, state: Any, k: Array) -> Any:
        return smoothed(solver).step(fixed, state, k)

    def score(self, solver: Solver, fixed: Model, state: Any, k: Array) -> Score:
        box = fixed.truncate(solver.estimate(fixed, state, k))
        error = error_of(fixed.answer(box), self.problem, self.truth)
        loss = jnp.log1p(error / _NEGLIGIBLE_ERROR) / ERROR_PER_RESIDUAL
        return Score(loss, 1 - error, fixed.residual(fixed.lift(box)))
