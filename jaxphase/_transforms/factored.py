"""A DFT for real signals of middling length, as two stages of small matrix products."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._transforms.base import Spectrum, Transform, half_multiplicity, product


class FactoredDFT(Transform):
    """One Cooley-Tukey split, `n = m * RADIX`, with the twiddle factors inside the matrices.

    Sample `a * RADIX + b` reaches frequency `p + m * q` through a real DFT over `a`, then a
    complex one over `b` for each `p`. Symmetry makes `p > m / 2` redundant.
    """

    RADIX: ClassVar[int] = 8

    @property
    def _m(self) -> int:
        return self.grid[0] // self.RADIX

    def _frequencies(self) -> np.ndarray:
        return np.arange(self._m // 2 + 1)[:, None] + self._m * np.arange(self.RADIX)

    def _stages(self) -> tuple[np.ndarray, np.ndarray]:
        """Matrices indexed [a, p, part] and [p, (part, b), (part, q)]."""
        rows = np.arange(-(-self.box[0] // self.RADIX))
        outer = np.exp(-2j * np.pi / self._m * np.outer(rows, np.arange(self._m // 2 + 1)))
        turns = np.arange(self.RADIX)[:, None] * self._frequencies()[:, None, :]
        inner = np.exp(-2j * np.pi / self.grid[0] * turns)
        return (
            np.stack([outer.real, outer.imag], -1),
            np.block([[inner.real, inner.imag], [-inner.imag, inner.real]]),
        )

    def forward(self, x: Array) -> Spectrum:
        first, second = self._stages()
        x = jnp.pad(x, (0, -len(x) % self.RADIX)).reshape(-1, self.RADIX)
        x = product("ab,apr->prb", x, first).reshape(-1, 2 * self.RADIX)
        x = product("pb,pbq->pq", x, second)
        return Spectrum(x[:, : self.RADIX], x[:, self.RADIX :])

    def inverse(self, spectrum: Spectrum) -> Array:
        first, second = self._stages()
        x = jnp.concatenate([spectrum.re, spectrum.im], -1)
        x = product("pq,pbq->pb", x, second).reshape(-1, 2, self.RADIX)
        x = product("prb,apr->ab", x, first * self.multiplicity() / self.grid[0])
        return x.ravel()[: self.box[0]]

    def arrange(self, values: Array) -> Array:
        return values[self._frequencies()]

    def multiplicity(self) -> np.ndarray:
        return half_multiplicity(self._m)[:, None]
