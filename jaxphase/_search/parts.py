"""The parts of a plan. The recipes choose them, and the engine calls them."""

from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._backend.dft import Transform
from jaxphase._problem.build import build_model
from jaxphase._problem.model import Model, Signal
from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import namespace
from jaxphase._util.pytree import Node
from jaxphase.priors._base import needs_whole_grid
from jaxphase.solvers import Solver

# Step counts are held as two digits of this base, so that no 32-bit counter overflows.
STEP_BASE = 2**16
# A residual above this is no better than chance, however often runs agree on it.
CHANCE_RESIDUAL = 0.6
# The most relative error that the noise may allow in an answer that the data determine.
MOST_UNCERTAINTY = 0.15


class Claim(NamedTuple):
    """What a candidate needs from other attempts before it is believed."""

    # Whether it would be a solution if it were found again.
    plausible: Array
    # How many solutions to find, itself included, before the search ends.
    finds: Array
    # The relative distance within which another answer is the same one.
    reach: Array
    # Twice the negative log-probability, up to a constant, and by how much a rival's may exceed it.
    cost: Array
    margin: Array
    # False if other solutions must exist, even though none may be found.
    unique: Array
    # Whether it is an image, and not a few entries.
    dense: Array
    # Whether it is worth trying to write it as a convolution of sparser signals.
    may_factor: Array

    @property
    def apart(self) -> Any:
        """The distance from which another answer is a rival. Runs on an image scatter more."""
        return self.reach * (1 + 0.75 * self.dense.astype(self.reach.dtype))


class Candidate(NamedTuple):
    """The outcome of an attempt, or the best outcome for a problem so far."""

    x: Array
    residual: Array
    # The relative error that the noise allows; inf if nothing bounds it.
    uncertainty: Array
    # What candidates are ranked by: the residual, unless they differ in how free they were.
    score: Array
    status: Array
    claim: Claim
    # Whether the search for this problem should end here.
    final: Array
    spent: Array
    state: tuple[Array, ...]
    # If it was asked for: residuals along the way, and the step of each.
    history: tuple[Array, ...] = ()


class Ending(NamedTuple):
    """How an attempt's runs ended."""

    # The status that it keeps if nothing speaks for its answer.
    unsolved: Array
    # Whether no lane had a finite estimate.
    lost: Array
    # The residual of the best lane's own answer, before any refinement.
    drafted: Array
    # Those of each lane, and then those of the refinement.
    steps: Array


class Lengths(Node):
    """Attempts grow longer, so that easy problems end early and hard ones waste little."""

    restarts: Any
    longest: Any
    shortest: Any
    # Attempts of each length before the length doubles.
    per_length: Any

    def of(self, attempts: Any) -> Any:
        """The number of steps of each of these attempts."""
        xp = namespace(attempts, self.longest)
        doublings = xp.minimum(attempts // self.per_length, 16)
        return xp.minimum(self.shortest << doublings, self.longest)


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


def random_start(model: Model, index: Array, key: Array) -> tuple[Signal, Array]:
    """The start of restart `index`, and a key for its solver."""
    return model.random_start(key)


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
        estimate = solver.estimate(model, state, k)
        x = model.truncate(estimate, in_loop=False)
        residual = model.residual(model.lift(x))
        return x, jnp.where(jnp.isfinite(residual + jnp.abs(estimate).max()), residual, jnp.inf)

    def refined(
        self, problem: Problem, model: Model, x: Any, attempt: Array
    ) -> tuple[Model, Any, Array]:
        """The model of the answer, the answer from the best draft, and the steps that it took."""
        return model, x, jnp.int32(0)


class Judge(Node):
    """Scores an answer, and says whether it is a solution."""

    def candidate(self, problem: Problem, model: Model, x: Any, ending: Ending) -> Candidate:
        """Its `final` says that no other attempt is needed to believe it."""
        raise NotImplementedError

    def reviewed(self, xp: ModuleType, problems: Problem, found: Candidate, needed: Any) -> Claim:
        """The claims of a search's new best answers, after a look in NumPy or `jax.numpy`."""
        return found.claim


class Screen(Node):
    """Looks at a group of problems before and after their runs, in NumPy or `jax.numpy`."""

    def screened(self, xp: ModuleType, problems: Problem) -> tuple[Problem, Any]:
        """The problems to solve, and the entries that were set aside, if any."""
        raise NotImplementedError

    def outliers(self, xp: ModuleType, problems: Problem, suspect: Any, x: Any) -> Any:
        """Those of the entries that were set aside which the answers contradict."""
        raise NotImplementedError

    def rival(self, xp: ModuleType, problems: Problem, best: Candidate, needed: Any) -> Any:
        """For each answer that is `needed`, another that the data cannot tell from it; or zeros."""
        raise NotImplementedError
