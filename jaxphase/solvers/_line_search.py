"""Backtracking on a step size."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def halve_while(too_long: Callable[[Array], Array], first: Array) -> Array:
    """The first of `first`, `first / 2`, ... that is not `too_long`."""

    # The test is carried: in a mapped loop's condition it could round two ways and never end.
    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t = carry[0] / 2
        return t, too_long(t)

    return lax.while_loop(lambda carry: carry[1], halve, (2 * first, jnp.asarray(True)))[0]
