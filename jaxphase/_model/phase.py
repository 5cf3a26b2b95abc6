"""The phase of a coefficient, with a value and a derivative at zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_jvp
def phase_of(re: Array, im: Array, zero_re: Array, zero_im: Array) -> tuple[Array, Array]:
    """The cosine and sine of each coefficient's phase; for zero, the given ones."""
    # A nudge too small to move any other coefficient gives zero its phase, with no branch.
    info = jnp.finfo(re.dtype)
    nudge = float(info.tiny) ** 0.5 / float(info.eps) ** 0.25
    re, im = re + zero_re * nudge, im + zero_im * nudge
    shrink = lax.rsqrt(re * re + im * im)
    return re * shrink, im * shrink


@phase_of.defjvp
def _phase_jvp(primals: Any, tangents: Any) -> Any:
    # The phase of a coefficient within rounding of zero is arbitrary: it passes no gradient.
    re, im = primals[:2]
    cos, sin = phase_of(*primals)
    size = re * re + im * im
    present = size > (8 * jnp.finfo(size.dtype).eps) ** 2
    shrink = jnp.where(present, lax.rsqrt(jnp.where(present, size, 1)), 0)
    turn = (cos * tangents[1] - sin * tangents[0]) * shrink
    return (cos, sin), (-sin * turn, cos * turn)
