"""The isotropic total variation, and steps towards its prox.

`links` says, for each axis, which samples are compared with their next one. With None all are, and
the last with the first.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxphase._util.arrays import Shape, power, root, times

# One array for each axis.
Field = tuple[Array, ...]


def links_within(shape: Shape, mask: Array | None) -> Field:
    """The links that cross neither the edge of a box of this shape nor that of its mask."""
    links = []
    for axis, n in enumerate(shape):
        inside = lax.broadcasted_iota(jnp.int32, shape, axis) < n - 1
        links.append(inside if mask is None else inside & mask & jnp.roll(mask, -1, axis))
    return tuple(links)


def differences(x: Array, links: Field | None) -> Field:
    """The forward differences of `x`."""
    jumps = tuple(jnp.roll(x, -1, axis) - x for axis in range(x.ndim))
    if links is None:
        return jumps
    return tuple(jnp.where(link, jump, 0) for link, jump in zip(links, jumps, strict=True))


def divergence(field: Field) -> Array:
    """The negative of the adjoint of `differences`."""
    first, *rest = (part - jnp.roll(part, 1, axis) for axis, part in enumerate(field))
    return sum(rest, first)


def total(x: Array, links: Field | None) -> Array:
    """The sum of the lengths of the differences."""
    return jnp.sum(root(sum(map(power, differences(x, links)), jnp.zeros_like(x.real))))


def ascended(
    dual: Field, x: Array, rate: Array | float, radius: Array | float, links: Field | None
) -> Field:
    """The dual variable after a step along the differences of `x`, cut back to length `radius`."""
    pairs = zip(dual, differences(x, links), strict=True)
    moved = [part + times(slope, rate) for part, slope in pairs]
    squares = sum(map(power, moved), jnp.zeros_like(x.real))
    is_long = squares > radius * radius
    shrink = jnp.where(is_long, radius * lax.rsqrt(jnp.where(is_long, squares, 1)), 1)
    return tuple(times(part, shrink) for part in moved)
