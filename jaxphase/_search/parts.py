"""The parts of a plan. The stages choose them, and the plan calls them."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._backend.dft import Transform
from jaxphase._problem.build import build_model
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._run.loop import draft_of
from jaxphase._util.arrays import namespace
from jaxphase._util.pytree import Node
from jaxphase._verdict.claims import STEP_BASE
from jaxphase.priors._base import needs_whole_grid
from jaxphase.solvers import Solver


class Lengths(Node):
    """Attempts grow longer, so that easy problems end early and hard ones waste little."""

    restarts: Any
    longest: Any
    shortest: Any
    # Attempts of each length before the length doubles.
    per_length: Any

    def of(self, attempts: ArrayLike) -> Any:
        """The number of steps of each of these attempts."""
        xp = namespace(attempts, self.longest)
        doublings = xp.minimum(attempts // self.per_length, 16)
        return xp.minimum(self.shortest << doublings, self.longest)

    def alike(self, attempts: ArrayLike) -> Any:
        """How many attempts, from each of these on, are as long as it is."""
        xp = namespace(attempts, self.longest)
        grows = (self.of(attempts) < self.longest) & (attempts // self.per_length < 16)
        return xp.where(grows, self.per_length - attempts % self.per_length, 2**31 - 1)


class Allowance(Node):
    """Where runs may end early, a problem gets attempts for as long as it has steps left."""

    steps: Any
    # The most that a refinement adds to a run.
    extra: Any

    def attempts(self, spent: Any, length: Any) -> Any:
        """How many more attempts of this length are sure to fit."""
        return (self.steps - spent[:, 0] * STEP_BASE - spent[:, 1]) // (length + self.extra + 1)


def equal_lengths(restarts: int, steps: int) -> Lengths:
    """Runs that all have one length."""
    return Lengths(*map(np.int32, (restarts, steps, steps, 2**31 - 1)))


class View(Node):
    """How the lanes see a problem."""

    # Whether attempts build on the best answer so far, and so cannot confirm it.
    follows_best: ClassVar[bool] = False

    def model(self, problem: Problem, solver: Solver, transform: Transform | None) -> Model:
        """The model that the lanes run on."""
        return build_model(problem, needs_whole_grid(solver), transform)

    def following(self, model: Model, best: Array, attempt: Array) -> Model:
        """The model of an attempt that builds on the answer `best`."""
        return model

    def suits(self, model: Model) -> Array:
        """Whether the lanes should run at all."""
        return jnp.asarray(True)


class Refinement(Node):
    """From an attempt's lanes to its answer. This one takes the closest fit as it is."""

    def draft(self, solver: Solver, model: Model, state: Any, k: Array) -> tuple[Any, Array]:
        """A lane's answer and its residual, which is inf if the lane is lost."""
        return draft_of(solver, model, state, k)

    def refined(
        self, problem: Problem, model: Model, x: Any, attempt: Array
    ) -> tuple[Model, Any, Array]:
        """The model of the answer, the answer from the best draft, and the steps that it took."""
        return model, x, jnp.int32(0)
