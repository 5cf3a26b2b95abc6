"""Coded diffraction."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxphase._core.arrays import Shape, as_complex, power
from jaxphase.operators._base import Operator, as_inexact, checked_array, lenient


class Masks(Operator):
    """`fftn(masks[l] * x)` for each mask, stacked on a first axis.

    >>> import jaxphase as jp
    >>> abs(jp.operators.Masks([[1, 1], [1, 0]])([3.0, 1.0])).tolist()
    [[4.0, 2.0], [3.0, 3.0]]
    """

    masks: ArrayLike

    def __post_init__(self) -> None:
        vars(self)["masks"] = checked_array("the stack of masks", self.masks, range(2, 5))

    def _axes(self) -> Shape:
        return tuple(range(1 - jnp.ndim(self.masks), 0))

    def forward(self, x: Array) -> Array:
        if x.shape[self._axes()[0] :] != jnp.shape(self.masks)[1:]:
            raise ValueError(f"x has shape {x.shape} but each mask {jnp.shape(self.masks)[1:]}.")
        masked = jnp.expand_dims(x, -jnp.ndim(self.masks)) * self.masks
        return jnp.fft.fftn(as_complex(masked), axes=self._axes())

    def adjoint(self, y: ArrayLike) -> Array:
        with lenient():
            back = jnp.fft.ifftn(as_inexact(y), axes=self._axes(), norm="forward")
            return jnp.sum(back * jnp.conj(self.masks), -jnp.ndim(self.masks))

    def signal_shape(self, data_shape: Shape) -> Shape:
        return jnp.shape(self.masks)[1:]

    def gram_diagonal(self) -> Array:
        return math.prod(jnp.shape(self.masks)[1:]) * jnp.sum(power(jnp.asarray(self.masks)), 0)
