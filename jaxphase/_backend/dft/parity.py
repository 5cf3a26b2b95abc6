"""A dense DFT for short real signals, folded twice."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._backend.dft.base import Spectrum, Transform, half_multiplicity, product


class ParityDFT(Transform):
    """Folded about the box's middle sample, and again by the parity of the distance from it.

    Frequencies `k` and `k + n / 2` are the sum and the difference of what the even and the odd
    samples give, so the products are half of `FoldedDFT`'s. The grid must be even. It gathers
    samples, which is cheap only where the lanes are last.
    """

    lanes_last = True

    @property
    def cost(self) -> float:
        """Floating-point operations for one transform each way."""
        return 4 * self._distances().size * self._frequencies().shape[1]

    @property
    def _middle(self) -> int:
        return self.box[0] // 2

    def _distances(self) -> np.ndarray:
        """Indexed [(parity, part), j], where the parts are the real and the imaginary."""
        return np.array([0, 0, 1, 1])[:, None] + 2 * np.arange(self._middle // 2 + 1)

    def _frequencies(self) -> np.ndarray:
        half = self.grid[0] // 2
        return np.array([[0], [half]]) + np.arange(half // 2 + 1)

    def _waves(self) -> np.ndarray:
        """Indexed [(parity, part), j, k]."""
        angles = 2 * np.pi / self.grid[0] * self._distances()[..., None] * self._frequencies()[0]
        return np.cos(angles + np.pi / 2 * np.array([0, 1, 0, 1])[:, None, None])

    def forward(self, x: Array) -> Spectrum:
        distances = self._distances()
        right, left = self._middle + distances, self._middle - distances
        signs = np.array([[1], [-1], [1], [-1]]) * ((left >= 0) & (distances > 0))
        folded = _picked(x, right, right < len(x)) + _picked(x, left, signs)
        parts = product("cj,cjk->ck", folded, self._waves())
        parts = _sum_and_difference(parts.reshape(2, 2, -1))
        return Spectrum(parts[:, 0], parts[:, 1])

    def inverse(self, spectrum: Spectrum) -> Array:
        parts = _sum_and_difference(spectrum.paired())
        waves = self._waves() * self.multiplicity() / self.grid[0]
        folded = product("ck,cjk->cj", parts.reshape(4, -1), waves)
        offsets, rows = np.arange(self.box[0]) - self._middle, folded.shape[1]
        even = offsets % 2 * 2 * rows + abs(offsets) // 2
        return _picked(folded.ravel(), even) + _picked(
            folded.ravel(), even + rows, np.sign(offsets)
        )

    def arrange(self, values: Array) -> Array:
        return values[self._frequencies()]

    def multiplicity(self) -> np.ndarray:
        return half_multiplicity(self.grid[0] // 2)[None]

    def phase(self) -> np.ndarray:
        return np.exp(2j * np.pi / self.grid[0] * self._middle * self._frequencies())


def _picked(x: Array, indices: np.ndarray, factors: np.ndarray | None = None) -> Array:
    picked = jnp.take(x, indices.clip(0, len(x) - 1), mode="clip")
    return picked if factors is None else picked * factors.astype(x.dtype)


def _sum_and_difference(pair: Array) -> Array:
    return pair[:1] + np.array([1, -1], pair.dtype)[:, None, None] * pair[1:]
