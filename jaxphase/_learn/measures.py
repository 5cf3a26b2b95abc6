"""What counts as a success, when a solver is validated or compared."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxphase._problem.problem import Problem
from jaxphase._problem.similarity import likeness
from jaxphase.metrics import recovered, relative_error

Measure = Callable[[Array, Problem, Array], Any]

# An answer this well correlated with a dense signal has recovered it.
LEAST_LIKENESS = 0.96


def is_recovered(x: Array, problem: Problem, truth: Array) -> Array:
    """Whether one answer has recovered its signal: the default `measure` of `learn` and `compare`.

    Where the truth has just as many nonzeros as the problem's `sparsity`, it is the paper's
    `metrics.recovered`. Otherwise the two must correlate to 0.96, and pictures about their means.
    """
    x, truth = jnp.asarray(x), jnp.asarray(truth)
    is_alike = likeness(jnp, x[None], truth[None], problem)[0] > LEAST_LIKENESS
    if problem.sparsity is None:
        return is_alike
    most = problem.sparsity if problem.bound is None else problem.bound
    is_exact = recovered(x, truth, ndim=problem.ndim, operator=problem.operator)
    return jnp.where(jnp.count_nonzero(truth).astype(jnp.int32) == most, is_exact, is_alike)


def error_of(x: Array, problem: Problem, truth: Array) -> Array:
    """The relative error of one answer."""
    return relative_error(x, truth, ndim=problem.ndim, operator=problem.operator)


def success_of(measure: Measure | None, x: Array, problem: Problem, truth: Array) -> Array:
    """What the measure says of one answer, as a number."""
    value = jnp.asarray((measure or is_recovered)(x, problem, truth))
    if value.shape != ():
        raise ValueError(
            f"measure returned shape {value.shape}; it must return one flag or number."
        )
    return value.astype(problem.amplitude.dtype)


def successes(measure: Measure | None, x: Array, problems: Problem, truth: Array) -> Array:
    """The same for a flat batch."""
    return jax.vmap(lambda *one: success_of(measure, *one))(x, problems, truth)
