"""The operators that are one array: a transfer function, masks, or a matrix."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._util.arrays import Shape, as_complex, power
from jaxphase.operators._base import Ambiguities, Operator, as_inexact, checked_array, lenient


class Fourier(Operator):
    """`transfer * fftn(x)`: a known blur or pulse envelope. With no `transfer`, the plain DFT.

    `transfer` is in the data's layout, so it is centred if they are. Only its modulus matters.
    Frequencies where that is under 1e-4 of its peak count as unmeasured.

    >>> import jaxphase as jp
    >>> abs(jp.operators.Fourier([1.0, 0.5])([3.0, 1.0])).tolist()
    [4.0, 1.0]
    """

    transfer: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.transfer is not None:
            vars(self)["transfer"] = checked_array("Fourier's transfer", self.transfer, range(1, 4))

    def _axes(self) -> Shape | None:
        return None if self.transfer is None else tuple(range(-jnp.ndim(self.transfer), 0))

    def forward(self, x: Array) -> Array:
        spectrum = jnp.fft.fftn(as_complex(x), axes=self._axes())
        return spectrum if self.transfer is None else spectrum * self.transfer

    def adjoint(self, y: ArrayLike) -> Array:
        with lenient():
            y = as_inexact(y) * (1 if self.transfer is None else jnp.conj(self.transfer))
            return jnp.fft.ifftn(y, axes=self._axes(), norm="forward")

    def signal_shape(self, data_shape: Shape) -> Shape:
        return data_shape if self.transfer is None else jnp.shape(self.transfer)

    def ambiguities(self) -> Ambiguities:
        return Ambiguities(shift=True, reversal=True)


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


class Matrix(Operator):
    """`a @ x`, with one row a measurement.

    >>> import jaxphase as jp
    >>> jp.operators.Matrix([[1, 0], [1, -1], [0, 2]])([3.0, 1.0]).tolist()
    [3.0, 2.0, 2.0]
    """

    a: ArrayLike

    def __post_init__(self) -> None:
        vars(self)["a"] = checked_array("the matrix", self.a, range(2, 3))

    def forward(self, x: Array) -> Array:
        return jnp.matmul(x, jnp.transpose(self.a), precision=lax.Precision.HIGHEST)

    def adjoint(self, y: ArrayLike) -> Array:
        with lenient():
            return jnp.matmul(as_inexact(y), jnp.conj(self.a), precision=lax.Precision.HIGHEST)

    def signal_shape(self, data_shape: Shape) -> Shape:
        return jnp.shape(self.a)[-1:]

    def ambiguities(self) -> Ambiguities:
        return Ambiguities(conjugation=not np.iscomplexobj(self.a))
