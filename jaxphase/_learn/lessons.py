"""What `learn` trains on: anything that can start a run, step it and score it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxphase._problem.data import samples_of
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._problem.similarity import likeness
from jaxphase._util.arrays import Shape
from jaxphase._util.pytree import Node, static
from jaxphase.metrics import relative_error
from jaxphase.solvers._base import Solver, solver_model

Loss = Callable[[Array, Problem, Array | None], Array]

# A truncated estimate this well correlated with the truth has recovered it.
_SUCCESS = 0.96


class Score(NamedTuple):
    """How a run stands."""

    loss: Array
    # How like the truth its answer is, up to 1.
    likeness: Array
    # What a user, who has no truth, would pick the best of several runs by. Lower is better.
    residual: Array
    # What is added to the loss at the end of the run only.
    finish: Array | float = 0.0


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

    def least_success(self, solver: Solver) -> float:
        """The likeness from which a run has succeeded."""
        return _SUCCESS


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

    def start(self, solver: Solver, key: Array) -> tuple[Model, Any]:
        model = solver_model(self.problem, solver)
        return model, solver.init(model, *model.random_start(key))

    def score(self, solver: Solver, fixed: Model, state: Any, k: Array) -> Score:
        box = fixed.truncate(solver.estimate(fixed, state, k))
        x, residual = fixed.answer(box), fixed.residual(fixed.lift(box))
        like = jnp.zeros_like(residual)
        if self.truth is not None:
            like = likeness(jnp, x[None], self.truth[None], self.problem)[0]
        return Score(self._error(x, residual), like, residual)

    def _error(self, x: Array, residual: Array) -> Array:
        if self.loss is not None:
            value = jnp.asarray(self.loss(x, self.problem, self.truth))
            if value.shape != ():
                raise ValueError(f"loss returned shape {value.shape}; it must return a scalar.")
            return value.astype(residual.dtype)
        if self.truth is None or self.labelled:
            return residual
        # A wrong signal's error is about five times its residual: keep one temperature.
        return relative_error(x, self.truth, operator=self.problem.operator) / 5
