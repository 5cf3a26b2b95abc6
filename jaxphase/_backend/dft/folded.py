"""A dense DFT for short real signals, folded about the centre of the box."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._backend.dft.base import Spectrum, Transform, half_multiplicity, product


class FoldedDFT(Transform):
    """With the origin at the box's centre, the even half of a real signal gives the real part
    of its spectrum and the odd half the imaginary part: two quarter-size matrix products.
    """

    lanes_last = True

    @property
    def cost(self) -> float:
        """Floating-point operations for one transform each way."""
        return 2 * self.box[0] * self.grid[0]

    @property
    def _half(self) -> int:
        return (self.box[0] + 1) // 2

    def _angles(self, positions: np.ndarray) -> np.ndarray:
        n = self.grid[0]
        return 2 * np.pi / n * np.outer(positions, np.arange(n // 2 + 1))

    def forward(self, x: Array) -> Spectrum:
        x = jnp.pad(x, (0, len(x) % 2))
        left, right = x[: self._half][::-1], x[self._half :]
        angles = self._angles(np.arange(self._half) + 0.5)
        return Spectrum(
            product("j,jk->k", right + left, np.cos(angles)),
            product("j,jk->k", right - left, -np.sin(angles)),
        )

    def inverse(self, spectrum: Spectrum) -> Array:
        angles = self._angles(np.arange(self._half) + 0.5).T
        weights = self.multiplicity()[:, None] / self.grid[0]
        # The sine vanishes at frequency 0 and the cosine at n / 2. Without them the products have
        # round sizes, which is faster.
        cosines = slice((self.grid[0] + 1) // 2)
        even = product("k,kj->j", spectrum.re[cosines], (weights * np.cos(angles))[cosines])
        odd = product("k,kj->j", spectrum.im[1:], (weights * -np.sin(angles))[1:])
        return jnp.concatenate([(even - odd)[::-1], even + odd])[: self.box[0]]

    def arrange(self, values: Array) -> Array:
        return values[: self.grid[0] // 2 + 1]

    def multiplicity(self) -> np.ndarray:
        return half_multiplicity(self.grid[0])

    def phase(self) -> np.ndarray:
        return np.exp(1j * self._angles(np.array([self._half - 0.5]))[0])
