"""The functions in the paper's analysis, for checking and plotting a run.

Arguments are shaped like the signal and in the user's units, and values are those of the paper's
definitions. `g` is the prior, at step 0 of its schedules, plus the problem's support and sign.
A batch of problems takes a batch of signals.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._problem.build import build_model
from jaxphase._problem.data import flatten_batch, signal_dtype
from jaxphase._problem.model import Model, Signal
from jaxphase._problem.problem import Problem, require_problem
from jaxphase._util.arrays import norm, power, times
from jaxphase.operators import STFT
from jaxphase.priors import Prior
from jaxphase.priors._base import needs_whole_grid

__all__ = [
    "envelope",
    "envelope_gradient",
    "gradient_mapping",
    "majorizer",
    "objective",
    "project",
    "residual",
]


def project(problem: Problem, x: ArrayLike) -> Array:
    """`P(x)`: the nearest complex signal whose Fourier magnitudes are the measured ones."""
    return _evaluate(_project, problem, None, x)


def residual(problem: Problem, x: ArrayLike) -> Array:
    """`norm(abs(F x) - c) / norm(c)` over the measured entries."""
    return _evaluate(_residual, problem, None, x)


def objective(problem: Problem, x: ArrayLike, prior: Prior | None = None) -> Array:
    """`F(x) = norm(abs(F x) - c)^2 / (2 n) + g(x)`, which is inf where `x` breaks a constraint."""
    return _evaluate(_objective, problem, prior, x)


def majorizer(problem: Problem, x: ArrayLike, y: Any, prior: Prior | None = None) -> Array:
    """`h(x, y) = norm(y - P(x))^2 / 2 + g(y)`: at least `F(y)`, and equal to it at `y = x`."""
    return _evaluate(_majorizer, problem, prior, x, y)


def envelope(problem: Problem, z: ArrayLike, prior: Prior | None = None) -> Array:
    """The paper's `H(Re z, Im z) = min over x of norm(x - z)^2 / 2 + g(x)`."""
    return _evaluate(_envelope, problem, prior, z)


def envelope_gradient(problem: Problem, z: ArrayLike, prior: Prior | None = None) -> Array:
    """The gradient of `H` as one complex array, `z - prox(Re z)`."""
    return _evaluate(_envelope_gradient, problem, prior, z)


def gradient_mapping(problem: Problem, z: ArrayLike, prior: Prior | None = None) -> Array:
    """`z - P(z - grad H(z))`, which vanishes at the fixed points of Fienup's iteration."""
    return _evaluate(_gradient_mapping, problem, prior, z)


def _evaluate(
    function: Callable[..., Array], problem: Problem, prior: Prior | None, *signals: Any
) -> Array:
    require_problem(problem)
    for signal in signals:
        if jnp.asarray(signal).shape != problem.batch + problem.signal_shape:
            raise ValueError(
                f"the signal has shape {jnp.asarray(signal).shape}; pass one shaped like the "
                f"answer, {problem.batch + problem.signal_shape}, and use jax.vmap for several."
            )
    return _mapped(function, problem, prior, tuple(map(jnp.asarray, signals)))


@functools.partial(jax.jit, static_argnums=0)
def _mapped(
    function: Callable[..., Array], problem: Problem, prior: Prior | None, signals: Any
) -> Array:
    dtype = signal_dtype(problem.replace(real=False))
    flat = [signal.astype(dtype).reshape(-1, *problem.signal_shape) for signal in signals]
    values = jax.vmap(lambda one, *signals: function(one, prior, *signals))(
        flatten_batch(problem), *flat
    )
    return values.reshape(problem.batch + values.shape[1:])


def _complex_model(problem: Problem) -> Model:
    """The model with no constraint on the signal, unless its operator is only for real ones."""
    free = problem.replace(
        real=isinstance(problem.operator, STFT), mask=None, box=problem.signal_shape
    )
    return build_model(free, whole_grid=True)


def _lifted(model: Model, x: Array) -> Signal:
    return model.start(x.real if model.real else x)


def _project(problem: Problem, _: None, x: Array) -> Array:
    model = _complex_model(problem)
    return model.answer(model.project(_lifted(model, x)).box).astype(x.dtype)


def _residual(problem: Problem, _: None, x: Array) -> Array:
    model = _complex_model(problem)
    return model.residual(_lifted(model, x))


def _prox(
    problem: Problem, prior: Prior | None, z: Array, step: float = 1.0
) -> tuple[Array, Array]:
    """The prox at `z`, and the finite part of `g` there."""
    model = build_model(problem, needs_whole_grid(prior))
    x = model.prox(prior, model.start(z.real if problem.real else z).box, 0, step)
    return model.answer(x).astype(z.dtype), model.penalty(prior, x, 0) * model.scale * model.scale


def _prior_value(problem: Problem, prior: Prior | None, x: Array) -> Array:
    # With a step of 0 the prox is the projection onto the constraints.
    feasible, value = _prox(problem, prior, x, 0.0)
    unit = 1 / lax.stop_gradient(_complex_model(problem).scale)
    slack = 100 * jnp.finfo(unit.dtype).eps * (1 + norm(times(x, unit)))
    return jnp.where(norm(times(x - feasible, unit)) > slack, jnp.inf, value)


def _objective(problem: Problem, prior: Prior | None, x: Array) -> Array:
    model = _complex_model(problem)
    misfit = model.misfit(_lifted(model, x)) * model.scale * model.scale
    return misfit + _prior_value(problem, prior, x)


def _majorizer(problem: Problem, prior: Prior | None, x: Array, y: Array) -> Array:
    return jnp.sum(power(y - _project(problem, None, x))) / 2 + _prior_value(problem, prior, y)


def _envelope(problem: Problem, prior: Prior | None, z: Array) -> Array:
    x, value = _prox(problem, prior, z)
    return jnp.sum(power(x - z)) / 2 + value


def _envelope_gradient(problem: Problem, prior: Prior | None, z: Array) -> Array:
    return z - _prox(problem, prior, z)[0]


def _gradient_mapping(problem: Problem, prior: Prior | None, z: Array) -> Array:
    return z - _project(problem, None, _prox(problem, prior, z)[0])
