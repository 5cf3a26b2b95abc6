"""Products in full precision, and solves that are safe on several threads at once."""

import jax
import jax.numpy as jnp
from jax import Array, lax


# JAX spreads a batch of factorisations over XLA's threads, and waits for them on one of those.
# With a call in flight on every core, none is left to do the work, and the process hangs.
@jax.custom_batching.sequential_vmap
def _by_cholesky(matrix: Array, target: Array) -> Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), target)


def solve_definite(matrix: Array, target: Array) -> Array:
    """`inv(matrix) @ target`, for a Hermitian positive definite matrix."""
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: jnp.matmul(matrix, x, precision=lax.Precision.HIGHEST),
        target,
        lambda _, y: _by_cholesky(fixed, y),
        lambda _, y: _by_cholesky(fixed.conj(), y),
    )


def contract(weights: Array, features: Array) -> Array:
    """Sum over the last axis of `weights` and the first of `features`, never in TF32."""
    return jnp.tensordot(weights, features, 1, precision=lax.Precision.HIGHEST)
