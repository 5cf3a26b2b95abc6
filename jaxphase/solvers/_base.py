"""The interface of a solver."""

import copy
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxphase._backend.dft import Transform
from jaxphase._problem.build import build_model
from jaxphase._problem.model import Model, Signal
from jaxphase._problem.problem import Problem
from jaxphase._util.arrays import norm
from jaxphase._util.pytree import Node, added_later
from jaxphase.priors import Prior
from jaxphase.priors._base import needs_whole_grid


class Method(Node):
    """Hyperparameters that `learn` can train: those of a `Solver`, or of a scan's iteration."""

    _: KW_ONLY
    trained_steps: int | None = added_later(static=True)

    # The powers of the signal's unit in which `objective` and `progress` are measured.
    objective_degree: ClassVar[int] = 2
    progress_degree: ClassVar[int] = 1
    # Whether its steps beyond the trained length descend.
    descends_later: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        prior = getattr(self, "prior", None)
        if prior is not None and not isinstance(prior, Prior):
            raise TypeError(
                f"{type(self).__name__}'s prior must be a prior or None, not {prior!r}; "
                "pass one such as jaxphase.priors.L1(0.2), or wrap a prox in priors.Custom."
            )

    def planned_steps(self) -> int | None:
        """The length of a run, for a solver that has one of its own."""
        return self.trained_steps

    def with_length(self, steps: int | None) -> Self:
        """The same solver with other `trained_steps`. No constructor runs, so any class has it."""
        copied = copy.copy(self)
        vars(copied)["trained_steps"] = steps
        return copied

    def with_schedules(self, steps: int) -> Self:
        """The same solver, with implicit schedules written out so that they can be trained."""
        return self


class Solver(Method):
    """One algorithm, for one start of one problem. The loops, restarts and batches are shared.

    A subclass declares its hyperparameters as fields and defines `init`, `step` and `estimate`.
    The state is any pytree of arrays, and `k` counts the steps already taken.

    Attributes:
        trained_steps: the length of run that `learn` made the schedules for, or None. It is the
            default length in `solve` and `unroll`.
            A longer run is safe: `FISTAPH` goes on with a calm momentum, and `solve` ends the runs
            of a solver that would not descend.
    """

    def init(self, model: Model, start: Signal, key: Array) -> Any:
        """The state before the first step."""
        raise NotImplementedError(f"{type(self).__name__} must define init(model, start, key).")

    def step(self, model: Model, state: Any, k: Array) -> Any:
        """The state after step `k`."""
        raise NotImplementedError(f"{type(self).__name__} must define step(model, state, k).")

    def estimate(self, model: Model, state: Any, k: Array) -> Array:
        """The answer, in the box, after `k` steps."""
        raise NotImplementedError(f"{type(self).__name__} must define estimate(model, state, k).")

    def objective(self, model: Model, state: Any, k: Array) -> Array:
        """What the solver minimises, after `k` steps: by default `F` of the estimate."""
        x = self.estimate(model, state, k)
        return model.misfit(model.lift(x)) + model.penalty(getattr(self, "prior", None), x, k)

    def progress(self, model: Model, before: Any, after: Any, k: Array) -> Array:
        """A run stops when this falls below `tol`: by default, the estimate's move in step `k`."""
        return norm(self.estimate(model, after, k + 1) - self.estimate(model, before, k))

    def fixed_point_map(self, model: Model, x: Array, k: Array) -> Array:
        """A map that leaves a converged estimate in place. It gives `solve` a gradient."""
        raise TypeError(no_gradient(f"{type(self).__name__}, which converges to no fixed point"))

    def forget(self, state: Any) -> Any:
        """The state without records, such as a best error, that a new support makes stale."""
        return state

    def is_entrywise(self) -> bool:
        """Whether a step is only transforms and work on entries in any order, with no loop."""
        return False


class Dynamics(Solver):
    """A solver with the same step throughout, which roams until it falls into a solution.

    It is trained on short runs and judged on long ones. Its state is a named tuple, with the
    iterate as the `Signal` called `y`.
    """

    # Whether its `progress` says that it has fallen into one.
    locks_on: ClassVar[bool] = False

    def can_be_exact(self) -> bool:
        """Whether a run can settle on the signal itself, and not only near it."""
        return True

    def precomputed(self, model: Model) -> Any:
        """What is fixed for a run. The steps find it in `model.precomputed`, or else None."""
        return None

    def output(self, model: Model, state: Any, k: Array) -> Array:
        """What training scores: the last step's own signal, with nothing that hides its unrest."""
        return self.estimate(model, state, k)


def prepared(model: Model, solver: Solver) -> Model:
    """The model, with what this solver need compute only once."""
    if not isinstance(solver, Dynamics):
        return model
    return model.replace(precomputed=solver.precomputed(model))


def solver_model(problem: Problem, solver: Solver, transform: Transform | None = None) -> Model:
    """The model that this solver runs on, prepared."""
    return prepared(build_model(problem, needs_whole_grid(solver), transform), solver)


class Wrapper(Solver):
    """A solver that runs another on a changed model."""

    solver: Solver

    def __post_init__(self) -> None:
        super().__post_init__()
        require_solver(self.solver)

    def progress(self, model: Model, before: Any, after: Any, k: Array) -> Array:
        return never(model)

    def planned_steps(self) -> int | None:
        return self.trained_steps or self.solver.planned_steps()

    def with_schedules(self, steps: int) -> Self:
        return self.replace(solver=self.solver.with_schedules(steps))


def no_gradient(method: str) -> str:
    """Why `solve` cannot be differentiated, and what can."""
    return (
        f"solve has no gradient with {method}. Differentiate jaxphase.unroll, or refine the answer "
        "with solve(problem, solver, x0=jax.lax.stop_gradient(x)) and Fienup, FISTAPH or "
        "WirtingerFlow, whose fixed point has one."
    )


def never(model: Model) -> Array:
    """The `progress` of a run that must not stop."""
    return jnp.full_like(model.scale, jnp.inf)


def require_fourier(solver: Solver, model: Model) -> None:
    """Raise unless the model's operator is the DFT."""
    if not model.transform.is_fourier:
        raise ValueError(
            f"{type(solver).__name__} works only with the Fourier operator, whose shifts it relies "
            "on; use solve(problem) with no solver, FISTAPH or RRR."
        )


def require_solver(value: object, kind: type[Method] = Solver) -> None:
    """Raise unless `value` is a solver of this kind."""
    if isinstance(value, Method) and not isinstance(value, kind):
        raise TypeError(f"a {type(value).__name__} solves scans; pass it to jaxphase.ptycho.solve.")
    if not isinstance(value, kind):
        raise TypeError(
            f"solver must be a solver instance, not {value!r}; pass one such as "
            "jaxphase.FISTAPH(jaxphase.priors.L1(0.2))."
        )
