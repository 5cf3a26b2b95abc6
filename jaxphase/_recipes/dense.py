"""The searches for signals that are not sparse: a solver that escapes minima, then the finish."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._core.arrays import nonzero, norm, select, times
from jaxphase._engine.layout import slice_lanes
from jaxphase._model import Model, Signal, build_model
from jaxphase._problems.problem import Problem
from jaxphase._recipes import finish
from jaxphase._recipes.attempt import GrowingPlan, growing_counts
from jaxphase._recipes.spectral import spectral_start
from jaxphase.operators import Matrix
from jaxphase.priors import Prior, TotalVariation
from jaxphase.priors._base import needs_whole_grid
from jaxphase.solvers import HIO, RAAR, Chain, HalfSupport, Solver

_FINISHING_SHARE = 0.25
# Total variation's lambda, over the noise that the data put on one sample.
_VARIATION_PER_NOISE = 2.8


class DensePlan(GrowingPlan):
    """`prior` acts in the finish. A total variation with no lambda gets one from the noise."""

    finishing_rounds: ArrayLike = 0
    prior: Prior | None = None

    def start(self, model: Model, index: Array, key: Array) -> tuple[Signal, Array]:
        start, key = model.random_start(key)
        if model.transform.is_fourier:
            return start, key
        # A smooth wave, as in holography, is found from a plane one; noise would leave vortices.
        flat = model.constrain(jnp.ones_like(start.box))
        plane = model.lift(times(flat, 1 / nonzero(norm(flat))))
        start = select(index % 2 == 0, spectral_start(model, start), start)
        return select(index == 1, plane, start), key

    def refine(self, problem: Problem, model: Model, x: Array) -> tuple[Model, Array, Array]:
        return finished(problem, model, x, self.finishing_rounds, self.prior)

    def has_prior(self) -> bool:
        return self.prior is not None

    def score(self, model: Model, residual: Array, x: Array) -> Array:
        return penalised(model, residual, x, self.prior)


def finished(
    problem: Problem, model: Model, x: Array, rounds: ArrayLike, prior: Prior | None
) -> tuple[Model, Array, Array]:
    """The model that `prior` needs, the finished box in it, and the steps taken."""
    if needs_whole_grid(prior) and model.shape != problem.signal_shape:
        whole = build_model(problem, whole_grid=True)
        model, x = whole, whole.start(model.answer(x)).box
    if not isinstance(prior, TotalVariation):
        return model, *finish.finish(model, x, rounds, prior)
    # It gains most along directions in which the objective is all but flat, so it never stops.
    # The noise that only an estimate speaks of is in lambda, and need not soften the data too.
    weighted = _with_lambda(model, x, prior)
    steady = model if model.soft else model.replace(noise=None)
    return model, *finish.finish(steady, x, rounds, weighted, least_gain=finish.KEEP_GOING)


def penalised(model: Model, residual: Array, x: Array, prior: Prior | None) -> Array:
    """The residual, with the prior's penalty added in the same units."""
    if prior is None:
        return residual
    return jnp.sqrt(residual**2 + 2 * model.penalty(_with_lambda(model, x, prior), x, 2**30))


def _with_lambda(model: Model, x: Array, prior: Prior | None) -> Prior | None:
    if not isinstance(prior, TotalVariation) or prior.lam is not None:
        return prior
    # The misfit bounds the noise from above, and stands in for it where it is unknown.
    values = jnp.sum(model.weight) / len(model.weights)
    unknowns = jnp.sum((x != 0).astype(values.dtype)) * (1 if model.real else 2)
    variance = 2 * model.replace(soft=False).distance(model.lift(x))
    variance /= jnp.maximum(1 - unknowns / values, 0.3)
    if model.noise is not None:
        typical = model.noise.typical_variance()
        variance = jnp.where(typical > 1e-3 * variance, typical, variance)
    # A soft projection pulls about half as hard.
    lam = (
        _VARIATION_PER_NOISE
        * (0.6 if model.soft else 1)
        * jnp.sqrt(variance / model.size)
        * model.scale
    )
    # So small a lambda needs few iterations of the prox.
    return prior.replace(lam=lam, iterations=min(prior.iterations, 8))


def dense_plan(
    problem: Problem,
    budget: int,
    restarts: int | None,
    solver: Solver,
    lengths: tuple[int, int],
    prior: Prior | None = None,
    most_lanes: int = 1,
    kind: type[DensePlan] = DensePlan,
    **shared: Any,
) -> DensePlan:
    """Runs of `solver` that double in length, and a finish, within `budget` steps in all."""
    room = max(slice_lanes(problem), 4 * isinstance(problem.operator, Matrix))
    lanes = min(most_lanes, room, restarts or most_lanes, max(1, budget // (2 * lengths[0] + 1)))
    rounds = min(20, int(_FINISHING_SHARE * budget) // finish.STEPS_PER_ROUND)
    return kind(
        solver=solver,
        finishing_rounds=np.int32(rounds),
        prior=prior,
        **growing_counts(budget, lanes, lengths, 2, rounds * finish.STEPS_PER_ROUND, restarts),
        **shared,
    )


def image_solver(steps: int, prior: Prior | None = None) -> Chain:
    """HIO, an escape from the twin image, HIO again, and RAAR."""
    hio = HIO(prior=prior)
    stages = [(hio, 0.15), (HalfSupport(hio), 0.015), (hio, 0.45), (RAAR(prior=prior), 0.385)]
    return Chain([own for own, _ in stages], [max(1, int(steps * share)) for _, share in stages])
