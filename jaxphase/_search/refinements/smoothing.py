"""Finish a piecewise-smooth image."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._search.parts import Refinement
from jaxphase._search.refinements.descent import Descent, noise_variance
from jaxphase._util.pytree import at_step
from jaxphase.priors import TotalVariation
from jaxphase.solvers import RRR
from jaxphase.solvers._smoothing import smoothed

# Lambda, over the noise that the data put on one sample.
_LAMBDA_PER_NOISE = 0.8
# What must be left of the squared misfit after each round of RRR, and after all of them.
_ROUND, _LEAST_FALL, _EXACT_FALL = 50, 0.8, 0.02


def strength(model: Model, prior: TotalVariation, variance: Array) -> Array:
    """The prior's lambda in the model's units, or one that suits this noise."""
    if prior.lam is None:
        return _LAMBDA_PER_NOISE * jnp.sqrt(variance / model.size)
    return at_step(prior.lam, 2**30, model.scale) / model.scale


class Smoothing(Refinement):
    """A descent on the misfit and the total variation within the support.

    Exact data need no prior, so unless there is noise, up to `exact_steps` of plain RRR follow.
    """

    steps: ArrayLike
    exact_steps: ArrayLike
    prior: TotalVariation

    def refined(
        self, problem: Problem, model: Model, x: Array, attempt: Array
    ) -> tuple[Model, Array, Array]:
        variance, steps = noise_variance(model, x), jnp.asarray(self.steps, jnp.int32)
        x = smoothed(model, x, strength(model, self.prior, variance), variance, steps)
        if self.prior.lam is not None:
            return model, x, steps
        is_noisy = model.noise is not None and variance == model.noise.typical_variance()
        x, more = _made_exact(model, x, jnp.where(is_noisy, 0, self.exact_steps))
        return model, x, steps + more


class Unsmoothing(Refinement):
    """Frees a smoothed image of the prior that found it: up to `steps` of RRR, and a descent."""

    steps: ArrayLike
    descent: Descent

    def refined(
        self, problem: Problem, model: Model, x: Array, attempt: Array
    ) -> tuple[Model, Array, Array]:
        x, steps = _made_exact(model, x, jnp.asarray(self.steps, jnp.int32))
        model, x, more = self.descent.refined(problem, model, x, attempt)
        return model, x, steps + more


def _made_exact(model: Model, x: Array, most: Array) -> tuple[Array, Array]:
    """RRR for as long as it gains. Its answer is kept if it gains more than fitting noise would."""
    solver, first = RRR(1.0), model.distance(model.lift(x))

    def one_round(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        before, k, _ = carry
        state = lax.fori_loop(0, _ROUND, lambda _, inner: solver.step(model, inner, k), before)
        return state, k + _ROUND, state.best_error < _LEAST_FALL * before.best_error

    state = solver.init(model, model.lift(x), jax.random.key(0))._replace(best_error=first)
    state, k, _ = lax.while_loop(
        lambda carry: carry[2] & (carry[1] + _ROUND <= most),
        one_round,
        (state, jnp.int32(0), jnp.asarray(True)),
    )
    return jnp.where(state.best_error < _EXACT_FALL * first, state.best, x), k
