"""The isotropic total variation."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._util import variation
from jaxphase._util.arrays import as_count, nonzero, times, wide_norm
from jaxphase._util.pytree import Schedule, schedule, static
from jaxphase._util.variation import Field
from jaxphase.priors._base import Prior, Projection, as_signal, weight


class TotalVariation(Prior):
    """`g(x) = lam * sum(norm(grad x))`, with periodic forward differences. `x` may be complex.

    The prox has no closed form. It is approached by `iterations` steps of Beck and Teboulle's
    fast gradient projection on the dual, which takes the problem's support and sign into account.
    With no `lam`, pass it to `solve` as `prior=`, which chooses lambda from the noise.
    """

    lam: Schedule | None = schedule(None, nonnegative=True)
    iterations: int = static(20)

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count("TotalVariation's iterations", self.iterations)

    @property
    def _lam(self) -> Schedule:
        if self.lam is None:
            raise ValueError(
                "TotalVariation() has no lambda; give it one, or use solve(problem, prior=...)."
            )
        return self.lam

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        return self.prox_within(as_signal(x), step, None)

    def penalty(self, x: Array) -> Array:
        x = as_signal(x)
        scale = lax.stop_gradient(nonzero(wide_norm(x)))
        return weight(self._lam, x) * scale * variation.total(times(x, 1 / scale), None)

    def prox_within(self, x: Array, step: ArrayLike, project: Projection | None) -> Array:
        scale = lax.stop_gradient(nonzero(wide_norm(x)))
        x, radius = times(x, 1 / scale), weight(self._lam, x, step) / scale

        def primal(dual: Field) -> Array:
            y = x + variation.divergence(dual)
            # Bounds are in the signal's units.
            return y if project is None else times(project(times(y, scale)), 1 / scale)

        def ascend(carry: tuple[Field, Field], k: Array) -> tuple[tuple[Field, Field], None]:
            dual, ahead = carry
            moved = variation.ascended(ahead, primal(ahead), 1 / (4 * x.ndim), radius, None)
            pairs = zip(moved, dual, strict=True)
            return (moved, tuple(new + times(new - old, k / (k + 3)) for new, old in pairs)), None

        zero = (jnp.zeros_like(x),) * x.ndim
        (dual, _), _ = lax.scan(
            ascend, (zero, zero), jnp.arange(self.iterations, dtype=scale.dtype)
        )
        return times(primal(dual), scale)
