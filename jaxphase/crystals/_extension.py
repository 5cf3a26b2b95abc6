"""From a few right atoms to all of a large cell, by Rius's iteration (Acta Cryst. A77, 2021).

It keeps only the highest peaks of the map of `E - mean(E)`, which has the atoms of the map of `E`
and less of its ripple.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend import kept
from jaxphase._util.arrays import Shape, power, times
from jaxphase.crystals._frame import Data
from jaxphase.crystals._grids import on_grid, quick_size

# In angstroms: the grid's spacing, and the finest data that are used.
_SPACING, FINEST = 0.46, 0.95
# Cubic angstroms for each peak that is kept.
_VOLUME_PER_PEAK = 28.0
# Troughs that are this many deviations deep are flipped.
_DEEP = 2.5


def _dilated(values: Array) -> Array:
    """The largest of the 27 values around each."""
    for axis in range(3):
        values = jnp.maximum(
            values, jnp.maximum(jnp.roll(values, 1, axis), jnp.roll(values, -1, axis))
        )
    return values


def _around_peaks(values: Array, count: Array) -> Array:
    """Whether each sample touches one of about `count` highest peaks."""
    heights = jnp.where(values == _dilated(values), values, 0)

    def halved(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        is_low = jnp.sum(heights > middle) > count
        return jnp.where(is_low, middle, bounds[0]), jnp.where(is_low, bounds[1], middle)

    level = lax.fori_loop(0, 9, halved, (jnp.zeros((), values.dtype), 6 * jnp.std(values)))[0]
    return _dilated(heights > level)


def _iterated(sizes: Array, start: Array, count: Array, steps: Array) -> Array:
    """The map of peaks after so many steps. `sizes` are E in `rfftn`'s layout, and 0 if unknown."""
    excess = jnp.where(
        sizes > 0, sizes - jnp.sum(sizes) / jnp.sum(sizes > 0).astype(sizes.dtype), 0
    )

    def with_sizes(values: Array, wanted: Array) -> Array:
        spectrum = jnp.fft.rfftn(values)
        return jnp.fft.irfftn(
            times(spectrum, wanted * lax.rsqrt(power(spectrum) + 1e-30)), start.shape
        )

    def step(_: int, peaks: Array) -> Array:
        density = with_sizes(peaks, sizes)
        signs = jnp.where(density > 0, 1, jnp.where(density < -_DEEP * jnp.std(density), -1, 0))
        signs = signs.astype(density.dtype)
        sharp = signs * with_sizes(signs * density, excess)
        return jnp.where(_around_peaks(sharp, count), sharp, 0)

    return lax.fori_loop(0, steps, step, start)


class Extension:
    """Runs the iteration on one crystal's data, with no symmetry."""

    def __init__(self, data: Data) -> None:
        self._data = data
        lengths = np.linalg.norm(data.frame.basis, axis=0)
        self.grid: Shape = tuple(2 * quick_size(n / _SPACING / 2.04) for n in lengths)

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """A value for each unique reflection, in `rfftn`'s layout, and zero where none is used."""
        data = self._data
        values = np.nan_to_num(values) * (data.squares < FINEST**-2)
        whole = on_grid(data.whole, values[data.source].astype(np.float32), self.grid)
        return whole[..., : self.grid[2] // 2 + 1]

    def run(self, start: np.ndarray, used: np.ndarray, steps: int) -> np.ndarray:
        """The map of peaks that grows from a map on `grid`."""
        sizes = self.sizes(self._data.normalized * used)
        count = np.int32(max(self._data.frame.volume / _VOLUME_PER_PEAK, 4))
        return np.asarray(kept.call(_iterated, sizes, np.float32(start), count, np.int32(steps)))
