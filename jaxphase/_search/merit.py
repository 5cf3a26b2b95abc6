"""What the attempts of a search are ranked by."""

import jax.numpy as jnp
from jax import Array

from jaxphase._problem.model import Model
from jaxphase._search.refinements.descent import noise_variance, with_lambda
from jaxphase._search.refinements.smoothing import strength
from jaxphase._util.arrays import count
from jaxphase._util.pytree import static
from jaxphase._verdict.judge import Ranking
from jaxphase.priors import Prior, TotalVariation
from jaxphase.solvers._smoothing import total_variation


class Merit(Ranking):
    """The residual, with the prior's penalty added in the same units."""

    prior: Prior | None = None
    counts_area: bool = static(False)
    handicap: float = static(1.0)

    def of(self, model: Model, residual: Array, x: Array) -> Array:
        if self.prior is not None:
            penalty = model.penalty(with_lambda(model, x, self.prior), x, 2**30)
            residual = jnp.sqrt(residual**2 + 2 * penalty)
        return self.handicap * (by_area(residual, x) if self.counts_area else residual)


class SmoothMerit(Merit):
    """What `Smoothing` lowers."""

    def of(self, model: Model, residual: Array, x: Array) -> Array:
        assert isinstance(self.prior, TotalVariation)
        lam = strength(model, self.prior, noise_variance(model, x))
        return jnp.sqrt(2 * model.distance(model.lift(x)) + 2 * lam * total_variation(model, x))


def by_area(residual: Array, x: Array) -> Array:
    """A larger support fits anything better, so the area counts against an answer."""
    return residual * jnp.sqrt(jnp.maximum(count(x != 0, residual.dtype), 1) / x.size)
