"""The DFT, seen through a transfer function."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxphase._core.arrays import Shape, as_complex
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
