"""A DFT for real signals of middling length, as two stages of small matrix products."""

import dataclasses
import functools
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._backend.dft.base import Spectrum, Transform, half_multiplicity, product


@dataclasses.dataclass(frozen=True)
class FactoredDFT(Transform):
    """One Cooley-Tukey split, `n = m * r`, with the twiddle factors inside the matrices.

    Sample `a * r + b` reaches frequency `p + m * q` through a real DFT over `a`, then a
    complex one over `b` for each `p`. Symmetry makes `p > m / 2` redundant.
    """

    # The `r` of the split, if it is not the one that suits the box.
    radix: int | None = dataclasses.field(default=None, repr=False)

    lanes_last = True

    def widened(self) -> Self:
        return dataclasses.replace(self, box=self.grid, radix=self._r)

    def _cost(self, r: int) -> float:
        return 4 * self.box[0] * (self.grid[0] // r + 2) + 8 * self.grid[0] * r

    @property
    def cost(self) -> float:
        """Floating-point operations for one transform each way."""
        return self._cost(self._r)

    @functools.cached_property
    def _r(self) -> int:
        n = self.grid[0]
        divisors = (r for r in range(1, math.isqrt(n) + 1) if n % r == 0)
        return self.radix or min(divisors, key=self._cost)

    @property
    def _m(self) -> int:
        return self.grid[0] // self._r

    def _frequencies(self) -> np.ndarray:
        return np.arange(self._m // 2 + 1)[:, None] + self._m * np.arange(self._r)

    def _stages(self) -> tuple[np.ndarray, np.ndarray]:
        """Matrices indexed [a, p, part] and [p, (part, b), (part, q)]."""
        rows = np.arange(-(-self.box[0] // self._r))
        outer = np.exp(-2j * np.pi / self._m * np.outer(rows, np.arange(self._m // 2 + 1)))
        turns = np.arange(self._r)[:, None] * self._frequencies()[:, None, :]
        inner = np.exp(-2j * np.pi / self.grid[0] * turns)
        return (
            np.stack([outer.real, outer.imag], -1),
            np.block([[inner.real, inner.imag], [-inner.imag, inner.real]]),
        )

    def forward(self, x: Array) -> Spectrum:
        first, second = self._stages()
        x = jnp.pad(x, (0, -len(x) % self._r)).reshape(-1, self._r)
        x = product("ab,apr->prb", x, first).reshape(-1, 2 * self._r)
        x = product("pb,pbq->pq", x, second)
        return Spectrum(x[:, : self._r], x[:, self._r :])

    def inverse(self, spectrum: Spectrum) -> Array:
        first, second = self._stages()
        x = spectrum.paired().reshape(-1, 2 * self._r)
        x = product("pq,pbq->pb", x, second).reshape(-1, 2, self._r)
        x = product("prb,apr->ab", x, first * self.multiplicity() / self.grid[0])
        return x.ravel()[: self.box[0]]

    def arrange(self, values: Array) -> Array:
        return values[self._frequencies()]

    def multiplicity(self) -> np.ndarray:
        return half_multiplicity(self._m)[:, None]
