"""Take a dense answer to the bottom of its basin."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._backend import blocks
from jaxphase._problem.build import build_model
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._search.parts import Refinement
from jaxphase._util.pytree import static
from jaxphase._verdict.fit import ROUNDING
from jaxphase.priors import L0, Prior, TotalVariation
from jaxphase.priors._base import needs_whole_grid
from jaxphase.solvers import FISTAPH

STEPS_PER_ROUND = 20
_LEAST_GAIN = 0.004
# As `least_gain`: go on unless the objective doubles.
_KEEP_GOING = -1.0
# The truth itself has a deviance of about 1 a reading.
_NEAR_NOISE = 2.0
# Total variation's lambda, over the noise that the data put on one sample.
_VARIATION_PER_NOISE = 2.8


class Descent(Refinement):
    """For dense signals. A total variation with no lambda gets one from the noise."""

    rounds: ArrayLike
    prior: Prior | None = None
    # If given, every round must lower the objective by this share, the first one too.
    least_gain: float | None = static(None)
    # Whether an answer that is within the noise stays as it is. A solver that has learned what
    # signals look like gains by not fitting the noise, and a descent would undo that.
    spares_fits: bool = static(False)

    def refined(
        self, problem: Problem, model: Model, x: Array, attempt: Array
    ) -> tuple[Model, Array, Array]:
        if needs_whole_grid(self.prior) and model.shape != problem.signal_shape:
            whole = build_model(problem, whole_grid=True)
            model, x = whole, whole.start(model.answer(x)).box
        if not isinstance(self.prior, TotalVariation):
            rounds = self.rounds
            if self.spares_fits and model.noise is not None:
                rounds = jnp.where(_is_near_noise(model, x), 0, rounds)
            return model, *descend(model, x, rounds, self.prior, self.least_gain)
        # It gains most along directions in which the objective is all but flat, so it never stops.
        # The noise that only an estimate speaks of is in lambda, and need not soften the data too.
        weighted = with_lambda(model, x, self.prior)
        steady = model if model.soft else model.replace(noise=None)
        return model, *descend(steady, x, self.rounds, weighted, _KEEP_GOING)


def _is_near_noise(model: Model, x: Array) -> Array:
    assert model.noise is not None
    deviance = jnp.sum(model.weight * model.noise.deviance(model.lift(x).spectrum.power))
    return deviance < _NEAR_NOISE * jnp.sum(model.weight)


def descend(
    model: Model,
    x: Array,
    rounds: ArrayLike,
    prior: Prior | None = None,
    least_gain: float | None = None,
) -> tuple[Array, Array]:
    """FISTAPH under the noise model; returns the box and the steps taken.

    It ends after a round that lowers the objective by less than the share `least_gain`. The first
    round is held to that only if the share is given.
    """
    model = model.replace(soft=model.noise is not None)
    prior = L0() if prior is None and model.sparsity else prior
    least = least_gain or (_LEAST_GAIN if prior is None else _LEAST_GAIN / 8)
    solver = FISTAPH(prior, adaptive_restart=True)
    exact = min(ROUNDING / 10, 8 * float(jnp.finfo(model.scale.dtype).eps)) ** 2 / 2
    exact = exact if prior is None or isinstance(prior, L0) else -jnp.inf

    def one_round(carry: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        state, k, before, _ = carry
        state = lax.fori_loop(
            0, STEPS_PER_ROUND, lambda i, inner: solver.step(model, inner, k + jnp.int32(i)), state
        )
        k += STEPS_PER_ROUND
        after = solver.objective(model, state, k)
        return state, k, after, (after < (1 - least) * before) & (after > exact)

    state = solver.init(model, model.lift(x), jax.random.key(0))
    first = jnp.full_like(model.scale, jnp.inf)
    if least_gain is not None and least_gain > 0:
        first = solver.objective(model, state, jnp.int32(0))
    state, k, _, _ = blocks.while_loop(
        lambda carry: carry[3] & (carry[1] < jnp.asarray(rounds, jnp.int32) * STEPS_PER_ROUND),
        one_round,
        (state, jnp.int32(0), first, jnp.asarray(True)),
        STEPS_PER_ROUND,
    )
    return model.truncate(jnp.where(k > 0, solver.estimate(model, state, k), x), in_loop=False), k


def with_lambda(model: Model, x: Array, prior: Prior | None) -> Prior | None:
    """The prior, with a lambda that suits the noise if it is a total variation that has none."""
    if not isinstance(prior, TotalVariation) or prior.lam is not None:
        return prior
    # A soft projection pulls about half as hard.
    per_noise = _VARIATION_PER_NOISE * (0.6 if model.soft else 1)
    lam = per_noise * jnp.sqrt(noise_variance(model, x) / model.size) * model.scale
    # So small a lambda needs few iterations of the prox.
    return prior.replace(lam=lam, iterations=min(prior.iterations, 8))


def noise_variance(model: Model, x: Array) -> Array:
    """That of a typical amplitude. The misfit of `x` stands in for it where it is unknown."""
    values = jnp.sum(model.weight) / len(model.weights)
    unknowns = jnp.sum((x != 0).astype(values.dtype)) * (1 if model.real else 2)
    variance = 2 * model.replace(soft=False).distance(model.lift(x))
    variance /= jnp.maximum(1 - unknowns / values, 0.3)
    if model.noise is None:
        return variance
    typical = model.noise.typical_variance()
    return jnp.where(typical > 1e-3 * variance, typical, variance)
