"""The isotropic total variation."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._core.arrays import as_count, nonzero, power, root, times, wide_norm
from jaxphase._core.pytree import Schedule, schedule, static
from jaxphase.priors._base import Prior, Projection, as_signal, weight


class TotalVariation(Prior):
    """`g(x) = lam * sum(norm(grad x))`, with periodic forward differences.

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
        return weight(self._lam, x) * scale * jnp.sum(_lengths(_gradient(times(x, 1 / scale))))

    def prox_within(self, x: Array, step: ArrayLike, project: Projection | None) -> Array:
        scale = lax.stop_gradient(nonzero(wide_norm(x)))
        x, radius = times(x, 1 / scale), weight(self._lam, x, step) / scale

        def primal(dual: Array) -> Array:
            y = x + sum(dual[axis] - jnp.roll(dual[axis], 1, axis) for axis in range(x.ndim))
            return y if project is None else project(y)

        def ascend(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            dual, ahead = carry
            moved = ahead + _gradient(primal(ahead)) / (4 * x.ndim)
            lengths = _lengths(moved)
            moved = times(moved, jnp.where(lengths > radius, radius / nonzero(lengths), 1)[None])
            return (moved, moved + times(moved - dual, k / (k + 3))), None

        zero = jnp.zeros_like(_gradient(x))
        (dual, _), _ = lax.scan(
            ascend, (zero, zero), jnp.arange(self.iterations, dtype=scale.dtype)
        )
        return times(primal(dual), scale)


def _gradient(x: Array) -> Array:
    return jnp.stack([jnp.roll(x, -1, axis) - x for axis in range(x.ndim)])


def _lengths(vectors: Array) -> Array:
    return root(jnp.sum(power(vectors), 0))
