"""Any linear map, as a matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._core.arrays import Shape
from jaxphase.operators._base import Ambiguities, Operator, as_inexact, checked_array, lenient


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
