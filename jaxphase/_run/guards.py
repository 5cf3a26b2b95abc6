"""Derivatives that would be wrong raise an error, under `jit` too, and in either mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._util.arrays import is_key


def unless(is_wrong: Array, message: str, value: Array) -> Array:
    """`value`; or if `is_wrong`, an error with this message once the program runs."""

    def check(flags: np.ndarray) -> np.ndarray:
        if np.any(flags):
            raise FloatingPointError(message)
        return flags

    like = jax.ShapeDtypeStruct((), bool)
    # Its result is used, or the compiler would drop the call.
    failed = jax.pure_callback(check, like, is_wrong, vmap_method="broadcast_all")
    return jnp.where(failed, jnp.nan, value)


def with_checked_derivative(
    tree: Any, is_wrong: Callable[[Any, Array], Array], about: Any, message: str
) -> Any:
    """The tree as it is. A derivative `d` of it is refused if `is_wrong(about, d)`."""

    @jax.custom_jvp
    def same(leaf: Array, about: Any) -> Array:
        return leaf

    @same.defjvp
    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        def checked(_: object, change: Array) -> Array:
            return unless(is_wrong(primals[1], change), message, change)

        # Solving with the identity is the one way to run code of our own in both directions.
        return primals[0], lax.custom_linear_solve(lambda x: x, tangents[0], checked, checked)

    def is_real(leaf: object) -> bool:
        return not is_key(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)

    return jax.tree.map(lambda leaf: same(leaf, about) if is_real(leaf) else leaf, tree)
